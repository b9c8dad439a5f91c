"""Fast, truthful solvers for smooth minimisation and positive definite systems."""

import importlib
from typing import TYPE_CHECKING

from thalweg import _backend
from thalweg._backend import build_info, get_cmake_dir, get_include
from thalweg._minimize import minimize
from thalweg._objectives import LeastSquares, Logistic, Quadratic
from thalweg._result import History, Iterate, Result, Status
from thalweg._solve import solve

__version__: str = _backend.core.VERSION

__all__ = [
    "CG",
    "LBFGS",
    "Analysis",
    "Armijo",
    "BarzilaiBorwein",
    "BatchResult",
    "Exact",
    "Fixed",
    "GradientCheck",
    "History",
    "Iterate",
    "LeastSquares",
    "Logistic",
    "Native",
    "Quadratic",
    "QuadraticModel",
    "Result",
    "Schedule",
    "Status",
    "Wolfe",
    "analyze",
    "build_info",
    "check_gradient",
    "get_cmake_dir",
    "get_include",
    "load",
    "minimize",
    "minimize_many",
    "solve",
]

# These are imported on first use, which keeps `import thalweg` quick.
_HOMES = {
    "Analysis": "_analysis",
    "Native": "_native",
    "analyze": "_analyze",
    "load": "_storage",
    **dict.fromkeys(("GradientCheck", "check_gradient"), "_check_gradient"),
    **dict.fromkeys(("BatchResult", "minimize_many"), "_many"),
    **dict.fromkeys(("CG", "LBFGS"), "_methods"),
    **dict.fromkeys(("Armijo", "BarzilaiBorwein", "Exact", "Fixed"), "_steps"),
    **dict.fromkeys(("QuadraticModel", "Schedule", "Wolfe"), "_steps"),
}

if TYPE_CHECKING:
    from thalweg import compat as compat
    from thalweg import plot as plot
    from thalweg._analysis import Analysis
    from thalweg._analyze import analyze
    from thalweg._check_gradient import GradientCheck, check_gradient
    from thalweg._many import BatchResult, minimize_many
    from thalweg._methods import CG, LBFGS
    from thalweg._native import Native
    from thalweg._steps import (
        Armijo,
        BarzilaiBorwein,
        Exact,
        Fixed,
        QuadraticModel,
        Schedule,
        Wolfe,
    )
    from thalweg._storage import load
else:

    def __getattr__(name: str) -> object:
        if name in ("compat", "plot"):
            return importlib.import_module(f"thalweg.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'thalweg' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"thalweg.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
