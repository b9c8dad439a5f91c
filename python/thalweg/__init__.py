"""Fast, truthful solvers for smooth minimisation and positive definite systems."""

import importlib

from thalweg import _backend
from thalweg._analyze import analyze
from thalweg._backend import build_info
from thalweg._check_gradient import check_gradient
from thalweg._methods import CG, LBFGS
from thalweg._minimize import minimize
from thalweg._objectives import LeastSquares, Logistic, Quadratic
from thalweg._result import Result, Status
from thalweg._solve import solve
from thalweg._steps import Armijo, BarzilaiBorwein, Exact, Fixed, QuadraticModel, Schedule, Wolfe
from thalweg._storage import load

__version__: str = _backend.core.VERSION

__all__ = [
    "CG",
    "LBFGS",
    "Armijo",
    "BarzilaiBorwein",
    "Exact",
    "Fixed",
    "LeastSquares",
    "Logistic",
    "Quadratic",
    "QuadraticModel",
    "Result",
    "Schedule",
    "Status",
    "Wolfe",
    "analyze",
    "build_info",
    "check_gradient",
    "load",
    "minimize",
    "solve",
]


def __getattr__(name: str) -> object:
    # Imported on first use, as each needs an optional package.
    if name in ("plot", "compat"):
        return importlib.import_module(f"thalweg.{name}")
    raise AttributeError(f"module 'thalweg' has no attribute {name!r}")
