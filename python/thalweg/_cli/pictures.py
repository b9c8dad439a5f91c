"""The command's pictures. They are drawn without pyplot, so they need no screen."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

import thalweg as tw
from thalweg._base.arguments import Array
from thalweg._base.atomic import replacing
from thalweg._base.optional import require
from thalweg._cli import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def _figure(width: float, height: float) -> Figure:
    make = require("matplotlib.figure", "--plot").Figure
    figure: Figure = make(figsize=(width, height), layout="constrained", dpi=110)
    return figure


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def require_drawable(path: str) -> None:
    if _format(path) not in _FORMATS:
        raise ValueError(f"--plot {path} must end in one of: .{', .'.join(_FORMATS)}")
    files.require_writable(path)
    require("matplotlib", "--plot")


def _save(figure: Figure, path: str) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=_format(path))


def draw_residual(result: tw.Result, path: str) -> None:
    from thalweg import plot

    figure = _figure(6.4, 4)
    plot.convergence(result, ax=figure.subplots())
    _save(figure, path)


def _descend(
    f: Any, start: list[float], step: Any, method: str = "steepest", **options: Any
) -> tw.Result:
    return tw.minimize(f, start, method=method, step=step, gtol=1e-6, history=True, **options)


def _narrow_bowl() -> Figure:
    from thalweg import plot

    bowl, figure = tw.Quadratic(np.diag([2, 50])), _figure(10, 4.4)
    for ax, size in zip(figure.subplots(1, 4), (0.01, 0.02, 0.039, 0.041), strict=True):
        run = _descend(bowl, [0.5, 0.5], tw.Fixed(size))
        plot.path(bowl, run, ax=ax, limits=((-0.2, 0.7), (-0.85, 0.85)), legend=False)
        ax.set_title(f"step {size}\n" + (f"{run.nit} iterations" if run.success else "diverges"))
        ax.label_outer()
    figure.suptitle("Fixed steps on $x_1^2 + 25x_2^2$, whose stable limit is 0.04")
    return figure


def _tilted_bowl() -> Figure:
    from thalweg import plot

    bowl, figure = tw.Quadratic([[2, 1], [1, 2]]), _figure(10, 4.2)
    runs = [_descend(bowl, [0.8, -0.25], tw.Exact(), method) for method in ("steepest", "cg")]
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plot.path(bowl, *runs, ax=left)
    plot.convergence(*runs, ax=right).set_ylim(1e-8, 10)
    figure.suptitle("Exact steps: steepest descent turns right angles, and CG ends in two")
    return figure


def _compare_rules(
    title: str, f: Any, start: list[float], rules: list[Any], **options: Any
) -> Figure:
    from thalweg import plot

    figure = _figure(10, 4.8)
    runs = [_descend(f, start, rule, maxiter=12, **options) for rule in rules]
    left, right = figure.subplots(1, 2)
    plot.path(f, *runs, ax=left, legend=False)
    plot.convergence(*runs, ax=right)
    figure.suptitle(title)
    return figure


def _well(w: Array) -> tuple[float, Array]:
    depth = np.exp(-(w[0] ** 2 / 4 + w[1] ** 2))
    return -depth, depth * w * [0.5, 2]


def draw_cases(folder: str) -> list[str]:
    """Draw the classical cases, and return the names of the files."""
    wide_rules = [tw.Exact(), tw.Fixed(0.85), tw.Fixed(0.25), tw.Armijo(1.5, 0.75, 0.5)]
    well_rules = [tw.QuadraticModel(), tw.Fixed(4), tw.Fixed(1), tw.Armijo(10, 0.75, 0.5)]
    wide = tw.Quadratic(np.diag([0.5, 2]))
    figures = {
        "narrow-bowl": _narrow_bowl(),
        "tilted-bowl": _tilted_bowl(),
        "wide-bowl": _compare_rules("Step rules on $x_1^2/4 + x_2^2$", wide, [-3, 3.2], wide_rules),
        "gaussian-well": _compare_rules(
            r"Step rules on $-\exp(-x_1^2/4 - x_2^2)$", _well, [-0.6, 0.9], well_rules, jac=True
        ),
    }
    os.makedirs(folder, exist_ok=True)
    paths = [os.path.join(folder, f"{name}.png") for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        _save(figure, path)
    return paths
