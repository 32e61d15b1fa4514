"""`root`, against Newton's method, closed forms and equations that have no root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import reliability
from benchmarks.problems import equations, known
from tests.helpers import slow_except, spd

UNITS = np.array([1, -1, 1e-7, 1e7])
HARD = {
    "Robertson, 0.01": equations.robertson(0.01),
    "Robertson, 1": equations.robertson(1.0),
    "Robertson, 100": equations.robertson(100.0),
    "Allen-Cahn": equations.allen_cahn((100,)),
    "economy": equations.economy(),
}


def by_newton(p):
    def step(_, x):
        return x - jnp.linalg.solve(jax.jacfwd(p.fun)(x, *p.args), p.fun(x, *p.args))

    with jax.enable_x64(True):
        return np.array(jax.lax.fori_loop(0, 60, step, jnp.asarray(p.x0)))


def in_all_units(p):
    return jax.vmap(lambda c: jaxrna.root(lambda x: c * p.fun(x, *p.args), p.x0))(UNITS)


@pytest.mark.parametrize("name", slow_except(HARD, "Robertson, 100"))
def test_it_finds_newtons_root_whatever_the_sign_and_the_units(name, x64):
    found, right = in_all_units(HARD[name]), by_newton(HARD[name])
    assert found.success.all() and found.num_evals.max() < 400
    assert "Robertson" not in name or (found.x > 0).all()
    assert_allclose(found.x, np.tile(right, (4, 1)), atol=1e-6 * abs(right).max())


@pytest.mark.optimized
@pytest.mark.parametrize("step", slow_except([1.0, 100.0], 1.0))
def test_a_stiff_system_in_float32_is_right_or_no_success(step):
    p = equations.robertson(step)
    found = in_all_units(p)
    assert found.success.all() or step > 1  # There the condition number is about 1e5.
    assert_allclose(found.x[found.success] / by_newton(p), 1, atol=0.02)


def scalar_solves(functions, starts):
    def solve(i, c, x0):
        return jaxrna.root(
            lambda x: c * jax.lax.switch(i, functions, x), x0, max_steps=3000
        )

    grid = np.meshgrid(range(len(functions)), UNITS, starts, indexing="ij")
    return jax.vmap(solve)(*map(jnp.ravel, grid))


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_a_start_where_the_equation_levels_off(bits):
    curves = [jnp.arctan, jnp.tanh, jnp.exp, jax.scipy.stats.norm.cdf]
    with jax.enable_x64(bits == 64):
        found = scalar_solves(
            [lambda x, f=f: f(x) - f(0.3) for f in curves], [-10, -7, -5, -3, 4, 6]
        )
        assert found.success.all()
        assert_allclose(found.x, 0.3, rtol=1e-4)


@pytest.mark.slow
def test_a_large_system_from_where_it_levels_off():
    curves = [jnp.arctan, jnp.tanh, jnp.exp, jax.scipy.stats.norm.cdf]

    def solve(case):
        def f(x):
            return jax.lax.switch(case[0], curves, x)

        return jaxrna.root(lambda x: f(x) - f(0 * x + 0.3), jnp.full(100, case[1]))

    grid = np.meshgrid(np.arange(4), np.linspace(-10, 7, 15))
    found = jax.lax.map(solve, tuple(map(np.ravel, grid)))
    assert found.success.sum() >= 58
    assert_allclose(found.x[found.success], 0.3, rtol=1e-2)


@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_an_equation_with_no_root_is_no_success(bits):
    with jax.enable_x64(bits == 64):
        found = scalar_solves(known.ROOTLESS, [0, 1e-3, 1, -2, 50])
        assert not found.success.any()
        assert np.isfinite(found.x).all()


@pytest.mark.optimized
@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_an_equation_with_no_root_does_not_hide_behind_others(bits):
    assert not reliability.outcome("one equation with no root", bits, 60).wrong.any()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("bits", "least_right", "most_wrong"), [(32, 200, 7), (64, 230, 3)]
)
def test_an_equation_in_small_units_does_not_hide_behind_others(
    bits, least_right, most_wrong
):
    right, wrong, _ = reliability.outcome("equations, mixed units", bits)
    assert right.sum() >= least_right
    assert wrong.sum() <= most_wrong


@pytest.mark.slow
def test_a_refused_answer_leaves_no_trace_of_its_test():
    """The sum of the third and fourth entries is conserved, and the last entry is free."""

    def solve(unit):
        def f(x):
            flow = x[2] - 2 * x[3]
            return jnp.stack([x[0] - 1, unit * (x[1] - 2), flow, -flow, 0 * x[4]])

        x0 = jnp.array([0.0, 1, 1, 2, 7])
        return jaxrna.root(f, x0, max_steps=500, trace=lambda now: now.x[4])

    found = jax.vmap(solve)(jnp.geomspace(1e-9, 1e-5, 9))
    is_iterate = found.recorded == 7
    assert (~is_iterate[:, :-1] & is_iterate[:, 1:]).any()  # Some run went on.
    assert_allclose(found.x[:, 2:], np.tile([2, 1, 7], (9, 1)), rtol=2e-6)
    assert_allclose(found.x[found.success, 1], 2, rtol=1e-3)


@pytest.mark.slow
def test_terms_that_cancel_for_one_probe_refuse_no_answer():
    p = equations.allen_cahn((64, 64))
    found = jaxrna.root(p.fun, p.x0, args=p.args)
    assert found.success and found.num_evals < 200


def test_the_gain_follows_a_slope_that_changes_by_many_decades():
    functions = [
        lambda x: x**5 - 32,
        lambda x: jnp.exp(x - 2) - 1,
        lambda x: (x - 2) ** 3,
        lambda x: jnp.log(x / 2),
    ]
    found = scalar_solves(functions, [0.5, 50])
    assert found.success.all()
    assert_allclose(found.x, 2, rtol=2e-3)


def test_a_start_at_zero_finds_a_root_in_any_units():
    sizes = jnp.array([1e-20, 1, 1e20])
    found = jax.vmap(lambda a: jaxrna.root(lambda x: x - a, 0.0))(sizes)
    assert found.success.all()
    assert_allclose(found.x, sizes, rtol=1e-4)


@pytest.mark.parametrize("dtype", slow_except(["bfloat16", "float16"], "bfloat16"))
def test_half_precision_gets_a_usable_gain(dtype):
    rights = jnp.linspace(-2, 2, 20, dtype=dtype).reshape(5, 4)

    def solve(right):
        return jaxrna.root(lambda x: x**3 + x - right**3 - right, 0 * right, max_steps=200)

    found = jax.vmap(solve)(rights)
    assert found.success.all() and found.x.dtype == dtype
    errors, sizes = np.linalg.norm(np.float32([found.x - rights, rights]), axis=-1)
    assert (errors < 0.05 * sizes).all()  # The tolerance of half precision.


@pytest.mark.slow
def test_an_overshoot_in_half_precision_does_not_damp_the_steps_to_nothing():
    rights = jnp.asarray(np.random.default_rng(2).uniform(-2.5, 2.5, (300, 4)), "bfloat16")

    def solve(right):
        return jaxrna.root(lambda x: x**3 + x - right**3 - right, 0 * right, max_steps=200)

    found = jax.vmap(solve)(rights)
    errors, sizes = np.linalg.norm(np.float32([found.x - rights, rights]), axis=-1)
    assert found.success.mean() > 0.9
    assert (errors < 0.1 * sizes)[found.success].all()


@given(st.integers(0, 2**31), st.sampled_from(UNITS))
def test_a_monotone_system_is_solved(seed, unit):
    rng = np.random.default_rng(seed)
    skew, right = rng.normal(size=(5, 5)), rng.normal(size=5)
    a = spd(np.geomspace(1, 100, 5), seed) + skew - skew.T

    def f(x, a, right, unit):
        return unit * (a @ (x - right) + jnp.sinh(x - right))

    with jax.enable_x64(True):
        found = jaxrna.root(f, 3 * rng.normal(size=5), args=(a, right, unit))
    assert found.success
    assert_allclose(found.x, right, atol=1e-5)


def test_a_bound_is_no_root_unless_f_vanishes_there():
    seen = []

    def f(x, c):
        jax.debug.callback(seen.append, x)
        return jnp.array([1000.0, 1.0]) * (x - c)

    for c, is_inside in ([0.5, 0.3], True), ([0.5, 1.0], True), ([0.5, 1.5], False):
        c = np.float32(c)
        found = jaxrna.root(f, np.zeros(2), args=(c,), bounds=(0, 1), max_steps=300)
        assert found.success == is_inside
        assert_allclose(found.x, c.clip(0, 1), atol=5e-3)
    jax.effects_barrier()
    assert np.min(seen) >= 0 and np.max(seen) <= 1


def test_a_singular_preconditioner_hides_no_equation():
    for last, succeeds in (1.0, True), (0.0, False):
        found = jaxrna.root(
            lambda x: x**3 + x - 2, np.zeros(2), preconditioner=np.diag([1, last])
        )
        assert found.success == succeeds
        assert_allclose(found.x, [1, last], atol=1e-3)
    assert found.status == jaxrna.Status.STALLED and found.num_evals < 500


@pytest.mark.slow
def test_the_first_jacobian_as_preconditioner_saves_most_steps(x64):
    p = equations.conduction((100,))
    inverse = jnp.linalg.inv(jax.jacfwd(p.fun)(p.x0, *p.args))
    plain, quick = (
        jaxrna.root(p.fun, p.x0, args=p.args, preconditioner=m)
        for m in (None, -9 * inverse)
    )
    assert quick.success and 5 * quick.num_evals < plain.num_evals
    assert_allclose(quick.x, by_newton(p), atol=1e-6)


@pytest.mark.parametrize("jit", [True, False])
def test_the_norms_and_tolerances_are_those_of_f(jit):
    calls = []

    def f(x):
        calls.append(1) if not jit else jax.debug.callback(lambda: calls.append(1))
        return 1e4 * (x**3 + x - np.float32([2, 10])), x.sum()

    options = {
        "has_aux": True,
        "preconditioner": np.diag(np.float32([1, 1e-2])),
        "jit": jit,
    }
    found = jaxrna.root(f, np.zeros(2, "f"), rtol=1e-3, trace=True, **options)
    jax.effects_barrier()
    assert found.success and found.value is None and found.num_evals == len(calls)
    norms = found.trace.residual_norm[: found.num_steps + 1]
    assert_allclose(norms[0], 1e4 * np.hypot(2, 10), rtol=1e-5)
    assert (norms[:-1] > 1e-3 * norms[0]).all() and norms[-1] == found.residual_norm
    assert_allclose(found.residual_norm, np.linalg.norm(f(found.x)[0]), rtol=1e-2)
    assert found.aux == found.x.sum()

    failed = jaxrna.root(f, np.zeros(2, "f"), rtol=0, max_steps=4, trace=True, **options)
    assert failed.residual_norm == np.nanmin(failed.trace.residual_norm)


def test_numpy_code_with_a_sparse_factorisation():
    a = scipy.sparse.diags([-1e4, 2e4, -1e4], [-1, 0, 1], (99, 99), "csc")

    def bratu(u):
        return a @ u - np.exp(u)

    solve = scipy.sparse.linalg.splu(a).solve
    found = jaxrna.root(bratu, np.zeros(99), preconditioner=solve, jit=False)
    assert found.success and found.num_evals < 20
    assert_allclose(found.x, scipy.optimize.root(bratu, np.zeros(99)).x, rtol=1e-7)

    listed = jaxrna.root(lambda x: [x[0] ** 3 - 8, x[1] - x[0]], [1, 1], jit=False)
    assert_allclose(listed.x, 2, rtol=1e-7)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("preconditioner", [None, np.eye(3)], ids=["plain", "matrix"])
def test_an_output_that_is_not_like_x_is_named(jit, preconditioner):
    with pytest.raises(ValueError, match=r"fun's output must have the shape of x0, \(3,\)"):
        jaxrna.root(lambda x: x[:2], np.ones(3), jit=jit, preconditioner=preconditioner)


def test_pytrees_with_frozen_and_complex_leaves():
    def f(p):
        return {"z": p["z"] ** 2 + p["a"], "w": p["w"] - abs(p["z"]), "a": None}

    start = {"z": 1 + 1j, "w": np.zeros(2), "a": 4}
    found = jaxrna.root(f, start, frozen={"z": False, "w": False, "a": True})
    assert found.success and found.x["a"] == 4
    assert_allclose([found.x["z"], *found.x["w"]], [2j, 2, 2], atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_derivatives_in_both_modes(x64):
    def solve(a, unit):
        options = {"has_aux": True, "bounds": (0, 9), "preconditioner": lambda v: a * v}
        found = jaxrna.root(lambda x: (unit * (x**3 - a), x * a), np.ones(2), **options)
        return found.x.sum() + found.aux.sum()

    a = jnp.array([8.0, 27.0])
    right = a ** (-2 / 3) / 3 + 4 / 3 * a ** (1 / 3)
    for mode in jax.jacfwd, jax.jacrev:
        found = jax.jit(jax.vmap(mode(solve), (None, 0)))(a, UNITS)
        assert_allclose(found, np.tile(right, (4, 1)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_large_step_is_not_damped_for_good_after_a_round_blows_up(x64):
    p = equations.conduction((256, 256))
    found = jaxrna.root(p.fun, p.x0, args=p.args, max_steps=3000)
    assert found.success
    assert np.linalg.norm(p.fun(found.x, *p.args)) < 1e-3


@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_the_edge_of_the_domain_is_a_root_only_if_f_vanishes_there(bits):
    def solve(gap, x0):
        return jaxrna.root(lambda x: jnp.sqrt(x - 1) + gap, 1 + x0, max_steps=3000)

    with jax.enable_x64(bits == 64):
        starts = jnp.geomspace(1e-3, 1e3, 13)
        found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(jnp.arange(3.0), starts)
        assert found.success[0].all() and found.x[0].max() < 1.001
        assert not found.success[1:].any()

        def half_hidden(x0):
            f = lambda x: jnp.stack([jnp.sqrt(x[0] - 1), x[1] - 5])  # noqa: E731
            return jaxrna.root(f, jnp.stack([1 + x0, 0]), preconditioner=np.diag([1.0, 0]))

        assert not jax.vmap(half_hidden)(starts).success.any()
