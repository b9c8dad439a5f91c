"""Pictures of runs, on Matplotlib. Each function draws on ``ax``, and none calls ``show``."""

from thalweg._base.optional import require

require("matplotlib", "thalweg.plot")

from thalweg.plot._convergence import convergence  # noqa: E402
from thalweg.plot._fit import fit  # noqa: E402
from thalweg.plot._line import line  # noqa: E402
from thalweg.plot._paths import animate, path, surface  # noqa: E402

__all__ = ["animate", "convergence", "fit", "line", "path", "surface"]
