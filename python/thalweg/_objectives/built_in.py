"""The built-in objectives, which run wholly in the core."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thalweg import _backend
from thalweg._base.arguments import Array, real, real_array
from thalweg._matrices import value
from thalweg._objectives.descriptions import Description, OnMatrix

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class BuiltIn:
    """An objective that the core evaluates. Calling it gives f."""

    _description: Description

    def __call__(self, x: ArrayLike) -> float:
        """The value at x."""
        return self.value_and_gradient(x)[0]

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at x, in the shape of x."""
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, Array]:
        """Both, from one evaluation."""
        return _backend.core.evaluate(self._description, real_array(x, "x"), True)


class _OnMatrix(BuiltIn):
    _description: OnMatrix

    def _describe(self, description: OnMatrix) -> None:
        self._description = description._replace(
            is_rough=_backend.core.check_objective(description)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if parts := vars(self).pop("_parts", None):  # as commit 5415476 pickled it
            if isinstance(self, Quadratic):
                Quadratic.__init__(self, self.A, *parts[2:])
            elif isinstance(self, LinearModel):
                LinearModel.__init__(self, self.X, *parts[2:])


class Quadratic(_OnMatrix):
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
        A = value.recognise(A, "A")
        matrix = value.from_square(A, None if linear is None else linear.size)
        n = matrix.rows
        linear = np.zeros(n) if linear is None else linear
        if linear.shape != (n,):
            raise ValueError(f"d has shape {linear.shape} but A needs {(n,)}; make them agree")
        self._A: Any = matrix.values if isinstance(A, np.ndarray) else A
        self._describe(OnMatrix("quadratic", matrix, linear, real(c, "c")))

    @property
    def A(self) -> Any:
        return self._A

    @property
    def d(self) -> Array:
        return self._description.vector

    @property
    def c(self) -> float:
        return self._description.number

    def __repr__(self) -> str:
        return f"<Quadratic in {len(self.d)} unknowns>"


class LinearModel(_OnMatrix):
    """A loss summed over the predictions X·w, plus ½·l2·‖w‖²."""

    _kind: str

    def __init__(self, X: Any, y: ArrayLike, l2: float = 0.0) -> None:
        if value.is_operator(X := value.recognise(X, "X")):
            raise TypeError(
                f"X must be an array of numbers or a sparse matrix, not {type(X).__name__}"
            )
        matrix = value.from_entries(X, "X", by_rows=True, in_single=False)
        targets = real_array(y, "y")
        if targets.shape not in (X.shape[:1], (X.shape[0], 1)):
            raise ValueError(
                f"y has shape {targets.shape} but X has {X.shape[0]} rows; give one entry for each"
            )
        self._X: Any = matrix.values if isinstance(X, np.ndarray) else X
        self._describe(OnMatrix(self._kind, matrix, targets.ravel(), real(l2, "l2")))

    @property
    def X(self) -> Any:
        return self._X

    @property
    def y(self) -> Array:
        return self._description.vector

    @property
    def l2(self) -> float:
        return self._description.number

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
