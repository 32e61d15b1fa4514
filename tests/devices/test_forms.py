"""The forms that an accelerator gets, run on the default device.

They are held to NumPy, or to the results of the forms that the device would choose.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrna
from jaxrna._internal import leaves, stacks, tree
from jaxrna._internal.packing import Packed
from jaxrna.transforms import small_solves
from jaxrna.transforms.constraints import Box
from jaxrna.transforms.rna import clipping
from tests.helpers import SOLVERS, gpu_path, slow_except, spd

RNG = np.random.default_rng(0)
NORMAL = np.float32(RNG.normal(size=(3, tree.LARGE)))


@pytest.fixture
def on_gpu_path():
    with gpu_path():
        yield


@pytest.mark.parametrize("size", [1, 7])
def test_the_small_solves_alone_and_in_a_batch(size, on_gpu_path, x64):
    a, b = spd(np.logspace(-6, 0, size)), NORMAL[:2, :size].astype(float)
    lower = np.tril(a)

    def solves(b):
        triangles = (small_solves.lower_triangular(a, b, t) for t in (False, True))
        return small_solves.definite(a, b), *triangles

    wanted = np.array([np.linalg.solve(m, b.T).T for m in (a, lower, lower.T)])
    assert_allclose(solves(b[0]), wanted[:, 0], rtol=1e-7)
    assert_allclose(jax.vmap(solves)(b), wanted, rtol=1e-7)
    assert np.isnan(small_solves.definite(a - 1e-5 * np.eye(size), b[0])).all()


@pytest.mark.parametrize("room", [1.0, 0.1, 1e-3, 0.0])
def test_a_clipped_step_is_halved_until_it_leads_downhill(room, on_gpu_path):
    # The first unknown gains 2 a unit up to its bound, and the second loses 1.
    face, zero = Box(-np.ones(2, "f"), np.float32([room, 9])), jnp.zeros(2)
    found = jax.jit(clipping.descending)(face, zero, zero + 1, jnp.array([-2.0, 1]))
    share = 2.0 ** min(0, np.floor(np.log2(2 * room))) if room else 2.0**-23
    assert_allclose(found, [min(room, share), share])


def test_inner_products(on_gpu_path):
    a, b, c = NORMAL
    assert_allclose(tree.inners((a, a), (b, c)), [a @ a, b @ c], rtol=1e-3)
    assert_allclose(tree.totals(a, b), [a.sum(), b.sum()], rtol=1e-3)

    def cross(x, y):
        return stacks.cross_inners([x, x], [y, y], lambda v: [v[0], 2j * v[1]], 3)

    x, y = NORMAL[:, :4] + 1j * NORMAL[:, 4:8], NORMAL[:, 8:12] + 1j * NORMAL[:, 12:16]
    wanted = ((1 + 2j) * x.conj() @ y.T).real
    assert_allclose(cross(x, y), wanted, rtol=1e-4)
    assert_allclose(jax.vmap(cross)(x[None], y[None])[0], wanted, rtol=1e-4)


def test_many_leaves_are_summed_in_a_fixed_order():
    parts = [-abs(NORMAL[0, k : k + k % 5]) for k in range(12)]
    packed = Packed.of(parts)
    module = jax.export.export(jax.jit(leaves.norms), platforms=["cuda"])(packed)
    assert "scatter" not in module.mlir_module()
    with gpu_path():
        assert_allclose(leaves.sums(packed)[0], [x.sum() for x in parts], rtol=1e-6)
        assert_array_equal(
            leaves.maxima(packed)[0], [x.max(initial=-np.inf) for x in parts]
        )


@pytest.mark.parametrize("name", slow_except(SOLVERS, "minimize"))
def test_a_solve(name, on_gpu_path):
    a, b = np.float32(spd(np.linspace(0.05, 1, 30))), NORMAL[0, :30]
    found = SOLVERS[name](a, b, 0 * b, rtol=1e-5)
    assert found.success
    assert_allclose(found.x, np.linalg.solve(a, b), atol=2e-2)
    assert name == "primal_dual" or found.num_steps < 60  # Plain steps would take 200.


def test_a_small_solve_has_derivatives(on_gpu_path, x64):
    a, b = spd([1, 2, 3]), np.ones(3)
    slopes = jax.grad(lambda b: small_solves.definite(a, b).sum())
    assert_allclose(slopes(b), np.linalg.solve(a, b))
    assert_allclose(jax.vmap(slopes)(b[None])[0], np.linalg.solve(a, b))


def test_a_sweep_gives_what_each_point_would_alone(on_gpu_path):
    curvatures = jnp.linspace(0.01, 1, 50)

    def run(momentum, shift):
        method = jaxrna.accelerate(optax.sgd(1.0, momentum))
        return jaxrna.minimize(
            lambda x: jnp.sum(curvatures * (x - shift) ** 2) / 2,
            jnp.zeros(50),
            method=method,
            rtol=1e-5,
        )

    found = jaxrna.sweep(run, {"momentum": [0.0, 0.5], "shift": [1.0, 2.0]}).results
    assert found.success.all()
    assert_allclose(found.x / np.array([1, 2])[:, None], 1, atol=1e-2)
    assert_allclose(found.num_steps[1, 0], run(0.5, 1.0).num_steps, rtol=0.3)


def smooth(u):
    return (jnp.roll(u, 1) + jnp.roll(u, -1)) / 2.1


ROUNDS = {
    "rounds": lambda b: jaxrna.fixed_point(lambda u: smooth(u) + b, b, rtol=1e-4),
    "chebyshev": lambda b: jaxrna.solve_linear(
        lambda u: u - smooth(u), b, bounds=(0.04, 2), rtol=1e-4
    ),
    "polynomial": lambda b: jaxrna.solve_linear(lambda u: u - smooth(u), b, rtol=1e-4),
}


@pytest.mark.parametrize("name", slow_except(ROUNDS, "rounds"))
def test_blocks_take_the_same_cheap_steps(name):
    b = jnp.sin(jnp.arange(4096.0) ** 2)
    wanted = ROUNDS[name](b)
    with gpu_path():
        found = ROUNDS[name](b)
    assert found.success
    assert found.num_steps == wanted.num_steps
    assert_allclose(found.x, wanted.x, atol=1e-5)
