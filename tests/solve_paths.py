"""Every form of matrix, and every way to solve with it."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import thalweg as tw

BUILT_IN = ["auto", None, "jacobi", "ichol", "lowrank", "cholesky", "amg"]

FORMS = {
    "dense": np.array,
    "float32": np.float32,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "operator": scipy.sparse.linalg.aslinearoperator,
    "function": lambda A: A.__matmul__,
}


def _path(form, **options):
    def solve(A, b, **more):
        with np.errstate(all="ignore"):
            return tw.solve(FORMS[form](np.array(A, float)), b, **options, **more)

    solve.has_entries = form not in ("operator", "function")
    return pytest.param(solve, id="-".join([form, *map(str, options.values())]))


PATHS = [_path(form) for form in FORMS]
PATHS += [_path(form, precondition=kind) for form in ("dense", "csr") for kind in BUILT_IN[1:]]
PATHS += [_path("dense", precondition=kind, precision="mixed") for kind in BUILT_IN]


def laplacian(side, dimensions=2):
    A = line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        A = scipy.sparse.kronsum(A, line)
    return scipy.sparse.csr_array(A)


def random_sparse(n, seed, density=0.1):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((n, n)) * (rng.random((n, n)) < density / 2)
    return scipy.sparse.csr_array(B @ B.T + 0.1 * np.eye(n)), rng.standard_normal(n)


def graph_laplacian(A):
    """Of the graph whose weights are the sizes of A's entries."""
    weights = abs(scipy.sparse.csr_array(A))
    weights = weights - scipy.sparse.diags_array(weights.diagonal())
    return scipy.sparse.csr_array(scipy.sparse.diags_array(weights.sum(axis=1)) - weights)
