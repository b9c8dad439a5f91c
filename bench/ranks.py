"""3-D Poisson on one rank, on two ranks and on two threads, with PETSc beside it.

PETSc has an MPI of its own: set PETSC_PYTHON to a Python with petsc4py, mpi4py and SciPy, and
PETSC_MPIEXEC to the launcher that goes with it.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

from harness import OURS, duration, print_heading, print_row, ratio
from launcher import launch

WORKER = Path(__file__).with_name("rank_worker.py")
SIDE = 100
ROUNDS = 5


def run(library, precondition, ranks, threads):
    theirs = library == "petsc"
    python = os.environ["PETSC_PYTHON"] if theirs else sys.executable
    starter = os.environ.get("PETSC_MPIEXEC") if theirs else None
    command = python, WORKER, library, SIDE, precondition, threads
    return json.loads(launch(ranks, *command, seconds=600, starter=starter).splitlines()[-1])


def report_mpi():
    solvers = {f"{OURS}, plain": ("thalweg", "none"), f"{OURS}, default": ("thalweg", "auto")}
    if "PETSC_PYTHON" in os.environ:
        solvers |= {"PETSc, plain": ("petsc", "none"), "PETSc, block IC(0)": ("petsc", "bjacobi")}
    layouts = {
        (name, ranks, threads): []
        for name, (library, _) in solvers.items()
        for ranks, threads in [(1, 1), (2, 1), (1, 2)][: 3 if library == "thalweg" else 2]
    }
    for _ in range(ROUNDS):
        for (name, *layout), runs in layouts.items():
            runs.append(run(*solvers[name], *layout))
    times = {key: np.median([run["seconds"] for run in runs]) for key, runs in layouts.items()}

    columns = "one rank", "two ranks", "gain", "gain of two threads", "iterations", "vectors"
    print_heading(f"3-D Poisson, {SIDE}³, over MPI", "solver", *columns)
    for name in solvers:
        one, two, on_two = times[name, 1, 1], times[name, 2, 1], layouts[name, 2, 1][0]
        print_row(
            name,
            duration(one),
            duration(two),
            ratio(one, two),
            ratio(one, times[name, 1, 2]) if (name, 1, 2) in times else "",
            f"{on_two['iterations']} ({on_two['used']})",
            round(on_two["vectors"]),
        )


REPORTS = {"mpi": report_mpi}
