"""What all four solvers promise, checked on each."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import Status
from tests.helpers import SOLVERS, Counted, compilations, spd

A = np.float32(spd(np.linspace(0.05, 1, 6)))
B = np.float32([1, -2, 3, 0.5, 1, 2])
ZERO = np.zeros(6, "float32")
seeds = st.integers(0, 2**16)


@pytest.fixture(params=SOLVERS, scope="module")
def solve(request):
    return SOLVERS[request.param]


def test_the_answer_and_a_second_call_that_compiles_nothing(solve):
    found = solve(A, B, ZERO, rtol=1e-5, max_steps=900)
    assert found.success
    assert_allclose(found.x, np.linalg.solve(A, B), rtol=2e-3)
    with compilations() as messages:
        solve(A / 2, B + 1, ZERO + 1, rtol=1e-3, max_steps=500)
    assert not messages


@pytest.mark.slow
@given(seed=seeds, decades=st.floats(0, 7), digits=st.floats(1, 9), sign=st.booleans())
def test_success_is_true_and_x_is_finite(solve, seed, decades, digits, sign):
    eigenvalues = np.logspace(-decades, 0, 6) * [-1 if sign else 1, 1, 1, 1, 1, 1]
    a, rtol = np.float32(spd(eigenvalues, seed)), 10**-digits
    found = solve(a, B, ZERO, rtol=rtol, max_steps=900)
    assert np.isfinite(found.x).all()
    if found.success:
        x = np.float64(found.x)
        # primal_dual measures in its own coordinates, a few times longer or shorter.
        slack = 1 if found.dual is None else 4
        rounding = 4e-7 * np.linalg.norm(x)
        assert np.linalg.norm(a @ x - B) <= slack * (rtol * np.linalg.norm(B) + rounding)


@pytest.mark.slow
@given(power=st.integers(-55, 55))
def test_rescaling_changes_nothing(solve, power):
    first, second = (
        solve(A, np.float32(s) * B, ZERO, rtol=1e-4, max_steps=900) for s in (1, 2.0**power)
    )
    assert second.success
    assert_allclose(np.float64(second.x) / 2.0**power, first.x, atol=0.02)
    # A gradient does not tell the scale of x, so `rna` spends some steps on finding it.
    search = 0 if first.value is None else abs(power) + 3
    assert second.num_steps <= first.num_steps + search


@pytest.mark.slow
def test_a_tolerance_beyond_rounding_stalls_early(solve):
    found = solve(A, B, ZERO, rtol=1e-12, max_steps=10_000)
    assert found.status == Status.STALLED or found.residual_norm < 1e-11
    assert found.num_evals < 1000
    assert_allclose(found.x, np.linalg.solve(A, B), rtol=1e-3)


@pytest.mark.slow
def test_nan_at_the_start_returns_the_start(solve):
    for a, b in ((A * np.nan, B), (A, B * np.nan), (A, B * np.inf)):
        found = solve(a, b, B, rtol=1e-4, max_steps=900)
        assert found.status == Status.NON_FINITE
        assert found.num_steps <= 1
        assert_allclose(found.x, B, rtol=1e-6)


@pytest.mark.slow
def test_a_start_at_the_solution_and_no_steps_at_all(solve):
    found = solve(A, ZERO, ZERO, rtol=1e-4, max_steps=900)
    assert found.success
    assert found.num_steps == 0
    assert not found.x.any()
    found = solve(A, B, B, rtol=1e-4, max_steps=0)
    assert Status(found.status) is Status.MAX_STEPS
    assert_allclose(found.x, B, rtol=1e-6)


@pytest.mark.slow
def test_vmap_equals_a_loop(solve, x64):
    a = np.stack([A, (A + np.eye(6)) / 3, np.eye(6), A * np.nan]).astype(float)
    batched = jax.vmap(lambda a: solve(a, np.float64(B), np.zeros(6)))(a)
    for lane, matrix in enumerate(a):
        single = solve(matrix, np.float64(B), np.zeros(6))
        assert batched.status[lane] == single.status
        one_round = 0 if single.dual is None else 11  # Rounding may tip its test.
        assert_allclose(batched.num_evals[lane], single.num_evals, 0.1, one_round)
        assert_allclose(batched.x[lane], single.x, rtol=1e-5)


def test_counts_trace_and_progress(solve, capsys):
    counted = Counted(lambda x: A @ x)
    found = solve(counted, B, ZERO, trace=True, progress=True, max_steps=200)
    steps, trace = int(found.num_steps), found.trace
    assert found.success
    # Transposing the operator runs the counter once, though not the operator.
    calls = counted.calls - (0 if found.dual is None else 1)
    # Forming a Jacobian takes one call, and then products that run no counter.
    num_jacobians, rest = divmod(found.num_evals - calls, len(B) + 2)
    assert rest == 0 and num_jacobians in ((1, steps + 2) if found.dual is None else (0,))
    judged = len(B) + 3 if found.dual is None else 0
    assert found.num_evals - judged == trace.num_evals[steps] == trace.num_evals[-1]
    assert (np.diff(trace.num_evals[: steps + 1]) > 0).all()
    assert np.isfinite(trace.residual_norm[: steps + 1]).all()
    assert np.isnan(trace.residual_norm[steps + 1 :]).all()
    assert f"{steps}/200" in capsys.readouterr().err


@pytest.mark.slow
def test_regrouping_the_pytree_changes_nothing(solve, x64):
    def split(v):
        return {"a": v[0], "b": (v[1:5].reshape(2, 2), None, v[5:], v[:0])}

    def join(tree):
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])

    b = np.float64(B)
    whole = solve(np.float64(A), b, 0 * b)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        parts = solve(lambda t: split(np.float64(A) @ join(t)), split(b), split(0 * b))
    assert_allclose(join(parts.x), whole.x, rtol=1e-6)
    assert_allclose(parts.num_evals, whole.num_evals, rtol=0.2)


def test_integers_become_floats_and_args_may_be_anything():
    def g(x, name, power):
        return {"x": getattr(jnp, name)(x["x"]) ** power}

    found = jaxrna.fixed_point(g, {"x": np.array([1, 0])}, args=("cos", 1))
    assert_allclose(found.x["x"], 0.739085, rtol=1e-3)


@pytest.mark.slow
def test_without_jit_and_without_a_limit():
    with jax.disable_jit():
        assert jaxrna.fixed_point(lambda x: x / 2 + 1, 0.0, max_steps=10**10).success


def test_printing_says_what_to_try():
    def run(a):
        return jaxrna.fixed_point(lambda x: a * x + 1, 0.0, method=optax.sgd(1.0))

    batch = jax.vmap(run)(jnp.array([0.0, 0.9999]))
    assert "1 CONVERGED, 1 MAX_STEPS" in str(batch)
    assert "Raise max_steps" in str(batch)
    assert str(jax.tree.map(lambda x: x[0], batch)).startswith(
        "Solution: CONVERGED\n  x: 1"
    )


@pytest.mark.slow
def test_an_empty_batch_gives_an_empty_result_and_leaks_no_tracer(solve):
    with jax.checking_leaks():
        found = jax.vmap(lambda b: solve(A, b, ZERO))(np.zeros((0, 6), "float32"))
    assert found.x.shape == (0, 6)
    assert "num_evals: none" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", [np.int64(2**32), np.uint64(2**63), 1e100, np.array(2**40)]
)
def test_a_huge_limit_of_any_type_does_not_wrap(limit):
    assert jaxrna.fixed_point(jnp.cos, 1.0, max_steps=limit).success
