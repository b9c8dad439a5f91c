"""Gradients by automatic differentiation, in double precision, with no global setting changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg._base.arguments import Array
from thalweg._base.optional import require

Function = Callable[..., Any]


def _with_jax(fun: Function) -> Function:
    jax = require("jax", "jac='jax'", "autodiff")
    in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    plain = jax.value_and_grad(fun)
    chosen = jax.jit(plain)

    def value_and_gradient(x: Array, *args: Any) -> tuple[Any, Any]:
        nonlocal chosen
        with in_double(True):
            try:
                value, gradient = chosen(x, *args)
            except (TypeError, IndexError):
                # fun branches on x, or needs its arguments as they are. A fault of its own recurs.
                if chosen is plain:
                    raise
                chosen = plain
            else:
                return float(value), np.asarray(gradient)
        return value_and_gradient(x, *args)

    return value_and_gradient


def _with_torch(fun: Function) -> Function:
    torch = require("torch", "jac='torch'", "autodiff")

    def value_and_gradient(x: Array, *args: Any) -> tuple[Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.from_numpy(x).requires_grad_()
            value = fun(point, *args)
            if not isinstance(value, torch.Tensor) or value.numel() != 1 or not value.requires_grad:
                raise TypeError(
                    "with jac='torch', fun must return one number computed from x in torch"
                )
            (gradient,) = torch.autograd.grad(value, point)
        return value.item(), gradient.numpy()

    return value_and_gradient


LIBRARIES = {"jax": _with_jax, "torch": _with_torch}
