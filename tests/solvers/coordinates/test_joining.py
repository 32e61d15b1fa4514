"""Many small leaves are solved for as one vector, and nobody outside the loop sees that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrna
from jaxrna._internal import leaves
from jaxrna._internal.packing import Packed
from tests.helpers import program_size


def targets(num_small):
    rng = np.random.default_rng(0)
    small = [np.float32(rng.normal(size=(k % 3, 2))) for k in range(num_small)]
    return {
        "small": small,
        "scalar": np.float32(3),
        "complex": np.complex64([1 + 2j, -1j]),
        "large": np.float32(rng.normal(size=5000)),
    }


def loss(x, target):
    squares = jax.tree.map(lambda x, t: (abs(x - t) ** 2).sum(), x, target)
    return sum((1 + k) * s for k, s in enumerate(jax.tree.leaves(squares)))


def contraction(x, target):
    return jax.tree.map(lambda x, t: t + np.float32(0.9) * (x - t), x, target)


def assert_close(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "fun", "jit"),
    [
        (jaxrna.minimize, loss, True),
        (jaxrna.fixed_point, contraction, True),
        (jaxrna.fixed_point, contraction, False),
    ],
)
def test_the_function_the_trace_and_the_solution_have_the_users_tree(solver, fun, jit):
    target = targets(12)
    x0 = jax.tree.map(np.zeros_like, target)
    options = {"jit": jit, "max_steps": 100, "trace": lambda now: now.x["scalar"]}
    with jax.enable_x64(False):
        found = solver(fun, x0, args=(target,), **options)
    assert found.success
    assert_close(found.x, target)
    np.testing.assert_allclose(found.recorded[int(found.num_steps)], 3, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "fun"), [(jaxrna.minimize, loss), (jaxrna.fixed_point, contraction)]
)
def test_a_small_leaf_adds_little_to_compile(solver, fun):
    def operations(num_small, **options):
        target = targets(num_small)
        return program_size(lambda x: solver(fun, x, args=(target,), **options).x, target)

    method = jaxrna.rna() if solver is jaxrna.minimize else jaxrna.anderson()
    joined = operations(24, rtol=1e-4) - operations(12, rtol=1e-4)
    apart = operations(24, rtol=1e-4, method=method) - operations(
        12, rtol=1e-4, method=method
    )
    assert 0 < joined < apart / 3
    assert operations(24) - operations(12) < apart / 2  # With the judge.


def test_each_leaf_keeps_its_own_spread():
    x = [jnp.array([0.0, 1.0]) + 1000 * k for k in range(12)]
    np.testing.assert_allclose(leaves.spread(Packed.of(x)), 12 * 0.5**0.5, rtol=1e-6)


@pytest.mark.slow
def test_leaves_with_an_explicit_sharding_stay_apart():
    with jax.set_mesh(jax.make_mesh((1,), ("columns",))):
        target = targets(12)
        target["small"][2] = jax.device_put(target["small"][2], jax.P(None, "columns"))
        x0 = jax.tree.map(lambda t: 0 * t, target)
        found = jaxrna.fixed_point(contraction, x0, args=(target,))
    assert found.x["small"][2].sharding.spec == jax.P(None, "columns")
    assert_close(found.x, target)
