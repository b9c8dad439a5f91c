"""Describes a method and a step to the core.

The classes with settings are imported only once one is passed, which keeps `import thalweg` quick.
"""

from __future__ import annotations

from typing import Any

from thalweg._arguments import choice

METHODS = ("auto", "steepest", "coordinate", "cg", "lbfgs", "bfgs", "newton")


def describe_method(method: object) -> tuple[Any, ...]:
    if not isinstance(method, str):
        from thalweg._methods import CG, LBFGS

        if isinstance(method, CG | LBFGS):
            return method._parts()
    return (choice(method, "method", METHODS, ", tw.CG(...), tw.LBFGS(...)"),)


def describe_step(step: object) -> tuple[Any, ...]:
    if step is None:
        return ("auto",)
    from thalweg._steps import StepRule

    if not isinstance(step, StepRule):
        raise TypeError(
            "step must be None or a step rule such as tw.Fixed(0.1), tw.Exact() or tw.Armijo(), "
            f"not {step!r}"
        )
    return step._parts()
