"""Draws the pictures of the README and the docs: python docs/draw.py

The chart is measured as it is drawn. It needs what docs/performance.md lists.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import thalweg as tw
from thalweg._cli.pictures import draw_cases

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent / "bench"))


def measure():
    import dense_cg
    import general
    import large_sparse
    import reference
    import scalable_problems
    import sparse_problems
    import systems
    from harness import OURS, best_of, data_folder, race

    def gain(case, *peers):
        chosen = (OURS, *peers)
        case.contenders = {k: v for k, v in case.contenders.items() if k.startswith(chosen)}
        times = race(case, rounds=3)
        ours = times.pop(OURS)
        return best_of(times, "") / ours

    def dense(A, b):
        return gain(systems.dense_case(A, b), "SciPy", "dsymv", "Cholesky")

    def large(label, kind):
        n, ours, peer, seconds = large_sparse.race_large(kind)
        return {f"{label}, n = {n:,}\nagainst {peer}": seconds / ours["seconds"]}

    network = systems.sparse_case(data_folder() / "matrices" / "494_bus.mtx.gz")[0]
    rosenbrock = general.scalable_case(scalable_problems.extended_rosenbrock, 10**5)
    return {
        "steepest descent, n = 2\nagainst a NumPy loop": gain(
            dense_cg.steepest_case("Exact"), "NumPy"
        ),
        "plain CG, n = 64\nagainst a NumPy loop": gain(dense_cg.cg_case(64), "NumPy"),
        "Rosenbrock, n = 100,000\nagainst L-BFGS-B": gain(rosenbrock, "L-BFGS-B"),
        "dense, κ = 300, n = 4000\nagainst cg, dsymv or Cholesky": dense(
            *reference.dense_problem(4000, 300)
        ),
        "dense, κ = 1e12, n = 1000\nagainst the same": dense(*systems.conditioned(1000, 1e12)),
        **large("3-D grid", sparse_problems.grid_3d),
        **large("quadratic tetrahedra", sparse_problems.tetrahedra),
        "power network, n = 494\nagainst CHOLMOD": gain(network, "CHOLMOD"),
    }


def draw_speed(gains, path):
    figure = Figure(figsize=(8, 4.6), layout="constrained", dpi=110)
    ax = figure.subplots()
    colours = ["#0072B2" if gain >= 1 else "#D55E00" for gain in gains.values()]
    ax.barh(list(gains), [gain - 1 for gain in gains.values()], left=1, color=colours)
    for row, gain in enumerate(gains.values()):
        ax.text(1.05 * max(gain, 1), row, f"{gain:.{0 if gain >= 10 else 1}f}×", va="center")
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100]
    ax.set(xscale="log", xlim=(0.4, 1.6 * max(100, *gains.values())))
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_xlabel("Thalweg's speed over the peer's, to the same checked accuracy")
    ax.minorticks_off()
    ax.axvline(1, color="black", linewidth=1)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def draw_fit(path):
    """The README's."""

    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x = np.linspace(0, 10, 30)
    y = peak(x, 5, 4, 1.2) + np.random.default_rng(0).normal(0, 0.3, 30)
    tw.plot.fit(tw.fit(peak, x, y, [1, 5, 1], sigma=0.3)).figure.savefig(path)


if __name__ == "__main__":
    draw_cases(str(DOCS / "pictures"))
    draw_fit(DOCS / "pictures" / "fit.png")
    draw_speed(measure(), DOCS / "pictures" / "speed.png")
