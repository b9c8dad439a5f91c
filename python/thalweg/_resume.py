"""What a result keeps so that its run can go on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thalweg._arguments import Array
from thalweg._result import History

Parts = tuple[Any, ...]


@dataclass(eq=False)
class Checkpoint:
    """The core's state by name, with the method, step and bounds as the core took them."""

    state: dict[str, float | Array]
    method: Parts
    step: Parts
    bounds: tuple[Array, Array] | None

    def __post_init__(self) -> None:
        if self.step[0] == "Schedule":
            self.step = ("Schedule",)  # a function can be neither saved nor pickled

    def fill_in(self, method: Parts, step: Parts, used: str) -> tuple[Parts, Parts]:
        """The earlier method and step, wherever the new call leaves them open."""
        if method not in (("auto",), (used,), self.method):
            return method, step
        if step == ("auto",) and self.step == ("Schedule",):
            raise ValueError("step was a Schedule, which a Result does not keep; pass it again")
        settings = method if self.method == ("auto",) else self.method
        return settings, self.step if step == ("auto",) else step


def join(earlier: History | None, later: History | None) -> History | None:
    """One history for both legs, of which the second starts where the first ends."""
    if earlier is None or later is None:
        return later
    points = None
    if earlier.x is not None and later.x is not None:
        points = np.concatenate([earlier.x, later.x[1:]])
    elif later.x is not None:
        return later
    return History(
        points,
        np.concatenate([earlier.fun, later.fun[1:]]),
        np.concatenate([earlier.grad_norm, later.grad_norm[1:]]),
        np.concatenate([earlier.step, later.step]),
    )
