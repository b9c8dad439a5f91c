"""Judges what `solve` says of seeded systems, whose solutions are known from extended precision.

python bench/truth_systems.py [count] lists each run that is not sound.
"""

import collections
import concurrent.futures
import re
import sys

import numpy as np
import scipy.linalg
import scipy.sparse
import threadpoolctl
from scipy.sparse.linalg import aslinearoperator

import thalweg as tw
from harness import print_heading, print_row
from truth_problems import pick

SYSTEMS = 2400
NAMED = "jacobi", "ichol", "lowrank", "cholesky", "amg"
FAULTS = "false success", "false failure", "false diagnosis", "low estimate", "slow auto"


def grid_edges(m):
    step, same = scipy.sparse.csr_array(np.diff(np.eye(m), axis=0)), scipy.sparse.eye_array(m)
    return scipy.sparse.vstack(
        [scipy.sparse.kron(same, step), scipy.sparse.kron(step, same)]
    ).tocsr()


def _laplacian(edges, weights):
    return (edges.T @ scipy.sparse.diags_array(weights) @ edges).toarray()


def _blobs(rng, m):
    """A label for each cell of an m × m image."""
    cells = np.indices((m, m)).reshape(2, -1).T
    return np.linalg.norm(
        cells[:, None] - rng.uniform(0, m, (rng.integers(2, 25), 2)), axis=2
    ).argmin(1)


def image(rng, m, contrast):
    """Regions behind sharp edges."""
    edges = grid_edges(m)
    is_edge = edges @ _blobs(rng, m) != 0
    return _laplacian(edges, np.where(is_edge, contrast ** -rng.uniform(0.7, 1, len(is_edge)), 1))


def landscape(rng, m, contrast):
    edges = grid_edges(m)
    return _laplacian(edges, 2 / (abs(edges) @ contrast ** rng.choice([0, 0.2, 1], m * m)))


def network(rng, m, contrast):
    n = m * m
    ends = np.r_[
        np.c_[np.arange(1, n), rng.integers(np.arange(1, n))], rng.integers(n, size=(n // 2, 2))
    ]
    edges = scipy.sparse.csr_array(np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]])
    return _laplacian(edges, contrast ** -rng.random(len(ends)))


def elements(rng, m, contrast):
    """Quadratic elements on a bar of several materials."""
    count = m * m // 4
    stiffness, A = contrast ** -rng.random(8), np.zeros((2 * count + 1,) * 2)
    for k in range(count):
        A[2 * k : 2 * k + 3, 2 * k : 2 * k + 3] += stiffness[8 * k // count] * np.array(
            [[7, -8, 1], [-8, 16, -8], [1, -8, 7]]
        )
    return A


def kernel(rng, m, contrast):
    points = rng.random((m * m, 2))
    squares = ((points[:, None] - points) ** 2).sum(2)
    return (
        np.exp(-squares / rng.uniform(0.05, 0.5) ** 2)
        + (rng.random() < 0.8) * np.eye(m * m) / contrast
    )


class System:
    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        family = pick(rng, {image: 3, landscape: 2, network: 2, elements: 2, kernel: 1})
        self.family, self.contrast = family.__name__, 10 ** rng.uniform(0, 12)
        A = family(rng, int(rng.integers(3, 24)), self.contrast)
        kinds = {"grounded": 6, "penalty": 2, "in range": 2, "out of range": 1, "indefinite": 1}
        self.kind = "plain" if family is kernel else pick(rng, kinds)
        self.A, self.b = self._pose(rng, A)
        self.form = pick(rng, {"sparse": 6, "dense": 2, "operator": 1, "float32": 1})
        if self.form == "float32":
            self.A = self.A.astype(np.float32).astype(float)
        self.rtol = 1e-5 if self.form == "float32" else 1e-8
        self.precondition = pick(rng, {"auto": 5} | dict.fromkeys(NAMED, self.form != "operator"))

    def _pose(self, rng, A):
        n = len(A)
        b = rng.standard_normal(n) if rng.random() < 0.3 else np.zeros(n)
        if self.kind in ("grounded", "penalty", "indefinite"):
            marked = rng.choice(n, 2, replace=False)
            ties = A.diagonal()[marked] * (
                10 ** rng.uniform(6, 12) if self.kind == "penalty" else 1
            )
            A[marked, marked] += ties
            b[marked] += ties * [1, 0.3]
        elif self.kind == "plain":
            b = b if b.any() else A @ rng.standard_normal(n)
        else:
            b[rng.choice(n, 2, replace=False)] += [1, -1]
            b += (self.kind == "out of range") * 1e-3 - b.mean()
        if self.kind == "indefinite":  # a constraint, with its multiplier
            row = np.eye(n)[0] + np.eye(n)[-1]
            A, b = np.block([[A, row[:, None]], [row, 0]]), np.r_[b * rng.integers(2), 1]
        return A, b

    def __str__(self):
        return (
            f"{self.seed}: {self.family}, n={len(self.b)}, {self.contrast:.0e},"
            f" {self.kind}, {self.form}, {self.precondition}"
        )

    def solve(self, precondition, rtol=None, maxiter=None):
        A = self.A if self.form == "dense" else scipy.sparse.csr_array(self.A)
        A = aslinearoperator(A) if self.form == "operator" else A
        A = A.astype(np.float32) if self.form == "float32" else A
        if self.family == "kernel" and (precondition != "auto" or self.form == "operator"):
            maxiter = maxiter or 1000  # a weak preconditioner would take minutes to fail
        return tw.solve(
            A, self.b, precondition=precondition, rtol=rtol or self.rtol, maxiter=maxiter
        )

    def solution(self):
        """By refinement in long double. None unless a direct solve is right to 1e-6."""
        if "range" in self.kind or self.kind == "indefinite":
            return None
        try:
            factor = scipy.linalg.cho_factor(self.A)
        except scipy.linalg.LinAlgError:
            return None
        x = (direct := scipy.linalg.cho_solve(factor, self.b)).astype(np.longdouble)
        for _ in range(4):
            x += scipy.linalg.cho_solve(factor, (self.b - self.A @ x).astype(float))
        return x.astype(float) if abs(direct - x).max() <= 1e-6 * abs(x).max() else None

    def is_diagnosis_true(self, result):
        scales = np.where(self.A.diagonal() > 0, self.A.diagonal(), 1) ** -0.5
        least = scipy.linalg.eigvalsh(scales * self.A * scales[:, None], subset_by_index=[0, 0])[0]
        if "not in its range" in result.message:
            return self.kind != "in range" or self.form == "float32" or self.contrast > 1e11
        if "singular" in result.message:
            return abs(least) < (1e-6 if self.form in ("float32", "operator") else 1e-11)
        if offer := re.search(r"rtol=([-+.e\d]*\d)", result.message):
            return self.solve(self.precondition, float(offer[1])).success
        return "A is not positive" not in result.message or least < 0

    def faults(self):
        result, truth, found = self.solve(self.precondition), self.solution(), []
        if truth is not None and result.success:
            error = result.x - truth
            if abs(error).max() > 0.01 * abs(truth).max():
                found.append("false success")
            rounding = 1e-14 * np.sqrt(self.A.diagonal() @ truth**2)
            if np.sqrt(abs(error @ self.A @ error)) > 10 * result.error_estimate + rounding:
                found.append("low estimate")
        elif truth is not None and self.precondition == "auto" and self.form != "operator":
            floor = 1e-15 * np.linalg.norm(abs(self.A) @ abs(truth))
            found += ["false failure"] * bool(floor < self.rtol * np.linalg.norm(self.b))
        if not result.success and not self.is_diagnosis_true(result):
            found.append("false diagnosis")
        few = (result.nfev - 201) // 5  # the products with which a rival makes "auto" slow
        if self.precondition == "auto" and self.form != "operator" and few > 0:
            runs = [self.solve(name, maxiter=few) for name in NAMED]
            found += ["slow auto"] * any(
                run.nit < few and run.nfev <= few and run.success >= result.success for run in runs
            )
        return found, result


def _judge(seed):
    with threadpoolctl.threadpool_limits(1):
        system = System(seed)
        found, result = system.faults()
        return (
            system.form,
            found,
            f"{system} | {result.precondition} {result.nfev} | {result.message}",
        )


def report_system_truth(count=SYSTEMS):
    with concurrent.futures.ProcessPoolExecutor() as pool:
        runs = list(pool.map(_judge, range(count), chunksize=10))
    print_heading("What solve says", "A", "count", *FAULTS)
    for form in "sparse", "dense", "float32", "operator":
        own = [found for each, found, _ in runs if each == form]
        counts = collections.Counter(fault for found in own for fault in found)
        print_row(form, len(own), *(counts[fault] for fault in FAULTS))
    return runs


REPORTS = {"truth-systems": report_system_truth}

if __name__ == "__main__":
    for _, faults, text in report_system_truth(*map(int, sys.argv[1:])):
        if faults:
            print(", ".join(faults), text, sep=" | ")
