"""Pytree algebra at extreme scales, and products with stacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrna._internal import stacks, tree

norm = jax.jit(tree.norm)


@pytest.mark.parametrize("scale", [1e-36, 1e-25, 1.0, 1e25, 1e36])
def test_a_norm_is_right_where_its_square_is_out_of_range(scale):
    leaves = (
        np.float32([scale, 2 * scale]),
        np.complex64(2j * scale),
        np.zeros(0, "float32"),
    )
    assert_allclose(norm(leaves), 3 * scale, rtol=1e-6)


@pytest.mark.parametrize("entry", [0.0, np.inf, np.nan])
def test_a_norm_keeps_zero_infinity_and_nan(entry):
    assert_allclose(norm(np.float32([0, entry])), entry)


def test_half_precision_is_summed_in_float32():
    found = norm(jnp.full(10_000, 1000, jnp.float16))
    assert found.dtype == jnp.float32
    assert_allclose(found, 1e5, rtol=1e-5)


def test_a_far_off_scale_leaves_a_norm_on_the_right_side_of_it():
    def scaled(size, scale):
        return tree.norms(jnp.float32([size]), scales=jnp.float32([scale]))[0]

    assert 0 < scaled(1e-30, 1) < 1e-15
    assert 1e12 < scaled(1e30, 1) < np.inf
    assert_allclose(scaled(1e-30, 1e-25), 1e-30, rtol=1e-6)


@pytest.mark.parametrize("size", [5, tree.LARGE])
def test_products_with_a_stack_match_numpy(size, x64):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3, size + 2)) + 1j * rng.normal(size=(2, 3, size + 2))
    weights = rng.normal(size=3)

    @jax.jit
    def products(a, b):
        a, b = ((rows[:, :2], rows[:, 2:]) for rows in (a, b))
        return (
            stacks.cross_inners(a, b, lambda v: tree.combine((2, v)), 3),
            stacks.row_inners(a, stacks.get_row(b, 1), 3),
            jnp.concatenate(stacks.weighted_sum(weights, a)),
        )

    expected = 2 * (a.conj() @ b.T).real, (a.conj() @ b[1]).real, weights @ a
    for found, right in zip(products(a, b), expected, strict=True):
        assert_allclose(found, right, atol=1e-9)
