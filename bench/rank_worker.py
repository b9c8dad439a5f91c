"""One timed solve of 3-D Poisson on the ranks that mpiexec starts. The first prints JSON.

Arguments: "thalweg" or "petsc", the side of the grid, the preconditioner, and the threads.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse
from mpi4py import MPI

from memory import peak_growth

WORLD = MPI.COMM_WORLD
RTOL = 1e-8


def poisson_rows(side):
    n = side**3
    own = slice(n * WORLD.rank // WORLD.size, n * (WORLD.rank + 1) // WORLD.size)
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    A = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, "csr")
    return A[own], np.random.default_rng(0).standard_normal(n)[own]


def thalweg_solver(rows, b, precondition, threads):
    import thalweg as tw

    def solve():
        result = tw.solve(rows, b, precondition=precondition, threads=threads, comm=WORLD)
        return result.x, result.nit, result.precondition

    return solve


def petsc_solver(rows, b, precondition, _):
    from petsc4py import PETSc

    def solve():
        sizes = [(len(b), rows.shape[1])] * 2
        A = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data))
        A.setOption(PETSc.Mat.Option.SPD, True)
        PETSc.Options()["sub_pc_type"] = "icc"
        cg = PETSc.KSP().create()
        cg.setOperators(A)
        cg.setType("cg")
        cg.getPC().setType(precondition)
        cg.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        cg.setTolerances(rtol=RTOL)
        cg.setFromOptions()
        x, right_side = A.createVecs()
        right_side.array[:] = b
        cg.solve(right_side, x)
        return x.array.copy(), cg.getIterationNumber(), precondition

    return solve


def main(library, side, precondition, threads):
    rows, b = poisson_rows(int(side))
    solver = {"thalweg": thalweg_solver, "petsc": petsc_solver}[library]
    solve = solver(rows, b, precondition, int(threads))
    answers = []
    WORLD.Barrier()
    started = time.perf_counter()
    extra = peak_growth(lambda: answers.extend(solve()))
    WORLD.Barrier()
    seconds = time.perf_counter() - started

    x, iterations, used = answers
    residual = b - rows @ np.concatenate(WORLD.allgather(x))
    passed = WORLD.allreduce(residual @ residual) <= (1.05 * RTOL) ** 2 * WORLD.allreduce(b @ b)
    figures = {
        "seconds": seconds if passed else np.nan,
        "iterations": iterations,
        "used": used,
        "vectors": WORLD.allreduce(extra / b.nbytes, MPI.MAX),
    }
    if WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
