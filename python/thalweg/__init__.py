"""Fast, truthful solvers for smooth minimisation and positive definite systems."""

from thalweg import _backend
from thalweg._backend import build_info
from thalweg._methods import CG
from thalweg._minimize import minimize
from thalweg._objectives import Quadratic
from thalweg._result import Result, Status
from thalweg._solve import solve
from thalweg._steps import Armijo, BarzilaiBorwein, Exact, Fixed, QuadraticModel, Schedule, Wolfe

__version__: str = _backend.core.VERSION

__all__ = [
    "CG",
    "Armijo",
    "BarzilaiBorwein",
    "Exact",
    "Fixed",
    "Quadratic",
    "QuadraticModel",
    "Result",
    "Schedule",
    "Status",
    "Wolfe",
    "build_info",
    "minimize",
    "solve",
]
