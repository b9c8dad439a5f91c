"""Draws the pictures of the README and the docs: python docs/draw.py

The fit is drawn by the README's own first sample, and the chart from the tables of performance.md.
"""

import re
from pathlib import Path

from matplotlib import pyplot
from matplotlib.figure import Figure

from thalweg._cli.pictures import draw_cases

DOCS = Path(__file__).parent

# For each bar: the benchmark's name, and the row and column of the table that follows it.
BARS = {
    "steepest descent, n = 2\nagainst a NumPy loop": ("steepest", "2", "Fixed"),
    "plain CG, n = 64\nagainst a NumPy loop": ("cg", "64", "NumPy loop"),
    "10 large objectives, mean\nagainst L-BFGS-B": ("scalable", "geometric mean", "L-BFGS-B"),
    "12 everyday fits, mean\nagainst least_squares": (
        "fits",
        "geometric mean",
        "on `least_squares`",
    ),
    "dense, n = 4000, κ = 1000\nagainst SciPy's best": ("conditioning", "4000", "κ = 1e+03"),
    "17 large sparse systems, mean\nagainst the best of seven": ("large", "geometric mean", "gain"),
    "a power network, n = 494\nagainst CHOLMOD": ("sparse", "494_bus", "on CHOLMOD"),
    "dense, 600 right-hand sides\nagainst Cholesky": ("columns", "600", "gain on Cholesky"),
}


def gain(benchmark, row, column):
    page = (DOCS / "performance.md").read_text("utf-8").partition(f"(`{benchmark}`)")[2]
    lines = re.search(r"(^\|.*\n)+", page, re.MULTILINE)[0].splitlines()
    heading, *rows = ([cell.strip() for cell in line.split("|")[1:]] for line in lines)
    cell = next(each for each in rows if each[0] == row)[heading.index(column)]
    return float(re.search(r"([\d.]+)×", cell)[1])


def draw_speed(gains, path):
    figure = Figure(figsize=(8, 4.6), layout="constrained", dpi=110)
    ax = figure.subplots()
    colours = ["#0072B2" if gain >= 1 else "#D55E00" for gain in gains.values()]
    ax.barh(list(gains), [gain - 1 for gain in gains.values()], left=1, color=colours)
    for row, gain in enumerate(gains.values()):
        ax.text(1.05 * max(gain, 1), row, f"{gain:.{0 if gain >= 10 else 1}f}×", va="center")
    ticks = [0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]
    ax.set(xscale="log", xlim=(0.2, 1.6 * max(100, *gains.values())))
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_xlabel("Thalweg's speed over the other tool's, to the same checked accuracy")
    ax.minorticks_off()
    ax.axvline(1, color="black", linewidth=1)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def draw_fit(path):
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    pyplot.savefig(path)


if __name__ == "__main__":
    draw_cases(str(DOCS / "pictures"))
    draw_fit(DOCS / "pictures" / "fit.png")
    draw_speed(
        {label: gain(*place) for label, place in BARS.items()}, DOCS / "pictures" / "speed.png"
    )
