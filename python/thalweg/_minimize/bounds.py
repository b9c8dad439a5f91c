"""Converts SciPy's two forms of bounds into two flat arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from thalweg._base.arguments import Array, real_array

_FORMS = "a (low, high) pair for each entry of x0, or a scipy.optimize.Bounds"


def _side(limits: Any, missing: float, shape: tuple[int, ...]) -> Array:
    values = np.asarray(limits)
    if values.dtype.kind == "O":
        values = np.where(np.equal(values, np.array(None)), missing, values)
    values = real_array(values, "bounds")
    if values.size == np.prod(shape) and (values.ndim <= 1 or values.shape == shape):
        return values.flatten()
    try:
        return np.broadcast_to(values if values.size != 1 else values.item(), shape).flatten()
    except ValueError:
        raise ValueError(
            f"bounds has limits of shape {values.shape} but x0 has shape {shape}; give {_FORMS}"
        ) from None


def describe_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = bounds.lb, bounds.ub
    else:
        if isinstance(bounds, str) or not hasattr(bounds, "__iter__"):
            raise TypeError(f"bounds must be {_FORMS}, not {type(bounds).__name__}")
        try:
            pairs = np.asarray(bounds if isinstance(bounds, np.ndarray) else list(bounds))
        except ValueError:
            raise ValueError(f"bounds is ragged; give {_FORMS}") from None
        if pairs.size == 0:  # a rank's slice may be empty
            pairs = pairs.reshape(0, 2)
        if pairs.ndim < 2 or pairs.shape[-1] != 2:
            raise ValueError(f"bounds has shape {pairs.shape}; give {_FORMS}")
        low, high = pairs[..., 0], pairs[..., 1]
    return _side(low, -np.inf, shape), _side(high, np.inf, shape)
