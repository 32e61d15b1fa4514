"""`jit=False`, on code that JAX cannot trace."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import splu, spsolve
from sklearn.mixture import GaussianMixture

import jaxrna
from benchmarks.problems.objectives import rosenbrock
from jaxrna import Status

START = np.array([1.3, 0.7, 0.8, 1.9, 1.2])


def test_scipys_rosenbrock_in_float64_and_in_the_same_evaluations():
    calls = []

    def fun(x):
        calls.append((type(x), x.dtype))
        value = rosen(x)
        x[:] = np.nan  # The array is its own.
        return value

    found = jaxrna.minimize(fun, START, jac=rosen_der, jit=False, rtol=1e-9)
    assert found.success
    assert_allclose(found.x, 1, rtol=1e-6)
    assert calls == [(np.ndarray, np.float64)] * found.num_evals
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert found.num_evals == jaxrna.minimize(rosenbrock, START, rtol=1e-9).num_evals


@pytest.mark.slow
def test_bounds_a_list_and_a_line_search():
    seen = []

    def both(x):
        seen.append(x)
        return rosen(x), rosen_der(x)

    found = jaxrna.minimize(both, [0, 0], jac=True, bounds=(None, 0.5), jit=False)
    assert found.success
    assert found.x[0] == np.max(seen) == 0.5
    assert_allclose(found.x[1], 0.25, rtol=1e-6)

    def bowl(x):
        seen.append(x)
        return np.cosh(x - 1).sum(), np.sinh(x - 1)

    seen.clear()
    found = jaxrna.minimize(
        bowl, START, jac=True, method=optax.lbfgs(), rtol=1e-3, jit=False
    )
    assert found.success
    assert found.num_evals == len(seen)
    assert_allclose(found.x, 1, atol=1e-2)


@pytest.mark.slow
def test_an_in_place_gauss_seidel_sweep():
    a = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (40, 40), "csr")
    b = np.sin(np.arange(40.0))

    def sweep(x):
        for i in range(len(x)):
            row = slice(a.indptr[i], a.indptr[i + 1])
            x[i] += (b[i] - a.data[row] @ x[a.indices[row]]) / 2
        return x

    x0 = np.zeros(40)
    found = jaxrna.fixed_point(sweep, x0, jit=False)
    assert found.success
    assert found.num_evals < 150  # The plain sweeps take over 2,000.
    assert_allclose(found.x, spsolve(a, b), atol=1e-5)
    assert not x0.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_em_reaches_the_same_likelihood_in_fewer_steps():
    rng = np.random.default_rng(0)
    data = np.r_[rng.normal(-1, 1, (300, 2)), rng.normal(0.5, 1, (200, 2))]

    def em_step(p):
        weights, means, precisions = p
        mixture = GaussianMixture(
            2,
            covariance_type="diag",
            max_iter=1,
            init_params="random_from_data",
            weights_init=weights / weights.sum(),
            means_init=means,
            precisions_init=precisions,
        ).fit(data)
        return (mixture.weights_, mixture.means_, mixture.precisions_), mixture.score(data)

    start = np.full(2, 0.5), np.array([[-0.5, 0.0], [0.0, 0.2]]), np.ones((2, 2))
    bounds = (1e-6, None, 1e-6), None
    found, plain = (
        jaxrna.fixed_point(
            em_step, start, method=m, bounds=bounds, has_aux=True, rtol=1e-6, jit=False
        )
        for m in (None, optax.sgd(1.0))
    )
    assert found.success
    assert plain.success
    assert found.aux >= plain.aux - 1e-9
    assert 3 * found.num_evals < plain.num_evals


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration(), TypeError("ours")])
def test_exceptions_come_through_unchanged(error):
    calls, args = [], error.args

    def fail(x):
        calls.append(x)
        if len(calls) == 3:
            raise error
        return np.cos(x)

    with pytest.raises(type(error)) as caught:
        jaxrna.fixed_point(fail, np.float32(1), jit=False)
    assert caught.value is error
    assert error.args == args
    assert calls[0].dtype == np.float32


@pytest.mark.slow
def test_jax_code_with_python_control_flow_needs_no_jac_and_keeps_its_start():
    def loss(x):
        return jnp.sum((x - 2) ** 2) if x[0] > 0 else jnp.sum((x - 2) ** 2 - x)

    x0 = jnp.zeros(300)
    assert_allclose(jaxrna.minimize(loss, x0, jit=False).x, 2, rtol=1e-5)
    assert not x0.any()


def test_a_callback_and_a_trace_in_numpy():
    seen = []

    def watch(now):
        seen.append(now.x)
        return now.num_steps == 2

    found = jaxrna.fixed_point(
        np.cos, 1.0, jit=False, callback=watch, trace=lambda now: np.sin(now.x), max_steps=3
    )
    assert found.status == Status.STOPPED
    assert_allclose(found.recorded, [*np.sin(seen), np.nan])


def _overwrite(x):
    x[0] = 1
    return x


@pytest.mark.parametrize(
    "fun",
    [np.cos, _overwrite, lambda x: scipy.sparse.eye(5) @ x, lambda x: x if x[0] else -x],
    ids=["numpy", "in place", "sparse", "control flow"],
)
def test_untraceable_code_is_told_of_the_flag(fun):
    with pytest.raises(Exception, match="jit=False"):
        jaxrna.fixed_point(fun, START)


def test_other_mistakes():
    with pytest.raises(TypeError, match="jit=False"):
        jaxrna.minimize(rosen, START)
    with pytest.raises(TypeError, match="jac="):
        jaxrna.minimize(rosen, START, jit=False)
    with pytest.raises(TypeError, match="cannot be under jit"):
        jax.jit(lambda: jaxrna.fixed_point(np.cos, 1.0, jit=False))()
    with pytest.raises(ValueError, match="shape of x0"):
        jaxrna.minimize(rosen, START, jac=lambda x: x[1:], jit=False)
    with pytest.raises(TypeError, match="only numbers"):
        jaxrna.fixed_point(lambda x: (x, "a"), START, has_aux=True, jit=False)
    with pytest.raises(TypeError, match="real scalar"):
        jaxrna.minimize(np.cos, START, jac=np.sin, jit=False)
    with pytest.raises(TypeError, match="is complex"):
        jaxrna.fixed_point(lambda x: 1j * x, START, jit=False)
    with pytest.raises(ValueError, match="structure of x0"):
        jaxrna.fixed_point(lambda x: x["a"], {"a": START}, jit=False)
    with pytest.raises(ValueError, match="limit is 1 GiB"):
        jaxrna.fixed_point(np.cos, START, trace=lambda _: np.zeros(10**5), jit=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda a: jaxrna.fixed_point(lambda x: a * np.cos(x), 1.0, jit=False),
        lambda a: jaxrna.fixed_point(lambda x: np.cos(a * x), 1.0, jit=False),
        lambda a: jaxrna.minimize(lambda x, a: (x - a) ** 2, 0.0, args=(a,), jit=False),
    ],
    ids=["a traced output", "NumPy on a tracer", "in args"],
)
def test_under_grad_the_error_is_ours(solve):
    with pytest.raises(TypeError, match="cannot be under jit, vmap or grad"):
        jax.grad(lambda a: solve(a).x)(0.5)


@pytest.mark.slow
def test_outputs_may_change_their_dtypes():
    def step(x):
        return np.cos(x), max(0, 0.9 - x[0])

    found = jaxrna.fixed_point(
        step, START, has_aux=True, jit=False, trace=lambda now: now.aux
    )
    assert found.success
    assert found.aux == 0.9 - found.x[0] == found.recorded[found.num_steps]
    assert found.recorded[0] == 0

    late = lambda x: (np.cos(x), None if x[0] == START[0] else x)  # noqa: E731
    found = jaxrna.fixed_point(late, START, has_aux=True, jit=False)
    assert_array_equal(found.aux, found.x)

    values = []

    def barrier(x):
        values.append(np.float32(np.sum(20 * x - np.log(x))) if x.min() > 0 else np.inf)
        return values[-1]

    found = jaxrna.minimize(barrier, START / 4, jac=lambda x: 20 - 1 / x, jit=False)
    assert np.inf in values
    assert found.success
    assert_allclose(found.x, 0.05, rtol=1e-3)


@pytest.mark.slow
def test_after_a_failure_the_aux_is_that_of_the_best_point():
    seen = []

    def step(x):
        seen.append(x.copy())
        return (np.cos(x) if len(seen) < 4 else x + 1e3), x

    found = jaxrna.fixed_point(step, START, has_aux=True, max_steps=7, jit=False)
    assert_array_equal(found.x, seen[2])
    assert_array_equal(found.aux, seen[2])


@pytest.mark.slow
def test_lists_and_a_value_of_shape_one_as_in_scipy():
    def fun(x):
        return np.array([(x - START) @ (x - START)])

    for x0 in np.zeros(5), [0, 0, 0, 0, 0.0]:
        found = jaxrna.minimize(fun, x0, jac=lambda x: list(2 * (x - START)), jit=False)
        assert type(found.x) is type(x0)
        assert_allclose(found.x, START, rtol=1e-6)


@pytest.mark.slow
def test_preconditioners_from_scipy():
    a = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (5, 5), "csc")
    for inverse in splu(a).solve, scipy.sparse.linalg.inv(a):
        found = jaxrna.minimize(
            lambda x: (x @ a @ x / 2 - START @ x, a @ x - START),
            np.zeros(5),
            jac=True,
            preconditioner=inverse,
            rtol=1e-4,
            jit=False,
        )
        assert found.success
        assert found.num_evals <= 5  # Without it, 8.
        assert_allclose(found.x, spsolve(a, START), rtol=1e-3)


@pytest.mark.slow
def test_jax_code_runs_in_the_precision_that_its_author_chose():
    def target():
        return jax.random.normal(jax.random.key(0), (5,))

    def loss(x):
        return jnp.sum((x - target()) ** 2)

    x64 = []
    watch = lambda _: x64.append(jax.config.jax_enable_x64)  # noqa: E731
    for jac in None, jax.grad(loss), lambda x: 2 * (x - np.array(target())):
        found = jaxrna.minimize(loss, START, jac=jac, callback=watch, jit=False)
        assert found.success
        assert found.x.dtype == np.float64
        assert_allclose(found.x, target(), rtol=1e-3)
    assert not any(x64)


@pytest.mark.slow
def test_a_bound_that_float32_cannot_hold_is_kept():
    seen = []

    def step(x):
        seen.append(x.copy())
        return jnp.cos(x)

    assert jaxrna.fixed_point(step, START, bounds=(None, 0.1), jit=False).success
    assert np.max(seen) == 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"trace": True}, {"callback": lambda _: None}, {"jit": False}],
    ids=["trace", "callback", "jit=False"],
)
def test_jaxs_search_for_nans_finds_none_of_ours(options):
    with jax.debug_nans(True), jax.debug_infs(True):
        found = jaxrna.fixed_point(jnp.cos, np.float32(1), method=optax.sgd(1.0), **options)
    assert found.success


@pytest.mark.slow
def test_jaxs_search_for_nans_still_finds_the_users():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxrna.fixed_point(lambda x: jnp.log(np.cos(x) - 0.3), np.float32(1), jit=False)
