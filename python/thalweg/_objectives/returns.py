"""Converts what user code returned, when it is not already in the form that the core reads."""

from __future__ import annotations

import math

from thalweg._base.arguments import Array, real_array


def scalar(value: object, source: str) -> float:
    if source == "fun" and isinstance(value, tuple) and len(value) == 2:
        raise TypeError("fun returned a pair; pass jac=True if that is (f, gradient)")
    array = real_array(value, f"the value of {source}")
    if array.size != 1:
        raise ValueError(f"{source} must return one number, not an array of shape {array.shape}")
    return float(array.item())


def vector(value: object, shape: tuple[int, ...], source: str) -> Array:
    array = real_array(value, source)
    # A flat array, a row or a column is unambiguous; any other shape may be a transpose.
    is_line = sum(length != 1 for length in array.shape) <= 1
    if array.shape != shape and not (is_line and array.size == math.prod(shape)):
        raise ValueError(f"{source} has shape {array.shape}; it must have the shape {shape}")
    return array


def pair(value: object) -> tuple[object, object]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            f"with jac=True, fun must return (f, gradient), not {type(value).__name__}; "
            "leave jac out to use finite differences"
        )
    return value[0], value[1]
