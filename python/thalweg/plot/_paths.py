"""Paths over contours or a surface, still or moving."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from thalweg._base.arguments import count
from thalweg._runs.result import Result
from thalweg.plot._common import axes_or_new, labels_for, style
from thalweg.plot._scene import Limits, Scene

_CONTOURS = 14
_BACKDROP = "0.72"


def _draw_contours(ax: Axes, scene: Scene, resolution: int) -> None:
    across, up, values = scene.grid(resolution)
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() < finite.max():
        # Enclosed areas that grow as squares space the contours of a bowl evenly, at any scale.
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.98, _CONTOURS) ** 2))
        ax.contour(across, up, values, levels, colors=_BACKDROP, linewidths=0.7, linestyles="-")
    ax.set(ylim=scene.limits[1], aspect="equal")


def _draw_curve(ax: Axes, scene: Scene, resolution: int) -> None:
    left, right = scene.limits[0]
    places = np.linspace(left, right, 4 * count(resolution, "resolution", least=2))
    ax.plot(places, [scene.value((place, 0)) for place in places], color=_BACKDROP)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high)
    for places, values in zip(scene.paths, scene.values, strict=True):
        places[:, 1] = np.minimum(values, high + 1e3 * (high - low))


def _draw(
    ax: Axes, scene: Scene, labels: Sequence[str], resolution: int, legend: bool
) -> list[Line2D]:
    (_draw_curve if scene.n == 1 else _draw_contours)(ax, scene, resolution)
    lines = []
    for k, (places, label) in enumerate(zip(scene.paths, labels, strict=True)):
        # The first steps are the long ones, so those are the ones to mark.
        marks: dict[str, Any] = {"markevery": slice(0, 40)}
        lines += ax.plot(*places.T, label=label, **style(k, len(places)) | marks)
    starts = np.array([places[0] for places in scene.paths])
    ax.scatter(starts[:, 0], starts[:, 1], s=90, facecolors="none", edgecolors="black", zorder=3)
    ax.set(xlim=scene.limits[0], xlabel=scene.names[0], ylabel=scene.names[1])
    if legend:
        ax.legend(loc="best", fontsize="small")
    return lines


def path(
    fun: Any,
    *results: Result,
    ax: Axes | None = None,
    args: Any = (),
    labels: Sequence[str] | None = None,
    legend: bool = True,
    limits: Limits | None = None,
    resolution: int = 100,
) -> Axes:
    """Draw runs over the contours of f, on equal axes, with each start circled.

    Above two unknowns, the plane is the one in which the paths move most, through the best
    point. With one, the runs are drawn on the graph of f.

    Parameters
    ----------
    fun : callable
        The objective. It may return ``(f, gradient)``.
    *results : Result
        Runs made with ``history=True``.
    ax : Axes, optional
        By default those of a new figure.
    args : tuple
        Further arguments for `fun`.
    labels : list of str, optional
        By default the method and the step of each run.
    legend : bool
    limits : ((left, right), (bottom, top)), optional
        By default the view holds the paths, except for the far points of a diverging one.
    resolution : int
        f is evaluated on a grid with this many points each way.

    Returns
    -------
    Axes

    Examples
    --------
    >>> bowl = tw.Quadratic([[2, 1], [1, 2]])
    >>> ax = tw.plot.path(bowl, tw.minimize(bowl, [0.8, -0.25], history=True))
    """
    scene, names = Scene(fun, results, args, limits), labels_for(results, labels)
    axes: Axes = axes_or_new(ax)
    _draw(axes, scene, names, resolution, legend)
    return axes


def surface(
    fun: Any,
    *results: Result,
    ax: Axes | None = None,
    args: Any = (),
    labels: Sequence[str] | None = None,
    legend: bool = True,
    limits: Limits | None = None,
    resolution: int = 50,
) -> Axes:
    """Draw runs on the surface of f. The arguments are those of `path`, with 3-D axes.

    Examples
    --------
    >>> bowl = tw.Quadratic([[2, 1], [1, 2]])
    >>> ax = tw.plot.surface(bowl, tw.minimize(bowl, [0.8, -0.25], history=True))
    """
    scene, names = Scene(fun, results, args, limits), labels_for(results, labels)
    if scene.n == 1:
        raise ValueError("results have one unknown, which makes no surface; use path")
    axes = axes_or_new(ax, projection="3d")
    if axes.name != "3d":
        raise ValueError("ax must be 3-D; make it with add_subplot(projection='3d')")
    axes.computed_zorder = False  # or the surface would hide the paths
    axes.plot_surface(*scene.grid(resolution), cmap="Greys_r", alpha=0.45, edgecolor="0.6", lw=0.1)
    for k, (places, values, label) in enumerate(zip(scene.paths, scene.values, names, strict=True)):
        # Matplotlib does not clip in three dimensions.
        inside = np.all((scene.limits[:, 0] <= places) & (places <= scene.limits[:, 1]), axis=1)
        points = np.where(inside, [*places.T, values], np.nan)
        axes.plot(*points, label=label, zorder=3, **style(k, len(places)))
    axes.set(xlabel=scene.names[0], ylabel=scene.names[1], zlabel="$f$")
    axes.locator_params(nbins=5)
    axes.set_box_aspect(None, zoom=0.88)  # leaves room for the label of f
    if legend:
        axes.legend(loc="upper left", fontsize="small")
    return axes  # type: ignore[no-any-return]


class _Animation(FuncAnimation):
    """One that needs no settings to play in a notebook or to be saved as a GIF."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def save(self, filename: Any, writer: Any = None, *more: Any, **options: Any) -> None:
        if writer is None and os.fspath(filename).lower().endswith(".gif"):
            writer = "pillow"
        super().save(filename, writer, *more, **options)


def animate(
    fun: Any,
    *results: Result,
    ax: Axes | None = None,
    args: Any = (),
    labels: Sequence[str] | None = None,
    legend: bool = True,
    limits: Limits | None = None,
    resolution: int = 100,
    frames: int = 50,
    interval: int = 200,
) -> FuncAnimation:
    """Draw `path` an iteration at a time.

    Parameters
    ----------
    frames : int
        The most frames. A longer run skips more iterations as it goes on.
    interval : int
        Milliseconds between frames.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        It plays in a notebook, and ``save("run.gif")`` writes a GIF.

    Examples
    --------
    >>> bowl = tw.Quadratic([[2, 1], [1, 2]])
    >>> tw.plot.animate(bowl, tw.minimize(bowl, [0.8, -0.25], history=True)).save("run.gif")
    """
    scene, names = Scene(fun, results, args, limits), labels_for(results, labels)
    length = max(map(len, scene.paths))
    shown = min(count(frames, "frames", least=2), length)
    skipped = np.rint((length - shown) * np.linspace(0, 1, shown) ** 3).astype(int)
    axes = axes_or_new(ax)
    lines = _draw(axes, scene, names, resolution, False)
    if legend:
        axes.legend(loc="upper right", fontsize="small")  # "best" would jump from frame to frame

    def show(iteration: int) -> list[Line2D]:
        for drawn, places in zip(lines, scene.paths, strict=True):
            drawn.set_data(places[: iteration + 1].T)
        axes.set_title(f"iteration {iteration}")
        return lines

    iterations = (np.arange(shown) + skipped).tolist()
    return _Animation(axes.figure, show, iterations, interval=count(interval, "interval", least=1))
