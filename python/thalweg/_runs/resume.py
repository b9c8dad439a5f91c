"""What a result keeps so that its run can go on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from thalweg._base.arguments import Array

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
