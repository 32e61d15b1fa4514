"""With `objective`, no accepted point is higher than the last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import monotone


def wells(x, tilt=0.0):
    return (jnp.cos(x) + 0.02 * x**2 + tilt * x).sum()


def descend(x, tilt=0.0):
    return x - 0.05 * (0.04 * x - jnp.sin(x) + tilt)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"method": jaxrna.anderson()}, {"jit": False}, {"stride": 3}],
    ids=["default", "given method", "jit=False", "rounds"],
)
def test_the_answer_is_never_above_the_start(options, x64):
    """Without it, `anderson` climbs to the maximum at 0 from half of these."""
    for x0 in np.linspace(0.1, 2.9, 8):
        found = jaxrna.fixed_point(descend, x0, objective=wells, **options)
        assert found.success
        assert_allclose(abs(found.x), 3.0204777, rtol=1e-6)
        assert_allclose(found.value, wells(found.x), rtol=1e-12)


@pytest.mark.slow
def test_a_trial_where_it_is_nan_is_rejected(x64):
    for seed in range(20):
        p, loss = monotone.poisson_mixture(seed)
        found = jaxrna.fixed_point(p.fun, p.x0, args=p.args, objective=loss)
        assert found.success
        assert_allclose(np.sort(found.x[1:]), [1.2561, 2.6634], rtol=1e-4)


def test_its_calls_are_not_counted_and_it_may_overwrite_its_argument():
    calls = []

    def step(x):
        calls.append(x)
        return x / 2 + 1

    def distance(x):
        x -= 2
        return x @ x

    found = jaxrna.fixed_point(step, np.zeros(2), objective=distance, jit=False)
    assert found.success and found.num_evals == len(calls)
    assert_allclose(found.x, 2)


@pytest.mark.slow
def test_the_value_has_its_whole_derivative():
    def value(a):
        return jaxrna.fixed_point(lambda x: (x + a) / 2, 5.0, objective=jnp.square).value

    assert_allclose(jax.grad(value)(3.0), 6, rtol=1e-4)


def test_it_must_be_a_function_that_gives_a_number():
    with pytest.raises(TypeError, match="objective must be a function"):
        jaxrna.fixed_point(jnp.cos, 1.0, objective=1.0)
    with pytest.raises(TypeError, match="real scalar"):
        jaxrna.fixed_point(jnp.cos, jnp.ones(2), objective=jnp.square)
