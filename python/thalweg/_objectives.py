"""The built-in objectives, which run wholly in the core."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thalweg import _backend, _matrices
from thalweg._arguments import Array, real, real_array

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class BuiltIn:
    """An objective that the core evaluates. Calling it gives f."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts
        _backend.core.check_objective(parts)

    def __call__(self, x: ArrayLike) -> float:
        """The value at x."""
        return self.value_and_gradient(x)[0]

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at x, in the shape of x."""
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, Array]:
        """Both, for the price of one."""
        return _backend.core.evaluate(self._parts, real_array(x, "x"))


class Quadratic(BuiltIn):
    """f(x) = ½xᵀAx + dᵀx + c, minimised with one product with A in each iteration.

    Parameters
    ----------
    A : (n, n) array_like
        A symmetric matrix. It is not copied.
    d : (n,) array_like, optional
        Zeros by default. The minimiser solves A·x = −d.
    c : float

    Examples
    --------
    >>> f = tw.Quadratic([[2, 0], [0, 4]], d=[-2, -8])
    >>> f([1, 2])
    -9.0
    >>> tw.minimize(f, [0, 0]).x.round(12)
    array([1., 2.])
    """

    def __init__(self, A: Any, d: ArrayLike | None = None, c: float = 0.0) -> None:
        matrix, n = _matrices.describe(A)
        linear = np.zeros(n) if d is None else real_array(d, "d")
        if linear.shape != (n,):
            raise ValueError(f"d has shape {linear.shape} but A needs {(n,)}; make them agree")
        self._A = matrix if isinstance(matrix, np.ndarray) else A
        super().__init__("quadratic", matrix, linear, real(c, "c"))

    @property
    def A(self) -> Any:
        return self._A

    @property
    def d(self) -> Array:
        linear: Array = self._parts[2]
        return linear

    @property
    def c(self) -> float:
        return float(self._parts[3])

    def __repr__(self) -> str:
        return f"<Quadratic in {len(self.d)} unknowns>"
