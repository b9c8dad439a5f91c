"""scipy.sparse.linalg.cg."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from thalweg._base.arguments import Array, numeric_array
from thalweg._matrices.value import as_function
from thalweg._runs.result import Iterate, Status
from thalweg._solve.front import solve


def _flat(values: Any, name: str) -> Any:
    array = numeric_array(values, name)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"{name} has shape {array.shape}; give (n,) or (n, 1), or use tw.solve")
    return array.ravel()


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Array, int]:
    """Solve A·x = b, with the arguments of ``scipy.sparse.linalg.cg``.

    With none of `M`, `maxiter` and `callback`, the preconditioner is chosen automatically.

    Returns
    -------
    x : ndarray
    info : int
        0 if the true residual meets the tolerance; the iterations taken if it does not; −1 if A
        or M is not positive definite, or a product is not finite.

    Examples
    --------
    >>> x, info = tw.compat.cg(np.array([[4, 1], [1, 3]]), [6, 7])
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    right_side = _flat(b, "b")
    if isinstance(x0, str) and x0 == "Mb":
        x0 = right_side if M is None else as_function(M, "M", len(right_side))(right_side.copy())

    def notify(state: Iterate) -> None:
        if callback is not None:
            callback(state.x)

    is_free = M is None and maxiter is None and callback is None
    result = solve(
        A,
        right_side,
        None if x0 is None else _flat(x0, "x0"),
        rtol=rtol,
        atol=atol,
        precondition="auto" if is_free else M,
        maxiter=10 * len(right_side) if maxiter is None and not is_free else maxiter,
        callback=None if callback is None else notify,
    )
    if result.status in (Status.NOT_POSITIVE_DEFINITE, Status.NOT_FINITE):
        return result.x, -1
    return result.x, 0 if result.success else max(result.nit, 1)
