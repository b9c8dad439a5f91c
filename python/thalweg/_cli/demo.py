"""Solve a generated dense problem by steepest descent and by CG, beside plain NumPy loops."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import numpy as np

import thalweg as tw
from thalweg import _backend, _reference
from thalweg._base.arguments import Array, count
from thalweg._cli import pictures

_CONDITION = 300
_RTOL = 1e-8

Solver = Callable[[], tuple[Array, int]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=int, default=200, help="unknowns (default: 200)")
    parser.add_argument("--plot", metavar="DIR", help="also draw the classical cases into DIR")


def _solvers(A: Array, b: Array) -> dict[str, tuple[Solver, Solver]]:
    start = np.zeros_like(b)
    gtol = _RTOL * float(np.linalg.norm(b) / np.sqrt(b.size))  # so that the 2-norm meets rtol

    def steepest() -> tuple[Array, int]:
        f = tw.Quadratic(A, -b)
        result = tw.minimize(f, start, method="steepest", step=tw.Exact(), gtol=gtol)
        return result.x, result.nit

    def conjugate() -> tuple[Array, int]:
        result = tw.solve(A, b, rtol=_RTOL, precondition=None, precision="double")
        return result.x, result.nit

    return {
        "steepest descent": (
            steepest,
            lambda: _reference.steepest_exact(A, -b, start, gtol, 10**5),
        ),
        "conjugate gradients": (conjugate, lambda: _reference.conjugate_gradients(A, b, _RTOL)),
    }


def _best_time(solver: Solver) -> tuple[Array, int, float]:
    times: list[float] = []
    while len(times) < 5 and sum(times) < 1:
        started = time.perf_counter()
        x, iterations = solver()
        times.append(time.perf_counter() - started)
    return x, iterations, min(times)


def run(options: argparse.Namespace) -> int:
    n = count(options.size, "--size", least=2)
    if options.plot is not None:
        print("Drew", *pictures.draw_cases(options.plot), end="\n\n")
    _backend.core.require_memory(48.0 * n * n, f"--size {n}", "choose a smaller size")
    A, b = _reference.dense_problem(n, _CONDITION)
    info = tw.build_info()
    print(f"Thalweg {info['version']}, {info['isa']}, threads: {info['threads']}")
    print(f"A x = b with a dense {n} x {n} matrix of condition number {_CONDITION}\n")
    print(f"{'method':<21}{'solver':<12}{'iterations':>10}{'true residual':>15}{'time':>13}")
    for method, (ours, plain) in _solvers(A, b).items():
        runs = {"NumPy loop": _best_time(plain), "Thalweg": _best_time(ours)}
        for name, (x, iterations, seconds) in runs.items():
            residual = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
            gain = f"   {runs['NumPy loop'][2] / seconds:.1f}x" if name == "Thalweg" else ""
            figures = f"{iterations:>10}{residual:>15.2e}{seconds * 1e3:>10.2f} ms"
            print(f"{method:<21}{name:<12}{figures}{gain}")
    return 0
