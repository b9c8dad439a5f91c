"""Report the extreme eigenvalues of a symmetric matrix, and what they mean for each method."""

from __future__ import annotations

import argparse

import thalweg as tw
from thalweg._cli import files, report

_FIGURES = ("kind", "n", "estimate", "lambda_min", "lambda_max", "condition")
_CONSEQUENCES = ("max_stable_step", "best_fixed_step", "steepest_rate", "cg_rate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help=files.MATRIX_FORMS)
    parser.add_argument("--maxiter", type=int, help="limit on Lanczos steps, for a large matrix")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> int:
    request = files.Request()
    A = files.read(options.A, request)
    with report.saying_how_it_was_read(request):
        analysis = tw.analyze(A, maxiter=options.maxiter)
    notes = report.notes_on(request)
    if options.json:
        figures = {name: getattr(analysis, name) for name in _FIGURES + _CONSEQUENCES}
        report.print_json(figures | {"notes": notes})
    else:
        print(analysis, *notes, sep="\n")
    return 0
