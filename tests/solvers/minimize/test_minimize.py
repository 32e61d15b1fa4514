"""`minimize` on the benchmark's problems, and with other methods."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import objectives
from jaxrna import Status
from tests.helpers import Counted

PROBLEMS = {**objectives.CONVEX, **objectives.NONCONVEX}
# Evaluations by optax.lbfgs 0.2.9, and how many times fewer we need at the least.
BUDGETS = {
    "madelon": (1769, 23),
    "madelon-std": (147, 1),
    "sonar-1e4": (276, 2.6),
    "sonar-1e6": (1734, 7.5),
    "cancer": (1259, 10),
    "digits": (297, 1.6),
    "quadratic": (825, 2.1),
    "rosenbrock-2": (46, 1 / 1.5),
    "rosenbrock-20": (155, 0.85),
    "mlp": (871, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_evaluations_in_float64(name, x64):
    p = PROBLEMS[name]().on_device()
    found = jaxrna.minimize(p.fun, p.x0, args=p.args, rtol=p.rtol)
    lbfgs, gain = BUDGETS[name]
    assert found.success
    assert found.num_evals <= lbfgs / gain
    norms = [optax.tree.norm(jax.grad(p.fun)(x, *p.args)) for x in (found.x, p.x0)]
    assert norms[0] <= 1.001 * p.rtol * norms[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_success_in_float32(name):
    p = PROBLEMS[name]().on_device()
    assert jaxrna.minimize(p.fun, p.x0, args=p.args).success


def test_the_minimiser_is_scipys(x64):
    p = objectives.squared_hinge()
    both = jax.jit(jax.value_and_grad(p.fun))
    expected = scipy.optimize.minimize(both, p.x0, p.args, "BFGS", jac=True, tol=1e-10)
    found = jaxrna.minimize(p.fun, p.x0, args=p.args)
    assert_allclose(found.x, expected.x, atol=1e-4)
    assert_allclose(found.value, expected.fun, rtol=1e-10)


def bowl(x):
    return jnp.sum(jnp.array([1.0, 2.0, 4.0]) * jnp.logaddexp(x - 1, 1 - x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jaxrna.rna(),
        optax.adam(0.1),
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
        jaxrna.accelerate(optax.lbfgs()),
        jaxrna.adaptive_nesterov(4.0, 0.4),
        optax.polyak_sgd(1.0, f_min=7 * np.log(2) - 1e-5),
    ],
    ids=["rna", "adam", "lbfgs", "backtracking", "nested", "adaptive", "polyak"],
)
def test_any_method_works_and_counts_its_real_calls(method):
    counted = Counted(bowl)
    found = jaxrna.minimize(counted, jnp.zeros(3), method=method, rtol=1e-2)
    assert found.success
    assert_allclose(found.x, 1, atol=0.05)
    assert found.num_evals == counted.calls


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, optax.lbfgs()], ids=["rna", "lbfgs"])
def test_complex_unknowns_and_aux(method):
    def loss(z):
        return jnp.sum(jnp.arange(1, 3) * abs(z - (1 + 2j)) ** 2), {"twice": 2 * z}

    found = jaxrna.minimize(loss, jnp.zeros(2, complex), method=method, has_aux=True)
    assert_allclose(found.x, 1 + 2j, atol=1e-3)
    assert_allclose(found.aux["twice"], 2 * found.x)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.01, 50.0])
def test_nan_trials_are_rejected(start):
    found = jaxrna.minimize(lambda x: x - jnp.log(x), start, rtol=0.0, atol=1e-5)
    assert found.success
    assert_allclose(found.x, 1, atol=1e-4)


@pytest.mark.slow
def test_the_scale_of_the_objective_does_not_matter():
    for scale in (1e-30, 1e-20, 1.0, 1e20, 1e30):
        found = jaxrna.minimize(scaled_bowl, jnp.zeros(3), args=(scale,))
        assert found.success
        assert_allclose(found.x, 1, atol=1e-3)


@pytest.mark.slow
def test_a_gradient_that_falls_by_thirty_orders_at_once_is_still_measured():
    def cliff(x):
        return jnp.where(x > 1, 1e30 * x, (x - 0.25) ** 2)

    method = optax.chain(optax.clip(1.0), optax.sgd(0.5))
    found = jaxrna.minimize(cliff, 1.4, method=method, rtol=0.0, atol=1e-3)
    assert found.success
    assert_allclose(found.x, 0.25, atol=1e-3)


@pytest.mark.slow
def test_a_gradient_that_rises_by_thirty_orders_at_once_is_still_measured():
    def well(x):  # The first trial lands on the plateau, and the second on the slope.
        return -jnp.exp(-80 * (x - 0.07) ** 2)

    found = jaxrna.minimize(well, 0.0)
    assert found.success
    assert_allclose(found.x, 0.07, atol=1e-4)


def scaled_bowl(x, scale):
    return scale * bowl(x)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [lambda x: -x, lambda x: -jnp.exp(x), lambda x: -x * x])
def test_an_unbounded_objective_fails_at_a_finite_point(loss):
    found = jaxrna.minimize(loss, 1.0)
    assert not found.success
    assert np.isfinite([found.x, found.value]).all()
    assert found.num_evals < 1000


@pytest.mark.slow
def test_a_flat_spot_above_the_start_is_no_success():
    well = lambda x: -jnp.exp(-x * x)  # noqa: E731
    found = jaxrna.minimize(well, 0.5, method=optax.sgd(100.0))
    assert not found.success
    assert found.x == 0.5


def test_a_failure_returns_the_lowest_point():
    found = jaxrna.minimize(
        objectives.rosenbrock, np.array([-1.2, 1]), max_steps=9, trace=True
    )
    assert found.status == Status.MAX_STEPS
    assert_allclose(found.value, np.nanmin(found.trace.value), rtol=1e-6)
    assert_allclose(objectives.rosenbrock(found.x), found.value, rtol=1e-5)


@pytest.mark.parametrize("method", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_old_values_of_aux_are_freed_without_jit(method):
    alive, counts, curvatures = weakref.WeakSet(), [], np.logspace(0, 3, 8)

    @jax.tree_util.register_pytree_node_class
    class Aux:
        def __init__(self, x):
            self.x = x
            alive.add(self)

        def tree_flatten(self):
            return (self.x,), None

        @classmethod
        def tree_unflatten(cls, _, leaves):
            return cls(*leaves)

    def fun(x):
        counts.append(len(alive))
        return (curvatures @ x**2 / 2, Aux(x)), curvatures * x

    found = jaxrna.minimize(
        fun, np.ones(8), jac=True, has_aux=True, method=method, max_steps=15, jit=False
    )
    assert len(counts) > 15 and max(counts) < 10
    assert_allclose(found.aux.x, found.x)
