"""`root` on a few unknowns: Newton's method first, and Anderson's if that fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import Status
from tests.helpers import second_differences, slow_except

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_the_order_and_the_signs_of_the_equations_do_not_matter(bits):
    rng, a = np.random.default_rng(0), second_differences(60) + np.eye(60)
    right = rng.normal(size=60)
    rows = [a[rng.permutation(60)], rng.choice([-1, 1], (60, 1)) * a]
    rows.append(10 ** rng.uniform(-9, 9, (60, 1)) * rows[0])
    with jax.enable_x64(bits == 64):
        found = jax.vmap(lambda a, b: jaxrna.root(lambda x: a @ x - b, 0 * right))(
            np.stack(rows), np.stack(rows) @ right
        )
        assert found.success.all() and found.num_steps.max() < 10
        assert_allclose(found.x, np.tile(right, (3, 1)), atol=1e-4)


def cubes(x):
    return x**3 - jnp.array([1.0, 8.0]), x.sum()


STARTS = np.float32([[3, 3], [0, 0], [0, 5]])  # The Jacobian is singular at the last two.


def test_anderson_takes_over_with_one_count_and_one_trace():
    def solve(x0, max_steps=300):
        options = {"has_aux": True, "max_steps": max_steps, "trace": lambda now: now.x}
        return jaxrna.root(cubes, x0, **options)

    batch = jax.vmap(solve)(STARTS)
    assert batch.success.all() and (batch.aux == batch.x.sum(1)).all()
    assert_allclose(batch.x, [[1, 2]] * 3, rtol=1e-3)
    assert (np.isfinite(batch.trace.residual_norm).sum(1) == batch.num_steps + 1).all()
    assert (batch.recorded[1:, 1] == STARTS[1:]).all()  # The start, once more.
    assert (batch.recorded[0, 1] != STARTS[0]).all()
    assert solve(STARTS[0]).num_evals == batch.num_evals[0]


@pytest.mark.slow
def test_both_methods_share_max_steps():
    found = jax.vmap(lambda k: jaxrna.root(cubes, STARTS[1], has_aux=True, max_steps=k))(
        jnp.arange(4)
    )
    assert (found.status == Status.MAX_STEPS).all()
    assert (found.num_steps == np.arange(4)).all()


@pytest.mark.slow
def test_a_callback_sees_both_methods():
    seen = []
    found = jaxrna.root(cubes, STARTS[1], has_aux=True, callback=seen.append)
    assert found.success
    assert [now.num_steps for now in seen] == list(range(found.num_steps + 1))
    for last in 0, 3:
        early = jaxrna.root(
            cubes, STARTS[1], has_aux=True, callback=lambda now, k=last: now.num_steps == k
        )
        assert early.status == Status.STOPPED and early.num_steps == last


@pytest.mark.slow
def test_an_equation_that_is_rounded_to_zero_is_no_root():
    def solve(t):
        def f(x):
            return jnp.stack([x[0] - 1, 1 - jax.scipy.special.erf(x[1])])

        return jaxrna.root(f, jnp.stack([0, t]), max_steps=1000)

    assert not jax.vmap(solve)(jnp.linspace(-1, 3, 9)).success.any()


@pytest.mark.slow
def test_an_inner_failure_is_passed_on():
    def outer(a):
        def excess(p):  # x = x² + a has no fixed point beyond a = 1/4.
            return jaxrna.fixed_point(lambda x: x * x + a, 0.0).x_or_nan - p

        return jaxrna.root(excess, 1.0)

    found = jax.vmap(outer)(jnp.array([0.16, 1.0]))
    assert list(found.status) == [Status.CONVERGED, Status.NON_FINITE]
    assert_allclose(found.x_or_nan, [0.2, np.nan], rtol=1e-3)
