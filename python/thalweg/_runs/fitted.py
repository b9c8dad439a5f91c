"""What the result of a fit keeps, and the errors that follow from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from thalweg import _backend
from thalweg._base.arguments import Array
from thalweg._matrices.jacobian import Form, Products

Flags = np.ndarray[Any, np.dtype[np.bool_]]


class Setup(NamedTuple):
    """The arguments that a resumed fit keeps, unless it is given others."""

    bounds: tuple[Array, Array] | None
    fixed: Flags | None
    loss: str
    f_scale: float


class Curve(NamedTuple):
    """The data of `fit`, for its picture. x is None unless it is one variable."""

    x: Array | None
    y: np.ndarray[Any, Any]
    fitted: Callable[[], Any] | np.ndarray[Any, Any]
    sigma: Array | None
    used: Flags | None


def scaled(unit: Array, variance: Any) -> Array:
    """A fixed unknown keeps its 0, and an undetermined one its ∞, whatever the variance."""
    with np.errstate(invalid="ignore"):
        return np.where((unit == 0) | (unit == np.inf), unit, unit * variance)


def variance_of(scatter: Any, freedom: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(freedom <= 0, np.inf, np.divide(scatter, freedom))


@dataclass(eq=False)
class Fitted:
    setup: Setup
    state: dict[str, float | Array]
    count: int
    """Of the real residuals that carry data."""
    jacobian: Form | None = None
    """None if the run ended without one."""
    doubts: Array | None = None
    scatter: float = math.nan
    is_absolute: bool = False
    names: tuple[str, ...] | None = None
    curve: Curve | None = None
    model: Callable[..., Any] | None = None
    _known: dict[bool, tuple[Array, int]] = field(default_factory=dict)

    def _unit(self, n: int, is_whole: bool) -> tuple[Array, int]:
        """(JᵀJ)⁻¹ or its diagonal, and the rank of J."""
        if self.jacobian is None or self.doubts is None:
            return np.full(n * n if is_whole else n, np.nan), n
        if is_whole not in self._known:
            self._known[is_whole] = _backend.core.covariance(
                self.jacobian, self.count, self.doubts, is_whole
            )
        return self._known[is_whole]

    def freedom(self, n: int) -> int:
        return self.count - self._unit(n, False)[1]

    def covariance(self, n: int, is_whole: bool) -> Array:
        unit, rank = self._unit(n, is_whole)
        variance = 1 if self.is_absolute else variance_of(self.scatter, self.count - rank)
        return scaled(unit.reshape((n, n) if is_whole else n), variance)

    def settled_curve(self) -> Curve | None:
        """With the fitted values, for which the model is called once."""
        if self.curve is not None and callable(self.curve.fitted):
            self.curve = self.curve._replace(fitted=self.curve.fitted())
        return self.curve

    def __getstate__(self) -> dict[str, Any]:
        """Functions are left out, as most cannot be pickled."""
        self.settled_curve()
        jacobian = None if isinstance(self.jacobian, Products) else self.jacobian
        return vars(self) | {"jacobian": jacobian, "model": None}
