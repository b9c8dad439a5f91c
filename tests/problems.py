"""Problems whose answers are known, and helpers that several test files share."""

import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import scipy.io
from hypothesis import strategies as st

import thalweg as tw

ROOT = Path(__file__).parents[1]
METHODS = ["auto", "steepest", "coordinate", "cg", "lbfgs", "bfgs", "newton"]
BETAS = [
    "hestenes-stiefel",
    "fletcher-reeves",
    "polak-ribiere",
    "polak-ribiere+",
    "conjugate-descent",
    "dai-yuan",
    "hager-zhang",
    "dai-kou",
]
SEARCHES = [tw.Exact(), tw.QuadraticModel(), tw.Armijo(), tw.Wolfe()]

VALLEY_START = [-1.0, 3.0]
VALLEY_MINIMUM = [2.0, 4.0]


def valley(x):
    gap = x[1] - x[0] ** 2
    return (x[0] - 2) ** 2 + 30 * gap**2, np.array([2 * (x[0] - 2) - 120 * x[0] * gap, 60 * gap])


def valley_value(x):
    return valley(x)[0]


def valley_gradient(x):
    return valley(x)[1]


def with_spectrum(eigenvalues, rng):
    """A dense symmetric matrix with these eigenvalues, and its eigenvectors as columns."""
    vectors = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]
    A = (vectors * eigenvalues) @ vectors.T
    return (A + A.T) / 2, vectors


def system(n, condition=100.0, seed=0):
    rng = np.random.default_rng(seed)
    return with_spectrum(np.geomspace(1, condition, n), rng)[0], rng.standard_normal(n)


def relative_residual(A, x, b):
    return np.max(np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0))


class Bowl:
    """A random positive definite quadratic with its spectrum, its minimiser and a start."""

    def __init__(self, n, condition, seed):
        rng = np.random.default_rng(seed)
        self.n, self.condition = n, condition
        self.eigenvalues = 10 ** rng.uniform(-2, 2) * np.linspace(1, condition, n)
        self.A, self.vectors = with_spectrum(self.eigenvalues, rng)
        self.minimiser, self.start = rng.standard_normal((2, n))
        self.d = -self.A @ self.minimiser
        self.f = tw.Quadratic(self.A, self.d)

    def energy(self, x):
        """The squared A-norm of the error of each point, which is 2(f − f*)."""
        error = x - self.minimiser
        return np.sum(error @ self.A * error, axis=-1)

    def __repr__(self):
        return f"Bowl(n={self.n}, condition={self.condition})"


seeds = st.integers(0, 2**32 - 1)
bowls = st.builds(Bowl, st.integers(2, 20), st.floats(2, 50), seeds)


class Recorder:
    """Wraps a function, and keeps each point that it is called at with the answer."""

    def __init__(self, function):
        self.function, self.points, self.answers = function, [], []

    def __call__(self, x):
        self.points.append(np.array(x))
        self.answers.append(self.function(x))
        return self.answers[-1]


def run_python(code, **options):
    """The output of a program in a fresh interpreter, which must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def read_with_scipy(path):
    """A Matrix Market file, in whichever sparse type this version of SciPy prefers."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        return scipy.io.mmread(path)


def noisy(f, level):
    """f, which gives a value and a gradient, with noise in both that depends only on x."""

    def rough(x):
        rng = np.random.default_rng(np.array(x).view(np.uint32))
        value, gradient = f(x)
        return value + rng.normal(0, level), gradient + rng.normal(0, level, len(x))

    return rough
