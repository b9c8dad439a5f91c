"""The arguments that watch and limit a run, which `minimize` and `solve` share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from thalweg._arguments import Array, count, optional_count, optional_real, real, require_callable
from thalweg._progress import Bar, Display, Table
from thalweg._result import History, Iterate, Result

if TYPE_CHECKING:
    from thalweg._mpi import Ranks

Callback: TypeAlias = Callable[[Iterate], object]
Record: TypeAlias = bool | Literal["scalars"]
Restore: TypeAlias = Callable[[Array], Array]
"""Gives flat points, along the last axis, the form that the caller knows."""

Outcome = TypeVar("Outcome")

_MOST_THREADS = 1 << 16


def _notifier(callback: Callback, restore: Restore) -> Callable[..., bool]:
    def notify(x: Array, fun: float, jac: Array, *figures: Any) -> bool:
        try:
            answer = callback(Iterate(restore(x), fun, restore(jac), *figures))
        except StopIteration:
            return True
        # Only a true boolean stops: a callback that ends in a call to write() returns a count.
        return answer is True or answer is np.True_

    return notify


def _record_level(history: object) -> int:
    if history is False or history is None or history is np.False_:
        return 0
    if history is True or history is np.True_:
        return 2
    if isinstance(history, str) and history == "scalars":
        return 1
    raise ValueError(f"history must be True, False or 'scalars', not {history!r}")


def thread_count(threads: object) -> int:
    """The core takes 0 for the default."""
    return 0 if threads is None else min(count(threads, "threads", least=1), _MOST_THREADS)


def describe_controls(
    maxiter: object,
    max_time: object,
    callback: Callback | None,
    history: object,
    threads: object,
    restore: Restore,
    display: Display | None = None,
    ranks: Ranks | None = None,
) -> tuple[Any, ...]:
    if callback is not None:
        require_callable(callback, "callback", "a function callback(state)")
    if isinstance(display, Table):
        callback = display.before(callback)
    seconds = math.inf if max_time is None else real(max_time, "max_time")
    if not seconds >= 0:
        raise ValueError(f"max_time must be 0 or more seconds, not {seconds}")
    return (
        None if maxiter is None else count(maxiter, "maxiter"),
        seconds,
        None if callback is None else _notifier(callback, restore),
        _record_level(history),
        thread_count(threads),
        display.update if isinstance(display, Bar) else None,
        ranks,
    )


class PeerAccuracy(NamedTuple):
    """Given as `rtol`, it stands in for the default aim: see the core's struct of this name."""

    rtol: float
    gtol: float
    ftol: float


def describe_tests(
    rtol: object,
    gtol: object,
    norm: object,
    ftol: object,
    fatol: object,
    xtol: object,
    maxfev: object,
) -> dict[str, Any]:
    """The stopping tests of a minimisation."""
    peer = rtol if isinstance(rtol, PeerAccuracy) else None
    return {
        "peer": peer,
        "rtol": None if peer else optional_real(rtol, "rtol"),
        "gtol": optional_real(gtol, "gtol"),
        "norm": real(norm, "norm"),
        "ftol": optional_real(ftol, "ftol"),
        "fatol": optional_real(fatol, "fatol"),
        "xtol": optional_real(xtol, "xtol"),
        "maxfev": optional_count(maxfev, "maxfev", least=1),
    }


def make_history(arrays: tuple[Array, ...], with_points: bool, restore: Restore) -> History:
    points, fun, grad_norm, step = arrays
    rows = points.reshape(len(fun), points.size // len(fun))
    return History(restore(rows) if with_points else None, fun, grad_norm, step)


def call_on_ranks(function: Callable[..., Result], arguments: dict[str, Any]) -> Result | None:
    """Make the call again with all ranks of its `comm` in step. None if this is that call."""
    from thalweg import _mpi

    is_in_step = isinstance(arguments["comm"], _mpi.Ranks)
    return None if is_in_step else _mpi.call_together(function, arguments)


def deliver(result: Outcome, interrupt: BaseException | None) -> Outcome:
    """Return the result, or raise the Ctrl-C that ended its run with the result attached."""
    if interrupt is None:
        return result
    interrupt.result = result  # type: ignore[attr-defined]
    raise interrupt
