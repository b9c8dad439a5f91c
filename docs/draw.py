"""Draws the pictures of the README and the docs: python docs/draw.py

The chart is measured as it is drawn. It needs the extras all and bench, and THALWEG_DATA.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from thalweg._cli.pictures import draw_cases

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent / "bench"))


def measure():
    import dense_cg
    import general
    import reference
    import scalable_problems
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

    stiffness = systems.sparse_case(data_folder() / "matrices" / "bcsstk27.mtx.gz")[0]
    rosenbrock = general.scalable_case(scalable_problems.extended_rosenbrock, 10**5)
    return {
        "plain CG, n = 64\nagainst cg": gain(dense_cg.cg_case(64), "SciPy"),
        "dense, κ = 300, n = 4000\nagainst cg, dsymv or Cholesky": dense(
            *reference.dense_problem(4000, 300)
        ),
        "kernel matrix, n = 4000\nagainst the same": dense(*systems.kernel_problem(4000)),
        "dense, κ = 1e12, n = 1000\nagainst the same": dense(*systems.conditioned(1000, 1e12)),
        "sparse stiffness matrix\nagainst cg or splu": gain(stiffness, "cg", "splu"),
        "Rosenbrock, n = 100,000\nagainst L-BFGS-B": gain(rosenbrock, "L-BFGS-B"),
    }


def draw_speed(gains, path):
    figure = Figure(figsize=(8, 3.8), layout="constrained", dpi=110)
    ax = figure.subplots()
    colours = ["#0072B2" if gain >= 1 else "#D55E00" for gain in gains.values()]
    ax.barh(list(gains), [gain - 1 for gain in gains.values()], left=1, color=colours)
    for row, gain in enumerate(gains.values()):
        ax.text(1.05 * max(gain, 1), row, f"{gain:.2g}×", va="center")
    ticks = [0.5, 1, 2, 5, 10, 20, 50]
    ax.set(xscale="log", xlim=(0.4, 1.6 * max(50, *gains.values())))
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_xlabel("Thalweg's speed over SciPy's best, to the same checked accuracy")
    ax.minorticks_off()
    ax.axvline(1, color="black", linewidth=1)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


if __name__ == "__main__":
    draw_cases(str(DOCS / "pictures"))
    draw_speed(measure(), DOCS / "pictures" / "speed.png")
