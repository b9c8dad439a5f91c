"""A pytest plugin that runs the installed SciPy's own tests on thalweg.compat.

See .ci/scipy-suite.
Only the tests that reach Thalweg count. Only those in expected_failures.txt may fail.
"""

import fnmatch
import functools
from pathlib import Path

import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.sparse.linalg._isolve.iterative

import thalweg as tw

METHODS = ("cg", "bfgs", "l-bfgs-b", "newton-cg")
calls = []


def _expected_failures():
    """Patterns of test names, each under the reason that it fails."""
    reason = ""
    for line in Path(__file__).with_name("expected_failures.txt").read_text("utf-8").splitlines():
        if line.startswith("#"):
            reason = line.lstrip("# ")
        elif line:
            yield line.replace("[", "[[]"), reason


def pytest_configure():
    theirs = scipy.optimize.minimize

    @functools.wraps(theirs)
    def minimize(*args, **options):
        method = args[3] if len(args) > 3 else options.get("method")
        constraints = args[8] if len(args) > 8 else options.get("constraints")
        is_ours = method is None or (isinstance(method, str) and method.lower() in METHODS)
        if not is_ours or constraints:
            return theirs(*args, **options)
        calls.append(method)
        return tw.compat.minimize(*args, **options)

    @functools.wraps(scipy.sparse.linalg.cg)
    def cg(*args, **options):
        calls.append("cg")
        return tw.compat.cg(*args, **options)

    def counted(ours):
        @functools.wraps(ours)
        def fit(*args, **options):
            calls.append(ours.__name__)
            return ours(*args, **options)

        return fit

    scipy.optimize.least_squares = counted(tw.compat.least_squares)
    scipy.optimize.curve_fit = counted(tw.compat.curve_fit)
    scipy.optimize.minimize = minimize
    scipy.sparse.linalg.cg = scipy.sparse.linalg._isolve.iterative.cg = cg
    scipy.sparse.linalg._isolve.cg = cg


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "setup":
        calls.clear()
    if call.when != "call" or report.skipped:
        return report
    name = item.nodeid.partition("::")[2]
    reasons = [why for pattern, why in _expected_failures() if fnmatch.fnmatchcase(name, pattern)]
    if not calls:
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, "does not reach Thalweg")
    elif reasons and report.failed:
        report.outcome, report.wasxfail = "skipped", reasons[0]
    return report
