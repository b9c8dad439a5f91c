"""Describes each form of matrix to the core, without a copy where the core can read it as it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg import _sparse
from thalweg._arguments import FLOAT64, choice, numeric_array, real_array

# In the order of the core's enum.
PRECONDITIONERS = {"auto": 0, "none": 1, "jacobi": 2, "ichol": 3, "lowrank": 4, "cholesky": 5}


def require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}")


def _has_contiguous_lines(matrix: np.ndarray[Any, Any]) -> bool:
    item = matrix.itemsize
    return matrix.flags.aligned and item in matrix.strides and min(matrix.strides) > 0


def dense(value: object, name: str, types: tuple[Any, ...] = (FLOAT64,)) -> np.ndarray[Any, Any]:
    """The matrix itself if it has contiguous lines of one of the types, else a float64 copy."""
    matrix = numeric_array(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    if matrix.dtype in types and _has_contiguous_lines(matrix):
        return matrix
    copy = real_array(matrix, name)
    return copy if _has_contiguous_lines(copy) else copy.copy()


def is_operator(A: object) -> bool:
    return callable(A) or hasattr(A, "matvec")


def describe(A: Any, size: int | None = None) -> tuple[Any, int]:
    """What the core takes for A, and its number of rows. `size` is for a bare function."""
    if type(A) is not np.ndarray:
        if _sparse.is_sparse(A):
            require_square(A.shape, "A")
            return _sparse.describe(A, "A"), A.shape[0]
        if is_operator(A):
            if size is None and not hasattr(A, "shape"):
                raise ValueError("A is a function with no size; pass a LinearOperator, or give d")
            require_square(shape := getattr(A, "shape", (size or 0,) * 2), "A")
            return (int(shape[0]), as_function(A, "A", shape[0])), int(shape[0])
    matrix = numeric_array(A, "A")
    require_square(matrix.shape, "A")
    return dense(matrix, "A", (FLOAT64, np.float32)), len(matrix)


def describe_rows(A: Any, size: int) -> Any:
    """The same for one rank's rows of A, or its operator on a slice of `size` entries."""
    if is_operator(A):
        if (shape := tuple(getattr(A, "shape", (size, size)))) != (size, size):
            raise ValueError(
                f"A has shape {shape}, but with comm an operator maps this rank's slice of v to "
                f"its slice of A @ v, fetching the rest of v itself; make it {size} x {size}"
            )
        return size, as_function(A, "A", size)
    if _sparse.is_sparse(A):
        return _sparse.describe(A, "A", by_rows=True)
    if size == 0 and np.size(A) == 0:
        return np.empty((0, 0))
    return dense(A, "A", (FLOAT64, np.float32))


def as_function(operator: Any, name: str, n: int) -> Callable[[Any], Any]:
    """v -> operator @ v, for a matrix, a LinearOperator or a callable."""
    if isinstance(operator, np.ndarray | list):
        operator = numeric_array(operator, name)
    elif _sparse.is_sparse(operator):
        operator = _sparse.to_rows(operator, name)
    shape = getattr(operator, "shape", (n, n))
    if tuple(shape) != (n, n):
        raise ValueError(f"{name} has shape {shape}, but the problem needs {(n, n)}")
    if hasattr(operator, "matvec"):
        return operator.matvec  # type: ignore[no-any-return]
    if callable(operator):
        return operator  # type: ignore[no-any-return]
    if hasattr(operator, "__matmul__"):
        return lambda v: operator @ v
    raise TypeError(
        f"{name} must be a matrix, a LinearOperator or a callable, not {type(operator).__name__}"
    )


def describe_preconditioner(precondition: object, n: int) -> int | Callable[[Any], Any]:
    if precondition is None:
        return PRECONDITIONERS["none"]
    if isinstance(precondition, str):
        return PRECONDITIONERS[
            choice(precondition, "precondition", PRECONDITIONERS, ", None or an operator")
        ]
    return as_function(precondition, "precondition", n)
