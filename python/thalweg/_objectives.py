"""The built-in objectives, which run wholly in the core."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thalweg import _backend, _matrices, _sparse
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
        return _backend.core.evaluate(self._parts, real_array(x, "x"), True)


class Quadratic(BuiltIn):
    """f(x) = ½xᵀAx + dᵀx + c, minimised with one product with A in each iteration.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix, LinearOperator or callable
        A symmetric matrix, in any form that `solve` takes. It is not copied.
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
        linear = None if d is None else real_array(d, "d")
        matrix, n = _matrices.describe(A, None if linear is None else linear.size)
        linear = np.zeros(n) if linear is None else linear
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


class LinearModel(BuiltIn):
    """A loss summed over the predictions X·w, plus ½·l2·‖w‖²."""

    _kind: str

    def __init__(self, X: Any, y: ArrayLike, l2: float = 0.0) -> None:
        data: Any
        if _sparse.is_sparse(X):
            data = _sparse.describe(X, "X", by_rows=True)
        else:
            X = data = _matrices.dense(X, "X")
        targets = real_array(y, "y")
        if targets.shape not in (X.shape[:1], (X.shape[0], 1)):
            raise ValueError(
                f"y has shape {targets.shape} but X has {X.shape[0]} rows; give one entry for each"
            )
        self._X = X
        super().__init__(self._kind, data, targets.ravel(), real(l2, "l2"))

    @property
    def X(self) -> Any:
        return self._X

    @property
    def y(self) -> Array:
        targets: Array = self._parts[2]
        return targets

    @property
    def l2(self) -> float:
        return float(self._parts[3])

    def __repr__(self) -> str:
        rows, columns = self.X.shape
        return f"<{type(self).__name__} on {rows} rows and {columns} unknowns, l2={self.l2:g}>"


class LeastSquares(LinearModel):
    """f(w) = ½‖Xw − y‖² + ½·l2·‖w‖², minimised without forming XᵀX.

    Parameters
    ----------
    X : (m, n) array_like or sparse matrix
        Dense float64 and CSR are not copied. For an intercept, add a column of ones.
    y : (m,) array_like
    l2 : float

    Examples
    --------
    >>> line = tw.LeastSquares([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> tw.minimize(line, [0, 0]).x.round(12)
    array([1., 2.])
    """

    _kind = "least squares"


class Logistic(LinearModel):
    """f(w) = Σ log(1 + exp(−yᵢ·xᵢᵀw)) + ½·l2·‖w‖², accurate for margins of any size.

    Parameters
    ----------
    X : (m, n) array_like or sparse matrix
        Dense float64 and CSR are not copied. For an intercept, add a column of ones.
    y : (m,) array_like
        Labels −1 and 1, or 0 and 1.
    l2 : float
        With 0, separable classes have no minimum, and the run ends as UNBOUNDED.

    Examples
    --------
    >>> odds = tw.Logistic(np.ones((4, 1)), [1, 1, 1, 0])
    >>> np.exp(tw.minimize(odds, [0]).x).round(12)
    array([3.])
    """

    _kind = "logistic"
