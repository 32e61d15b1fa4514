import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import spd


@given(st.integers(0, 1000), st.floats(0.1, 6), st.sampled_from([1e-20, 1.0, 1e20]))
def test_upper_is_a_close_true_bound(seed, decades, scale):
    a = scale * spd(np.logspace(-decades, 0, 80), seed)
    lower, upper = jaxrna.spectrum_bounds(a, np.zeros(80))
    assert scale <= upper <= 1.2 * scale
    assert 0 < lower < upper


def test_small_indefinite_and_complex_operators():
    a = np.array([[1, 2j], [-2j, 1]])
    assert_allclose(jaxrna.spectrum_bounds(a, np.zeros(2)), (-1, 3), rtol=0.03)
    assert_allclose(jaxrna.spectrum_bounds(lambda v: 3 * v, 0.0), (3, 3), rtol=0.03)


def test_pytrees_and_keys():
    def operator(v):
        return {"a": v["a"] * jnp.arange(1.0, 101.0), "b": 200 * v["b"]}

    like = {"a": np.zeros(100), "b": 0}
    first = jaxrna.spectrum_bounds(operator, like)
    assert 200 <= first[1] <= 210
    assert first == jaxrna.spectrum_bounds(operator, like)
    assert first != jaxrna.spectrum_bounds(operator, like, key=jax.random.key(1))


def test_the_values_of_like_do_not_count():
    a = spd(np.linspace(1, 4, 80))
    expected = jaxrna.spectrum_bounds(a, np.zeros(80))
    for value in (np.nan, np.inf, -np.inf):
        assert jaxrna.spectrum_bounds(a, np.full(80, value)) == expected
