"""`root` on one real unknown, against SciPy's bracketing and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import known, scalars
from jaxrna import Status
from tests.helpers import slow_except

pytestmark = pytest.mark.optimized

BITS = pytest.mark.parametrize("bits", slow_except([32, 64], 32))


def each(functions, starts, **options):
    """The solutions, with a row for each function."""

    def solve(i, x0):
        return jaxrna.root(lambda x: jax.lax.switch(i, functions, x), x0, **options)

    grid = np.meshgrid(range(len(functions)), np.array(starts, float), indexing="ij")
    found = jax.vmap(solve)(*map(jnp.ravel, grid))
    return jax.tree.map(lambda x: np.array(x).reshape(grid[0].shape + x.shape[1:]), found)


@BITS
@pytest.mark.parametrize("is_bounded", [False, True], ids=["free", "bracket"])
@pytest.mark.parametrize("name", slow_except(scalars.BATCHES, "diodes"))
def test_everyday_equations_are_all_solved(name, is_bounded, bits):
    with jax.enable_x64(True):
        fun, x0, args, bracket = scalars.BATCHES[name](np.random.default_rng(0), 200)
        compiled = jax.jit(fun)
        right = [
            scipy.optimize.brentq(compiled, *bracket, row)
            for row in zip(*args, strict=True)
        ]
    with jax.enable_x64(bits == 64):
        bounds = bracket if is_bounded else None
        found = jax.vmap(lambda x0, args: jaxrna.root(fun, x0, args=args, bounds=bounds))(
            x0, args
        )
    assert found.success.all() and np.median(found.num_steps) < 25
    assert_allclose(
        found.x, right, rtol=1e-3 if bits == 32 else 1e-7, atol=2.0 ** (-0.6 * bits)
    )


@BITS
def test_a_pole_or_a_jump_is_no_root(bits):
    functions = [
        lambda x: 1 / (x - 1),
        lambda x: 1 / (x - 1) ** 3,
        lambda x: jnp.where(x < 1, -1.0, 1.0),
        lambda x: x - 1 + jnp.where(x < 1, -0.1, 0.3),
        lambda x: jnp.floor(x) - 0.5,
        lambda x: jnp.where(x < 0, x - 1, x + 1),
    ]
    with jax.enable_x64(bits == 64):
        for bounds in None, (-1, 2.5):
            found = each(functions, [-0.7, 0.3, 1 + 1e-6, 2], bounds=bounds)
            assert (found.status == Status.STALLED).all()


@BITS
def test_a_function_that_only_nears_zero_has_no_root(bits):
    functions = [
        *known.ROOTLESS[:-1],
        lambda x: (x - 1000) ** 2 + 1,
        lambda x: 1 - jax.scipy.special.erf(x),
        lambda x: jnp.sqrt(x * x + 1) - x,
        lambda x: (1 + jnp.exp(-x)) - 1,
    ]
    with jax.enable_x64(bits == 64):
        found = each(functions, [0, 1e-3, 0.7, 1, -2, 3, 50])
    assert not found.success.any() and np.isfinite(found.x).all()
    assert found.num_steps.max() < 2000


@BITS
def test_multiple_roots_and_cusps(bits):
    functions = [
        lambda x: (x - 2) ** 2,
        lambda x: (x - 2) ** 3,
        lambda x: (x - 2) ** 4 * (1 + x * x),
        lambda x: abs(x - 2),
        lambda x: jnp.cbrt(x - 2),
    ]
    with jax.enable_x64(bits == 64):
        found = each(functions, [-30, 0, 0.5, 1.9, 2, 3, 50])
    assert found.success.all()
    assert_allclose(found.x, 2, rtol=1e-3 if bits == 32 else 1e-6)


@BITS
def test_a_zero_slope_at_the_start(bits):
    functions = [
        lambda x: x * x - 4,
        lambda x: x**3 - 8,
        lambda x: jnp.maximum(x - 1, 0) - 1,
        lambda x: (x * x - 4) ** 2,
    ]
    with jax.enable_x64(bits == 64):
        found = each(functions, [0])
    assert found.success.all()
    assert_allclose(abs(found.x), 2, rtol=1e-3)


def test_it_finds_the_root_that_newtons_steps_lead_to():
    functions = [lambda x, k=k: x**k - 2**k for k in (2, 4, 10)]
    assert_allclose(each(functions, [-100, 100]).x, [[-2, 2]] * 3, rtol=1e-5)


@given(st.floats(-3, 3), st.floats(-4, 4), st.floats(0.1, 30))
def test_a_bracket_always_gives_an_answer(answer, x0, ripple):
    def f(x, answer, ripple):
        return jnp.tanh(x - answer) * (1.1 + jnp.sin(ripple * x))

    found = jaxrna.root(f, x0, args=(answer, ripple), bounds=(-4, 4))
    assert found.success
    assert_allclose(found.x, answer, rtol=1e-4, atol=1e-6)


def test_a_bracket_with_a_start_outside_the_domain():
    found = jaxrna.root(
        lambda x: jnp.sqrt(x * x - 1) * jnp.sign(x) - 2, 0.0, bounds=(-3, 5)
    )
    assert found.success
    assert_allclose(found.x, 5**0.5, rtol=1e-5)


def test_python_code_takes_secants():
    with np.errstate(all="ignore"):
        for f, x0, right in [
            (lambda v: (v - 9) / 100 + 1e-14 * np.expm1(v / 0.02585), 0.0, 0.7688),
            (lambda x: np.cos(x) - x, 3.0, 0.739085),
            (lambda x: x * x - 4, 0.0, 2),
            (lambda x: (x - 2) ** 2, 0.3, 2),
            (lambda x: x - 1e20, 0.0, 1e20),
            (lambda x: np.log(x / 2), 500.0, 2),
        ]:
            found = jaxrna.root(f, x0, jit=False)
            assert found.success and found.num_evals == found.num_steps + 1 < 100
            assert_allclose(abs(found.x), right, rtol=1e-4)
        for f in np.exp, lambda x: 1 / (x - 1), lambda x: x + np.where(x < 1, -1001, 0):
            assert not jaxrna.root(f, 0.3, jit=False, bounds=(-1000, 5)).success


def test_a_callback_with_no_derivative_takes_secants():
    def f(x):
        return jax.pure_callback(np.cos, x, x) - x

    found = jaxrna.root(f, 3.0, callback=lambda _: None)
    assert found.success and found.num_evals == found.num_steps + 1 < 12


def test_tolerances_budgets_and_traces():
    def f(p):
        return {"v": p["v"] ** 3 - 8}, 2 * p["v"]

    options = {"has_aux": True, "trace": True}
    found = jaxrna.root(f, {"v": jnp.array([9.0])}, rtol=1e-2, **options)
    norms = found.trace.residual_norm[: found.num_steps + 1]
    assert found.success and norms[-1] == found.residual_norm <= 7.21 < norms[:-1].min()
    assert found.aux == 2 * found.x["v"] and found.value is None

    short = jaxrna.root(f, {"v": jnp.array([9.0])}, max_steps=2, **options)
    assert short.status == Status.MAX_STEPS
    assert short.residual_norm == short.trace.residual_norm.min()
    assert jaxrna.root(lambda x: x * x - 2, 1.0, rtol=0).status == Status.STALLED
    assert jaxrna.root(jnp.log, -1.0).status == Status.NON_FINITE


def test_a_batch_keeps_no_history():
    def solve(mean):
        return jaxrna.root(scalars.kepler, mean, args=(mean, 0.5)).x

    means = jnp.ones(50_000)
    compiled = jax.jit(jax.vmap(solve)).lower(means).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 80 * means.nbytes
