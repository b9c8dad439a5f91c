"""Fast, truthful solvers for smooth minimisation and positive definite systems."""

from thalweg import _backend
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
    "build_info",
    "check_gradient",
    "load",
    "minimize",
    "solve",
]
