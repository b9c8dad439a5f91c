"""The front door for positive definite systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from thalweg import _backend
from thalweg._base.arguments import Array, choice, numeric_array, real, real_array
from thalweg._matrices import hermitian, value
from thalweg._runs.controls import (
    Callback,
    Record,
    deliver,
    describe_controls,
    describe_preconditioner,
    make_result,
    on_ranks,
)
from thalweg._runs.progress import Progress, open_display
from thalweg._runs.result import Result

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from thalweg._runs.ranks import Ranks

PRECISIONS = ("auto", "double", "mixed")


class Plan(NamedTuple):
    rtol: float
    atol: float
    precondition: str | Callable[[Any], Any]
    precision: str


def _require_fit(A: Any, shape: tuple[int, ...], is_shared: bool) -> None:
    sizes = getattr(A, "shape", shape[:1] * 2)
    if not 1 <= len(shape) <= 2 or (len(sizes) == 2 and sizes[0] == sizes[1] != shape[0]):
        n = sizes[0] if sizes else "n"
        if is_shared and 1 <= len(shape) <= 2:
            raise ValueError(f"b has {shape[0]} rows but A has {n}; give a rank only its own rows")
        raise ValueError(f"b has shape {shape}, but A needs ({n},) or ({n}, k)")


def solve(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | Result | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    precondition: Any = "auto",
    precision: str = "auto",
    maxiter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    history: Record = False,
    progress: Progress = False,
    threads: int | None = None,
    comm: Any = None,
) -> Result:
    """Solve A·x = b for a symmetric positive definite A, by conjugate gradients.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix, LinearOperator or callable
        Symmetric, or complex Hermitian. Dense float64 and float32, and sorted CSR and CSC, are
        read in place. A callable maps v to A·v.
    b : (n,) or (n, k) array_like
        Several columns share each pass over A.
    x0 : array_like or Result, optional
        The start, zeros by default.
    rtol, atol : float
        Success means that the recomputed ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), in each column.
    precondition : "auto", None, "jacobi", "ichol", "lowrank", "cholesky" or operator
        "auto" starts cheap, and moves to a stronger one when that costs less than going on.
        An operator applies M⁻¹.
    precision : "auto", "double" or "mixed"
        Whether the iteration may use a rounded copy of a dense float64 matrix. The answer is
        judged in double on A itself, whatever the choice.
    maxiter : int, optional
        By default 50n, and at least 1000.
    max_time : float, optional
        In seconds.
    callback : callable, optional
        ``callback(state)`` after each iteration. Returning True or raising StopIteration stops
        the run.
    history : bool or "scalars"
        Whether to keep the iterates, or only their figures.
    progress : bool or "table"
        True shows a bar on standard error, and "table" prints a line for each iteration.
    threads : int, optional
        By default the usable processors, or ``OMP_NUM_THREADS`` if that is less.
        With `comm`, by default ``OMP_NUM_THREADS`` or else 1.
    comm : mpi4py communicator, optional
        Shares the run between its ranks, which all make this call. Each gives its block of rows
        of A (or an operator on its slice) and its slice of b, and gets its slice of x.

    Returns
    -------
    Result
        A numerical failure is its `status`, never an exception.

    Examples
    --------
    >>> tw.solve([[4, 1], [1, 3]], [6, 7]).x.round(8)
    array([1., 2.])
    """

    def run(ranks: Ranks | None) -> Result:
        right_side = numeric_array(b, "b")
        shape = right_side.shape
        start = None if x0 is None else numeric_array(x0.x if isinstance(x0, Result) else x0, "x0")
        if start is not None and start.shape != shape:
            raise ValueError(f"x0 has shape {start.shape}; it must have the shape of b, {shape}")
        given, inverse = value.recognise(A, "A"), precondition
        _require_fit(given, shape, ranks is not None)
        if is_complex := hermitian.is_complex(given, right_side, start):
            if ranks:
                raise TypeError(
                    "A, b and x0 must be real with comm; write the system as a real one"
                )
            if not (inverse is None or isinstance(inverse, str)):
                inverse = hermitian.embed_operator(inverse, "precondition", shape[0])
            matrix = hermitian.embed(given, shape[0])
            right_side, start = (
                hermitian.pairs(right_side),
                None if start is None else hermitian.pairs(start),
            )
        else:
            matrix = (value.from_own_rows if ranks else value.from_square)(given, shape[0])

        def restore(flat: Array) -> Array:
            points: Any = flat.view(np.complex128) if is_complex else flat
            if len(shape) == 2:
                points = points.reshape(*flat.shape[:-1], *shape[::-1]).swapaxes(-1, -2)
            return cast("Array", points)

        plan = Plan(
            real(rtol, "rtol"),
            real(atol, "atol"),
            describe_preconditioner(inverse, len(right_side)),
            choice(precision, "precision", PRECISIONS),
        )
        with open_display(progress, "solve", plan.rtol, plan.atol, ranks) as display:
            controls = describe_controls(
                maxiter, max_time, callback, history, threads, restore, display, ranks
            )
            fields = _backend.core.solve(
                matrix,
                real_array(right_side, "b"),
                None if start is None else real_array(start, "x0"),
                plan,
                controls,
            )
            display.finish(fields, fields["residual_norm"])
        if is_complex:
            fields |= {name: restore(fields[name].ravel("F")) for name in ("x", "jac")}
        interrupt = fields.pop("interrupt")
        fields.update(njev=fields["nfev"], method="cg", step="Exact")
        return deliver(make_result(fields, controls, restore), interrupt)

    return on_ranks(comm, run)
