"""scipy.optimize.minimize, and a method to pass to it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import thalweg as tw
from thalweg._base.arguments import choice, real, real_array
from thalweg._base.optional import require
from thalweg._minimize.plan import PeerAccuracy
from thalweg.compat._watcher import Watcher

_METHODS = {"auto": "auto", "cg": "cg", "bfgs": "bfgs", "l-bfgs-b": "lbfgs", "newton-cg": "newton"}
_RENAMED = {
    "rtol": "rtol",
    "gtol": "gtol",
    "norm": "norm",
    "xtol": "xtol",
    "maxiter": "maxiter",
    "maxfun": "maxfev",
}
_SCIPY_GTOL = 1e-5
_SCIPY_FTOL = 2.2e-9
_CODES = {
    tw.Status.MAX_ITERATIONS: 1,
    tw.Status.MAX_EVALUATIONS: 1,
    tw.Status.NOT_FINITE: 3,
    tw.Status.STOPPED: 99,
}
_NO_PROGRESS = 2


def _translate(name: str, tol: float | None, options: dict[str, Any]) -> dict[str, Any]:
    """Moves the options that can be honoured into arguments of `tw.minimize`."""
    if tol is not None:
        for test in {"newton": ["xtol"], "lbfgs": ["gtol", "ftol"]}.get(name, ["gtol"]):
            options.setdefault(test, tol)
    settings = {ours: options.pop(theirs) for theirs, ours in _RENAMED.items() if theirs in options}
    settings["method"] = name
    if ftol := real(options.pop("ftol", 0.0), "ftol"):
        settings["ftol"] = settings["fatol"] = ftol / 2  # which implies |Δf| ≤ ftol·max(|f|, 1)
    if "maxcor" in options and name in ("auto", "lbfgs"):
        settings["method"] = tw.LBFGS(options.pop("maxcor"))
    if "c1" in options or "c2" in options:
        settings["step"] = tw.Wolfe(options.pop("c1", 1e-4), options.pop("c2", None))
    if options.get("xrtol") == 0:
        del options["xrtol"]
    return settings


def _scipy_accuracy(name: str, is_bounded: bool) -> PeerAccuracy:
    """Ten times as strict as SciPy's default tests, so that a run ends no sooner than SciPy's."""
    is_lbfgs = name == "lbfgs" or (name == "auto" and is_bounded)
    return PeerAccuracy(1e-3, _SCIPY_GTOL / 10, _SCIPY_FTOL / 10 if is_lbfgs else 0.0)


def _to_scipy(optimize: Any, result: tw.Result, by_default: bool) -> Any:
    # A function with much rounding of its own may end a default run that SciPy would pass.
    passes = by_default and result.status is tw.Status.PRECISION_LIMIT
    success = result.success or bool(passes and 0 < np.abs(result.jac).max() <= _SCIPY_GTOL)
    figures = {name: getattr(result, name) for name in ("x", "fun", "jac", "nit", "nfev", "njev")}
    status = 0 if success else _CODES.get(result.status, _NO_PROGRESS)
    return optimize.OptimizeResult(
        success=success, status=status, message=result.message, **figures
    )


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimise a function, with the arguments of ``scipy.optimize.minimize``.

    `method` is None, "CG", "BFGS", "L-BFGS-B" or "Newton-CG". An option that cannot be honoured
    gets an ``OptimizeWarning``, and constraints are refused.

    Returns
    -------
    scipy.optimize.OptimizeResult

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> tw.compat.minimize(rosen, [-1.2, 1], jac=rosen_der, method="BFGS").x.round(9)
    array([1., 1.])
    """
    optimize = require("scipy.optimize", "thalweg.compat.minimize")
    if callable(method):
        return optimize.minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError("constraints are not supported, only bounds; use SciPy's SLSQP for them")
    name = _METHODS[choice(method or "auto", "method", _METHODS)]
    if bounds is not None and name in ("bfgs", "newton"):
        name = "lbfgs"
    unused = {key: value for key, value in (options or {}).items() if value is not None}
    display, return_all = unused.pop("disp", False), unused.pop("return_all", False)
    settings = _translate(name, tol, unused)
    if name in ("auto", "newton") and bounds is None:
        settings |= {"hess": hess if callable(hess) else None, "hessp": hessp}
        hess, hessp = None if callable(hess) or isinstance(hess, str) else hess, None
    if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
        jac = None
    unused |= {key: value for key, value in (("hess", hess), ("hessp", hessp)) if value is not None}
    if unused:
        text = f"Thalweg cannot honour, and ignores: {', '.join(map(str, unused))}"
        warnings.warn(text, optimize.OptimizeWarning, stacklevel=2)

    start = np.atleast_1d(real_array(x0, "x0"))
    dense = name == "bfgs" or (name == "auto" and bounds is None and start.size <= 100)
    watcher = Watcher(optimize, callback, 200 if dense else 10 * (name in ("auto", "lbfgs")))
    settings |= {"jac": jac, "bounds": bounds, "callback": watcher, "history": bool(return_all)}
    by_default = not {"rtol", "gtol", "ftol", "xtol"} & settings.keys()
    if by_default:
        settings["rtol"] = _scipy_accuracy(name, bounds is not None)
    result = tw.minimize(fun, start, args, **settings)
    converted = _to_scipy(optimize, result, by_default)
    if name in ("auto", "bfgs", "lbfgs"):
        converted.hess_inv = watcher.inverse_hessian(start.size, dense)
    if result.history is not None and result.history.x is not None:
        converted.allvecs = list(result.history.x)
    if display:
        print(result.message)
    return converted


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> Any:
    """Thalweg's automatic method, for ``scipy.optimize.minimize(..., method=tw.compat.method)``.

    It takes the options that `minimize` does.

    Examples
    --------
    >>> import scipy.optimize as so
    >>> so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=tw.compat.method).x.round(9)
    array([1., 1.])
    """
    return minimize(
        fun, x0, args, None, jac, hess, hessp, bounds, constraints, tol, callback, options
    )
