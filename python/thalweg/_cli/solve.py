"""Solve A x = b for a symmetric positive definite A. Exit codes: 0 solved, 1 not, 2 bad input."""

from __future__ import annotations

import argparse
import importlib.util
import sys
import time
from typing import Any

import numpy as np

import thalweg as tw
from thalweg import _backend
from thalweg._cli import files, pictures, report
from thalweg._matrices.value import require_square
from thalweg._solve.system import PRECISIONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("A", help=files.MATRIX_FORMS)
    add("b", nargs="?", help="in the same forms (default: A times ones)")
    add(
        "-o", "--output", metavar="x", help="where to write x: .npy, .mtx, .mat, .csv or plain text"
    )
    add("--rtol", type=float, default=1e-8, help="relative tolerance (default: 1e-8)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--precondition", default="auto", choices=list(_backend.core.PRECONDITIONERS))
    add("--precision", default="auto", choices=list(PRECISIONS))
    add("--maxiter", type=int, help="limit on iterations")
    add("--max-time", type=float, metavar="SECONDS", help="limit on the time to solve")
    add("--threads", type=int, help="default: the usable processors")
    add("--dense", action="store_true", help="hold a sparse file as a dense matrix")
    add("--plot", metavar="PICTURE", help="draw the residual, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the report as JSON")


def _right_side(path: str | None, A: Any, request: files.Request) -> np.ndarray[Any, Any]:
    n = A.shape[0]
    if path is None:
        with np.errstate(all="ignore"):  # solve names an entry of A that is not finite
            return np.asarray(A @ np.ones(n))
    b = files.dense(files.read(path, request), "b")
    return b.ravel() if b.shape in ((n, 1), (1, n)) else b


def _relative(residual: Any, b: np.ndarray[Any, Any]) -> Any:
    size = np.hypot.reduce(np.abs(b).astype(float), axis=0, initial=0.0)
    return residual / np.where(size > 0, size, 1.0)


def run(options: argparse.Namespace) -> int:
    if options.output is not None:
        files.require_writable(options.output)
    if options.plot is not None:
        pictures.require_drawable(options.plot)
    for_matrix = files.Request()
    A = files.read(options.A, for_matrix)
    require_square(A.shape, "A")
    A = files.dense(A, "A") if options.dense else A
    for_right_side = files.Request(A.shape[0], for_matrix.decimal_mark)
    b = _right_side(options.b, A, for_right_side)
    notes = report.notes_on(for_matrix, for_right_side)
    settings = ("rtol", "atol", "precondition", "precision", "maxiter", "max_time", "threads")
    started = time.perf_counter()
    with report.saying_how_it_was_read(for_matrix):
        result = tw.solve(
            A,
            b,
            history="scalars" if options.plot else False,
            progress=sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None,
            **{name: getattr(options, name) for name in settings},
        )
    seconds = time.perf_counter() - started
    if options.output is not None:
        files.write(options.output, result.x)
    if options.plot is not None:
        pictures.draw_residual(result, options.plot)

    relative = _relative(result.residual_norm, b)
    storage = "dense" if isinstance(A, np.ndarray) else "sparse"
    if options.json:
        figures = ("message", "nit", "residual_norm", "condition_estimate", "error_estimate")
        report.print_json(
            {"success": result.success, "status": result.status.name}
            | {name: getattr(result, name) for name in (*figures, "precondition", "precision")}
            | {"relative_residual": relative, "n": len(b), "storage": storage, "seconds": seconds}
            | {"notes": notes}
        )
    else:
        report.print_rows(
            {
                "matrix": f"{len(b)} x {len(b)}, {storage}",
                "method": f"CG, preconditioner {result.precondition}, {result.precision} precision",
                "status": result.status.name,
                "iterations": str(result.nit),
                "true relative residual": f"{np.max(relative, initial=0.0):.3e}",
                "time": f"{seconds:.3g} s",
            }
        )
        print(*notes, result.message, sep="\n")
    return 0 if result.success else 1
