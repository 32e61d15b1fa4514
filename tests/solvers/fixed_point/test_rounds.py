"""Rounds of Chebyshev steps keep all that `fixed_point` promises."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse.linalg
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal

import jaxrna
from benchmarks.problems import large
from jaxrna.solvers.loop import ellipse

RATES = np.linspace(-0.5, 0.999, 2048)


def diagonal(x, rates=RATES):
    return rates * x + 1 - rates


@pytest.mark.slow
def test_the_steps_make_chebyshevs_polynomial():
    z, focus = np.linspace(-1, 1, 9), (1 - 0.3**2) ** 0.5
    y, last = np.ones(9), np.ones(9)
    for k in range(1, 8):
        weight = float(ellipse.weight(jnp.int32(k), jnp.float32(0.3)))
        y, last = last + weight * (z * y - last), y
    t = Chebyshev.basis(7)
    assert_allclose(y, t(z / focus) / t(1 / focus), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "error"), [(64, 1e-6), (32, 1e-2)])
def test_a_slow_flow_is_solved_or_said_not_to_be(bits, error):
    p, n = large.swirl(64), 64 * 64
    with jax.enable_x64(True):
        step = jax.jit(lambda x: p.fun(x.reshape(64, 64), *p.args).ravel())
        b = np.array(step(np.zeros(n)))
        a = scipy.sparse.linalg.LinearOperator((n, n), lambda x: x - np.array(step(x)) + b)
        right = scipy.sparse.linalg.bicgstab(a, b, rtol=1e-11)[0]
    with jax.enable_x64(bits == 64):
        found = jaxrna.fixed_point(p.fun, p.x0, args=p.args)
    assert found.success and found.num_evals < 2500
    assert np.linalg.norm(np.ravel(found.x) - right) <= error * np.linalg.norm(right)


@pytest.mark.slow
def test_the_default_takes_rounds_only_for_a_large_cheap_map():
    def has_rounds(fun, size, **options):
        """Whether the default visits other points than `stride=1` does."""
        x0, short = jnp.sin(jnp.arange(size) ** 2.0), {"rtol": 0.0, "max_steps": 6}
        default, each_step = (
            jaxrna.fixed_point(fun, x0, stride=stride, trace=True, **short, **options).trace
            for stride in (None, 1)
        )
        return not np.allclose(
            default.residual_norm, each_step.residual_norm, equal_nan=True
        )

    def smooth(x, times):
        return jax.lax.fori_loop(0, times, lambda _, x: (x + jnp.roll(x, 1)) / 2.001, x)

    assert has_rounds(lambda x: smooth(x, 1), 4096)
    assert not has_rounds(lambda x: smooth(x, 100), 4096)
    assert not has_rounds(jnp.cos, 100)
    assert not has_rounds(jnp.cos, 4096, method=jaxrna.anderson())


def test_max_steps_holds_to_the_step_and_a_trace_changes_nothing(x64):
    for steps in (0, 1, 2, 12, 57):
        found = jaxrna.fixed_point(diagonal, 0 * RATES, max_steps=steps)
        assert (found.num_steps, found.num_evals) == (steps, steps + 1)
    seen = []
    options = {"max_steps": 57, "trace": True, "callback": lambda now: seen.append(now)}
    traced = jaxrna.fixed_point(diagonal, 0 * RATES, **options)
    assert_allclose(traced.x, found.x, atol=1e-11)
    assert_array_equal([now.num_steps for now in seen], range(58))
    assert_array_equal(traced.trace.num_evals, range(1, 59))


@pytest.mark.slow
def test_hard_maps_in_one_batch(x64):
    """One expands, one turns, one leaves its domain under Chebyshev steps, one has none."""

    def step(x, kind):
        turned = 0.99 * jnp.roll(x - 1, 1) + 1
        images = [
            diagonal(x, np.resize([3, 1.5, 0.5], 60)),
            turned,
            jnp.where(abs(x - 1).max() > 1.01, jnp.nan, turned),
            x + 1,
        ]
        return jnp.stack(images)[kind]

    x0 = np.linspace(0, 1, 60) ** 2
    found = jax.vmap(lambda k: jaxrna.fixed_point(step, x0, args=(k,), stride=11))(
        np.arange(4)
    )
    assert found.success.tolist() == [True, True, True, False]
    assert_allclose(found.x[:3], 1, atol=1e-5)


@pytest.mark.slow
def test_bounds_aux_and_derivatives():
    def total(top):
        def step(x):
            return jnp.where(x > top, jnp.nan, diagonal(x)), x.mean()

        found = jaxrna.fixed_point(step, 0 * RATES, bounds=(None, top), has_aux=True)
        return found.aux, found

    (_, found), slope = jax.value_and_grad(total, has_aux=True)(0.5)
    assert found.success
    assert_allclose([found.aux, slope], [0.5, 1], rtol=1e-4)


@pytest.mark.slow
def test_complex_numbers_and_the_attracting_fixed_point():
    def step(x):
        return jnp.tanh(1.01 * x["spin"]), (0.99 + 0.05j) * x["wave"] + 1

    x0 = {"spin": jnp.linspace(0.01, 0.02, 8), "wave": 0j}
    found = jaxrna.fixed_point(lambda x: dict(zip(x, step(x), strict=True)), x0, stride=9)
    assert found.success
    assert_allclose(found.x["spin"], 0.1716618, rtol=5e-3)
    assert_allclose(found.x["wave"], 1 / (0.01 - 0.05j), rtol=1e-3)


@pytest.mark.slow
def test_a_given_method_gets_plain_rounds():
    options = {"method": optax.sgd(1.0), "stride": 4, "max_steps": 10}
    found = jaxrna.fixed_point(lambda x: 0.9 * x, 1.0, **options)
    assert_allclose(found.x, 0.9**10, rtol=1e-5)


@pytest.mark.slow
def test_memory_at_a_million_unknowns():
    p = large.bratu(1024)
    solve = jax.jit(lambda x: jaxrna.fixed_point(p.fun, x).x)
    sizes = (
        solve.lower(jax.ShapeDtypeStruct((1024, 1024), "float32"))
        .compile()
        .memory_analysis()
    )
    assert sizes.temp_size_in_bytes + sizes.output_size_in_bytes <= 27 * 4 * 1024**2


@pytest.mark.parametrize("stride", [0, 2.5, 10**12])
def test_a_bad_stride_is_refused(stride):
    with pytest.raises((TypeError, ValueError), match="stride"):
        jaxrna.fixed_point(jnp.cos, 1.0, stride=stride)
