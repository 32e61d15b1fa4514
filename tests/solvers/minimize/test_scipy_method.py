"""`scipy_method`, as SciPy and its callers use it. Two unknowns, to compile little."""

import jax.numpy as jnp
import jaxopt
import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der
from statsmodels.discrete.discrete_model import Logit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jaxrna

START = np.array([-1.2, 1.0])


def minimize(fun=rosen, x0=START, **kwargs):
    return optimize.minimize(fun, x0, method=jaxrna.scipy_method, **kwargs)


def recording(function, points):
    return lambda x, *args: (points.append(x.copy()), function(x, *args))[1]


def test_the_result_is_complete_and_its_counts_are_true():
    values, gradients = [], []
    found = minimize(
        recording(lambda x, a: np.array([rosen(x - a)]), values),
        args=2.0,
        jac=recording(lambda x, a: list(rosen_der(x - a)), gradients),
    )
    assert isinstance(found, optimize.OptimizeResult)
    assert (found.success, found.status) == (True, 0)
    assert_allclose(found.x, 3, rtol=1e-6)
    assert found.fun == rosen(found.x - 2)
    assert_array_equal(found.jac, rosen_der(found.x - 2))
    assert (found.nfev, found.njev) == (len(values), len(gradients))
    assert found.nit == found.njev - 1


def test_with_jac_true_a_point_costs_one_call():
    calls = []
    found = minimize(recording(lambda x: (rosen(x), rosen_der(x)), calls), [0, 0], jac=True)
    assert_allclose(found.x, 1, rtol=1e-6)
    assert len(calls) <= found.nfev


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "answer"),
    [
        (rosen, 1),
        (lambda x: 1e-9 * rosen(x), 1),
        (lambda x: 1e3 + rosen(x), 1),
        (lambda x: rosen(x / 1e6), 1e6),
        (lambda x: (x[0] + x[1] - 2) ** 2 + 1e-9 * (x[0] - x[1]) ** 2, 1),
        (lambda x: np.sum((x - 1) ** 2) if x[0] > -1.2 - 1e-9 else np.inf, 1),
    ],
    ids=["plain", "small values", "offset", "large unknowns", "valley", "edge of domain"],
)
def test_differences_reach_the_answer_and_stop_there(fun, answer):
    calls = []
    found = minimize(recording(fun, calls))
    assert found.success
    assert_allclose(found.x, answer, rtol=1e-5)
    assert found.nfev == len(calls) < 800


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e10 + rosen(x),
        lambda x: 1e20 + rosen(x),
        lambda x: rosen(1e3 * x),
        lambda x: rosen(1e6 * x),
    ],
    ids=["offset", "huge offset", "small unknowns", "tiny unknowns"],
)
def test_differences_that_miss_the_minimum_give_no_success(fun):
    assert not minimize(fun, np.zeros(2), options={"maxiter": 300}).success


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    ("bounds", "upper"),
    [
        ([(None, 0.5), (0, None)], [0.5, np.inf]),
        (np.array([[0.5, 0.5], [0, 2]]), [0.5, 2]),
        (Bounds(0, 0.5), 0.5),
    ],
    ids=["pairs", "one held", "Bounds"],
)
def test_bounds_hold_at_every_call(bounds, upper, jac):
    calls = []
    found = minimize(recording(rosen, calls), jac=jac, bounds=bounds)
    assert found.success
    assert_allclose(found.x, [0.5, 0.25], rtol=1e-6)
    assert (np.array(calls) <= upper).all()
    assert np.array(calls)[:, 1].min() >= 0


def test_both_forms_of_callback():
    points, results = [], []

    def stop(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 5:
            raise StopIteration

    found = minimize(jac=rosen_der, callback=lambda x: points.append(x) or True)
    assert found.success
    assert len(points) == found.nit
    assert (np.diff([rosen(x) for x in points]) <= 0).all()

    found = minimize(jac=rosen_der, callback=stop)
    assert (found.success, found.status, found.nit) == (False, 99, 5)
    assert_array_equal([r.x for r in results], points[:5])
    assert found.fun == results[-1].fun == rosen(points[4])


def test_tol_maxiter_and_disp(capsys):
    loose, tight = (minimize(jac=rosen_der, tol=tol) for tol in (1e-2, 1e-11))
    assert np.linalg.norm(tight.jac) <= 1e-11 < np.linalg.norm(loose.jac) <= 1e-2
    assert minimize(tol=1e-14).success  # Differences cannot reach it.
    assert not capsys.readouterr().out
    found = minimize(jac=rosen_der, options={"maxiter": 3, "disp": True})
    assert (found.success, found.status, found.nit) == (False, 1, 3)
    assert found.message in capsys.readouterr().out
    assert minimize(lambda x: np.nan).status == 3


def test_mistakes_are_named():
    linear = optimize.LinearConstraint(np.eye(2), 0)
    for constraints in linear, [linear], {"type": "eq", "fun": sum}:
        with pytest.raises(ValueError, match="no constraints"):
            minimize(constraints=constraints)
    with pytest.warns(OptimizeWarning, match="hess, maxcor"):
        minimize(hess=optimize.rosen_hess, options={"maxcor": 5, "maxiter": 0})
    with pytest.raises(ValueError, match="bounds has 3"):
        minimize(bounds=[(0, 1)] * 3)
    with pytest.raises(ValueError, match="a pair for each"):
        minimize(bounds=(0, 1))
    with pytest.raises(ValueError, match="one number"):
        minimize(np.square)
    with pytest.raises(ValueError, match="maxiter"):
        minimize(options={"maxiter": -1})


def wells(x):
    return np.sum((x - 1) ** 2 / 4 - np.cos(4 * (x - 1)))


@pytest.mark.slow
def test_among_many_wells_it_ends_at_the_bottom_of_one():
    for x0 in np.random.default_rng(0).uniform(-3, 4, (60, 2)):
        found = minimize(wells, x0)
        assert found.success
        assert_allclose((found.x - 1) / 2 + 4 * np.sin(4 * (found.x - 1)), 0, atol=1e-5)


def test_basinhopping_finds_the_deepest_well():
    assert minimize(wells).fun > -1.9
    local = {"method": jaxrna.scipy_method}
    found = optimize.basinhopping(
        wells, START, 50, stepsize=1.5, minimizer_kwargs=local, rng=0
    )
    assert found.minimization_failures == 0
    assert_allclose(found.x, 1, rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_inside_jaxopts_wrapper():
    solver = jaxopt.ScipyBoundedMinimize(
        fun=lambda p: jnp.cosh(p["a"] - 1) + jnp.cosh(p["b"] - 3),
        method=jaxrna.scipy_method,
    )
    zeros, twos = ({"a": jnp.array(v), "b": jnp.array(v)} for v in (0.0, 2.0))
    params, state = solver.run(zeros, bounds=(zeros, twos))
    assert state.success
    assert_allclose([params["a"], params["b"]], [1, 2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [object, ">f8", ">f4", ">i4", np.longdouble])
def test_a_start_and_a_gradient_of_any_real_dtype(dtype):
    def jac(x):
        return rosen_der(x).astype(float if dtype == ">i4" else dtype)

    found = minimize(x0=np.array([-1, 2]).astype(dtype), jac=jac)
    assert found.success
    assert_allclose(found.x, 1, rtol=1e-2 if dtype == ">f4" else 1e-5)


def logit():
    """Correlated columns on several scales, and coefficients of both signs."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 12)).cumsum(1)
    chances = 1 / (1 + np.exp(-columns @ np.resize([0.5, -0.5], 12)))
    return Logit(rng.random(500) < chances, columns * np.logspace(-1, 1, 12))


def test_statsmodels_needs_more_steps_than_its_default_and_drops_bounds():
    options = {"method": "minimize", "min_method": jaxrna.scipy_method, "disp": False}
    with pytest.warns(OptimizeWarning, match="ignores hess"):
        with pytest.warns(ConvergenceWarning):
            logit().fit(**options)
        found = logit().fit(maxiter=1000, bounds=[(0, None)] * 12, **options)
    assert found.mle_retvals["converged"]
    assert_allclose(found.params, logit().fit(disp=False).params, rtol=1e-4)
    assert found.params.min() < -0.1


def test_statsmodels_keeps_the_bounds_that_the_method_holds():
    def nonnegative(fun, x0, *, bounds, hess, **options):
        return jaxrna.scipy_method(fun, x0, bounds=[(0, None)] * len(x0), **options)

    options = {"method": "minimize", "maxiter": 1000, "disp": False}
    found = logit().fit(min_method=nonnegative, **options)
    slopes = found.model.score(found.params)
    assert found.mle_retvals["converged"] and found.params.min() == 0
    assert_allclose(np.where(found.params > 0, slopes, slopes.clip(0)), 0, atol=1e-3)


def test_lmfit_takes_it_only_in_scalar_minimize():
    def residual(p):
        return np.array([p["a"] - 2, p["b"] + 1, p["a"] - 2])

    params = lmfit.create_params(a=1.0, b={"value": 1.0, "min": 0.0})
    found = lmfit.Minimizer(residual, params).scalar_minimize(method=jaxrna.scipy_method)
    assert found.success
    assert_allclose([found.params[name].value for name in "ab"], [2, 0], atol=1e-5)
    with pytest.raises(AttributeError, match="lower"):
        lmfit.minimize(residual, params, method=jaxrna.scipy_method)


def test_shgo_takes_only_names():
    with pytest.raises(AttributeError, match="lower"):
        optimize.shgo(rosen, [(0, 2)] * 2, minimizer_kwargs={"method": jaxrna.scipy_method})
