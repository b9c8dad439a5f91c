"""One timed solve of a saved sparse system, in a process of its own. It prints JSON.

Arguments: the file, the seconds after which to give up, the solver, and its settings.
Each solver is given the matrix in the form that it likes best, and returns the work to be timed.
"""

import json
import os
import signal
import sys
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from memory import peak_growth

RTOL = 1e-8


def thalweg(A, b, precondition="auto"):
    import thalweg as tw

    def solve():
        result = tw.solve(A, b, precondition=precondition)
        return result.x, f"{result.precondition}, {result.nit}"

    return solve


def cholmod(A, b, ordering):
    from sksparse.cholmod import cholesky

    return lambda: (cholesky(A.T, ordering_method=ordering)(b), "")


def pardiso(A, b):
    from pypardiso import PyPardisoSolver

    upper, solver = scipy.sparse.triu(A, format="csr"), PyPardisoSolver(mtype=2)
    return lambda: (solver.solve(upper, b), "")


def _cg(A, b, M):
    return scipy.sparse.linalg.cg(A, b, rtol=RTOL, M=M, maxiter=10**6)[0], ""


def pyamg(A, b, kind):
    import pyamg

    return lambda: _cg(A, b, getattr(pyamg, kind + "_solver")(A).aspreconditioner())


def approx_chol(A, b):
    from approx_chol import factorize

    return lambda: _cg(A, b, factorize(A))


def jacobi(A, b):
    inverse = 1 / A.diagonal()
    return lambda: _cg(A, b, scipy.sparse.linalg.LinearOperator(A.shape, inverse.__mul__))


def hypre(A, b, *settings):
    from mpi4py import MPI
    from petsc4py import PETSc

    world, n = MPI.COMM_WORLD, len(b)
    chosen = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    chosen |= dict(setting.split("=") for setting in settings)
    block = int(chosen.pop("block", 1))
    first, last = (n // block * k // world.size * block for k in (world.rank, world.rank + 1))
    rows = A[first:last]
    sizes, arrays = [(last - first, n)] * 2, (rows.indptr, rows.indices, rows.data)
    matrix = PETSc.Mat().createAIJ(sizes, block, csr=arrays)
    x, right_side = matrix.createVecs()
    right_side.array[:] = b[first:last]
    for name, value in chosen.items():
        PETSc.Options()["pc_hypre_boomeramg_" + name] = value
    world.Barrier()

    def solve():
        cg = PETSc.KSP().create()
        cg.setOperators(matrix)
        cg.setType("cg")
        cg.getPC().setType("hypre")
        cg.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        cg.setTolerances(rtol=RTOL)
        cg.setFromOptions()
        cg.solve(right_side, x)
        return np.concatenate(world.allgather(x.array)), ""

    return solve


def main(path, limit, solver, *settings):
    with np.load(path) as saved:
        A = scipy.sparse.csr_matrix((saved["data"], saved["indices"], saved["indptr"]))
        b = saved["b"]
    solve = globals()[solver](A, b, *settings)
    answer = []
    signal.setitimer(signal.ITIMER_REAL, float(limit))  # ends the process, even within a library
    started = time.perf_counter()
    extra = peak_growth(lambda: answer.extend(solve()))
    seconds = time.perf_counter() - started
    signal.setitimer(signal.ITIMER_REAL, 0)
    passed = np.linalg.norm(b - A @ answer[0]) <= 1.05 * RTOL * np.linalg.norm(b)
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    if passed and os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
        print(json.dumps({"seconds": seconds, "used": answer[1], "memory": extra / size}))


if __name__ == "__main__":
    main(*sys.argv[1:])
