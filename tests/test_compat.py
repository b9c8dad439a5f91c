import inspect

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import thalweg as tw
from problems import relative_residual, system

NAMES = [None, "CG", "BFGS", "L-BFGS-B", "Newton-CG"]
ROSENBROCK = {"fun": so.rosen, "x0": [-1.2, 1, 0.5], "jac": so.rosen_der}


def through_scipy(**options):
    return so.minimize(method=tw.compat.method, **options)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(tw.compat.minimize, so.minimize), (tw.compat.cg, scipy.sparse.linalg.cg)]
)
def test_the_signatures_are_scipys(ours, theirs):
    def outline(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert outline(ours) == outline(theirs)


@pytest.mark.parametrize("name", NAMES)
def test_each_method_gives_what_scipy_gives(name):
    ours, theirs = (
        f(method=name, tol=1e-10, **ROSENBROCK) for f in (tw.compat.minimize, so.minimize)
    )
    assert isinstance(ours, so.OptimizeResult)
    assert set(theirs) <= set(ours)
    assert (ours.success, ours.status) == (True, 0)
    assert_allclose(ours.x, 1, atol=1e-4)
    assert type(ours.get("hess_inv")) is type(theirs.get("hess_inv"))


@pytest.mark.parametrize("name", NAMES)
def test_limits_give_scipys_status(name):
    options = {"method": name, "options": {"maxiter": 3}, **ROSENBROCK}
    ours, theirs = tw.compat.minimize(**options), so.minimize(**options)
    assert (ours.success, ours.status, ours.nit) == (theirs.success, theirs.status, theirs.nit)


def test_the_inverse_hessian_is_near_the_truth():
    result = tw.compat.minimize(method="BFGS", **ROSENBROCK)
    assert_allclose(result.hess_inv, np.linalg.inv(so.rosen_hess(np.ones(3))), rtol=0.1)


@pytest.mark.parametrize("minimize", [tw.compat.minimize, through_scipy, so.minimize])
def test_both_callback_conventions(minimize):
    points, values = [], []

    def newer(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 4:
            raise StopIteration

    whole = minimize(callback=lambda x: points.append(x) or True, **ROSENBROCK)
    stopped = minimize(callback=newer, **ROSENBROCK)
    assert len(points) == whole.nit
    assert (stopped.status, stopped.success, stopped.fun) == (99, False, values[-1])
    assert values == [so.rosen(x) for x in points[:4]]


@pytest.mark.parametrize("minimize", [tw.compat.minimize, through_scipy])
def test_options_are_honoured_or_named(minimize, capsys):
    options = {"gtol": 1e-3, "maxcor": 3, "c2": 0.5, "disp": True, "return_all": True}
    result = minimize(options=options, **ROSENBROCK)
    assert 1e-9 < np.abs(result.jac).max() <= 1e-3
    assert len(result.allvecs) == result.nit + 1
    assert result.message in capsys.readouterr().out
    assert minimize(options={"maxfun": 5}, **ROSENBROCK).nfev == 5
    with pytest.warns(so.OptimizeWarning, match="xrtol, speed"):
        minimize(options={"xrtol": 1e-3, "speed": 5}, **ROSENBROCK)
    with pytest.raises(ValueError, match="constraints"):
        minimize(constraints={"type": "eq", "fun": np.sum}, **ROSENBROCK)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("jac", [None, "3-point", True])
def test_bounds_arguments_and_a_scalar_start(name, jac):
    def f(x, c):
        return ((x - c) ** 2, 2 * (x - c)) if jac is True else (x - c) ** 2

    result = tw.compat.minimize(f, 0, 5, name, jac, bounds=so.Bounds(-1, 2))
    assert_array_equal(result.x, [2], strict=False)
    assert result.success


def test_other_methods_are_refused():
    with pytest.raises(ValueError, match="method"):
        tw.compat.minimize(method="Nelder-Mead", **ROSENBROCK)


def test_basinhopping_finds_the_global_minimum():
    def f(x):
        return x @ x - 3 * np.cos(3 * x).sum(), 2 * x + 9 * np.sin(3 * x)

    np.random.seed(0)  # noqa: NPY002, as the name of its argument differs between versions
    local = {"method": tw.compat.method, "jac": True}
    assert so.basinhopping(
        f, [4.0, -2], 40, stepsize=2, minimizer_kwargs=local
    ).fun == pytest.approx(-6)


@pytest.mark.parametrize(
    "options", [{}, {"M": np.diag(np.linspace(1, 2, 30))}, {"x0": np.ones(30)}]
)
def test_cg_takes_scipys_iterates(options):
    A, b = system(30)
    ours, theirs = [], []
    x, info = tw.compat.cg(A, b[:, None], maxiter=5, callback=ours.append, **options)
    expected = scipy.sparse.linalg.cg(
        A, b[:, None], maxiter=5, callback=lambda x: theirs.append(x.copy()), **options
    )
    assert info == expected[1] == 5
    assert_allclose([x, *ours], [expected[0], *theirs], atol=1e-12)


def test_cg_reports_success_and_breakdown():
    A, b = system(30)
    x, info = tw.compat.cg(scipy.sparse.csr_array(A), b, "Mb")
    assert info == 0
    assert relative_residual(A, x, b) <= 1e-5
    assert tw.compat.cg(A - np.median(np.linalg.eigvalsh(A)) * np.eye(30), b)[1] < 0
    assert tw.compat.cg(A, b, maxiter=0)[1] > 0
