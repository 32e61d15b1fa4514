"""Newton's correction confirms, corrects or refuses an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import reliability
from benchmarks.problems import ordinary
from jaxrna import Status
from jaxrna.solvers.newton import dense
from tests.helpers import SOLVERS, compilations, slow_except, spd

pytestmark = pytest.mark.optimized


def refits(count, draw=ordinary.draw_regression, **options):
    draws = [
        draw(np.random.default_rng(k), kind=0, warm=1, **options) for k in range(count)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *draws)


def errors(x, answers):
    return np.linalg.norm(x - answers, axis=-1) / np.linalg.norm(answers, axis=-1)


@pytest.mark.parametrize("name", slow_except(reliability.ORDINARY, "regression"))
def test_an_ordinary_fit_in_float32_is_never_wrong(name):
    right, wrong, _ = reliability.outcome(name, 32, 60)
    assert not wrong.any()
    # In float32 only a small system with a year among its columns can be resolved.
    assert right.mean() > (0.6 if name == "normal equations of 200" else 0.92)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_a_refit_by_the_normal_equations(bits):
    p = refits(200, ordinary.draw_normal_equations)
    with jax.enable_x64(bits == 64):
        found = jax.vmap(lambda a, b, x0: jaxrna.solve_linear(a, b, x0=x0))(*p[:3])
    assert found.success.mean() > 0.95
    assert (
        errors(np.array(found.x), p.answer)[found.success].max() < reliability.LIMITS[bits]
    )


@pytest.mark.slow
def test_an_operator_whose_rounding_hides_the_answer_is_no_success():
    p = refits(200, ordinary.draw_normal_equations)
    found = jax.vmap(lambda a, b, x0: jaxrna.solve_linear(lambda v: a @ v, b, x0=x0))(
        *p[:3]
    )
    assert not (found.success & (errors(found.x, p.answer) > 0.02)).any()


@pytest.mark.slow
def test_a_small_coefficient_is_right_beside_a_large_intercept():
    p = refits(200, ordinary.draw_normal_equations)
    found = jax.vmap(lambda a, b, x0: jaxrna.solve_linear(a, b, x0=x0))(*p[:3])
    assert found.success.mean() > 0.95
    assert_allclose(found.x[found.success], p.answer[found.success], rtol=0.02, atol=2e-4)


@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_a_slow_entry_is_right_beside_one_in_other_units(bits):
    unit = 1e6 if bits == 32 else 1e-9
    answer, rates = np.array([1, 2, 3 * unit, 4 * unit]), np.array([0.5, 0.6, 0.5, 0.6])
    rates[answer.argmin()] = 0.999 if bits == 32 else 0.99999
    with jax.enable_x64(bits == 64):
        found = jaxrna.fixed_point(lambda x: answer + rates * (x - answer), 1.1 * answer)
    assert found.success
    assert_allclose(found.x, answer, rtol=reliability.LIMITS[bits])


@pytest.mark.slow
def test_a_plateau_is_no_answer_beside_large_entries():
    def step(x):
        return jnp.array([x[0] - jnp.tanh(x[0]), (x[1] + 1e9) / 2])

    found = jaxrna.fixed_point(step, jnp.array([1000.0, 0]))
    assert not found.success or abs(found.x[0]) < 1e-3


@pytest.mark.slow
def test_the_tail_of_a_chain_does_not_fail_a_warm_start():
    def stationary(up):
        p = np.append(1, np.cumprod(up / 0.4))
        return p / p.sum()

    def solve(chain, start):
        return jaxrna.fixed_point(lambda p: p @ chain, start)

    ups = np.linspace(0.02, 0.3, 30)[:, None] * np.random.default_rng(0).uniform(0.5, 1, 19)
    chains = np.stack([np.diag(up, 1) + 0.4 * np.eye(20, k=-1) for up in ups])
    chains += np.eye(20) * (1 - chains.sum(2, keepdims=True))
    found = jax.vmap(solve)(chains, np.stack([*map(stationary, 1.05 * ups)]))
    assert found.success.all()
    assert errors(found.x, np.stack([*map(stationary, ups)])).max() < 1e-3


def in_leaves(p):
    def objective(z):
        return ordinary.squares(jnp.append(z["intercept"], z["slopes"]) * z["one"], p)

    x0 = {"intercept": p.x0[:1], "slopes": p.x0[1:], "one": 1.0}
    frozen = {"intercept": False, "slopes": False, "one": True}
    found = jaxrna.minimize(objective, x0, frozen=frozen)
    return jnp.append(found.x["intercept"], found.x["slopes"]), found.success


def as_complex(p):
    def objective(z):
        return ordinary.squares(jnp.append(z.real, z.imag), p)

    found = jaxrna.minimize(objective, p.x0[:4] + 1j * p.x0[4:])
    return jnp.append(found.x.real, found.x.imag), found.success


def with_a_given_gradient(p):
    def gradient(x):
        return (p.table @ x - p.response) @ p.table / len(p.table)

    found = jaxrna.minimize(lambda x: ordinary.squares(x, p), p.x0, jac=gradient)
    return found.x, found.success


def in_reverse_mode_only(p):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (same(x), None), lambda _, t: (same(t),))
    found = jaxrna.minimize(lambda x: ordinary.squares(same(x), p), p.x0)
    return found.x, found.success


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve", [in_leaves, as_complex, with_a_given_gradient, in_reverse_mode_only]
)
def test_a_refit_is_corrected_in_any_form(solve):
    p = refits(40)
    x, success = jax.jit(jax.vmap(solve))(p)
    assert success.mean() > 0.9
    assert errors(x, p.answer)[success].max() < 0.02


@pytest.mark.slow
def test_a_refit_keeps_to_its_bounds_and_its_penalty():
    p, lower = refits(40), np.array([-np.inf] * 2 + [0] * 6)
    weight = 0.01 * (lower == 0)

    def exact(table, y):  # The penalty is linear in the box, so it shifts the response.
        shift = np.linalg.pinv(table).T @ weight * len(y)
        return scipy.optimize.lsq_linear(table, y - shift, (lower, np.inf), "bvls").x

    answers = np.stack([*map(exact, p.table, p.response)])
    p = p._replace(x0=np.stack([*map(exact, p.table[:, :270], p.response[:, :270])]))

    def solve(p):
        options = {"args": (p,), "bounds": (lower, None), "l1": weight}
        return jaxrna.minimize(ordinary.squares, p.x0, **options)

    found = jax.jit(jax.vmap(solve))(p)
    assert found.success.mean() > 0.9
    assert errors(found.x, answers)[found.success].max() < 0.02
    assert (found.x >= lower).all()
    assert ((found.x == 0) == (answers == 0))[found.success].mean() > 0.99


@pytest.mark.slow
def test_a_corrected_point_has_its_own_value_and_the_trace_is_the_loops():
    def objective(x, p):
        return ordinary.squares(x, p), x

    num_corrected = 0
    for seed in range(8):
        p = ordinary.draw_regression(np.random.default_rng(seed), kind=0, warm=1)
        seen = []
        found = jaxrna.minimize(
            objective, p.x0, args=(p,), has_aux=True, callback=seen.append, trace=True
        )
        num_corrected += not any(np.array_equal(now.x, found.x) for now in seen)
        assert found.success and errors(found.x, p.answer) < 0.02
        assert np.array_equal(found.aux, found.x)
        assert_allclose(found.value, ordinary.squares(np.float64(found.x), p), rtol=1e-4)
        assert len(seen) == found.num_steps + 1 == np.isfinite(found.trace.value).sum()
        assert found.num_evals > seen[-1].num_evals + 8
    assert num_corrected > 0


@pytest.mark.parametrize("tolerance", [{"rtol": 1e-3}, {"atol": 1e-3}], ids=str)
def test_a_tolerance_of_the_users_is_not_judged(tolerance):
    found = jaxrna.fixed_point(jnp.cos, jnp.ones(3), **tolerance)
    assert found.success and found.num_evals == found.num_steps + 1


def test_a_function_with_no_derivative_keeps_the_verdict_of_the_loop():
    def step(x):
        return jax.pure_callback(np.cos, x, x)

    found = jaxrna.fixed_point(step, jnp.ones(3), jit=True, callback=lambda _: None)
    assert found.success and found.num_evals == found.num_steps + 1


@pytest.mark.parametrize("name", slow_except(list(SOLVERS)[:4], "fixed_point"))
def test_a_function_with_custom_rules_is_judged_and_compiled_once(name):
    def solve(b):
        return SOLVERS[name](lambda x: jax.nn.relu(x) - jax.nn.relu(-x), b, 0 * b)

    solve(np.ones(3))
    with compilations() as messages:
        found = solve(np.arange(3.0))
    assert found.success and found.num_evals > found.num_steps + 3
    assert not messages


@pytest.mark.slow
def test_a_dip_in_a_noisy_value_does_not_hold_the_run():
    def objective(x):  # The start is lower than the minimum, but only by noise.
        return jnp.sum((x - 1) ** 2) / 2 - 1e-3 * (x[0] == start[0]), x - 1

    start = jnp.array([1.008, 1.0])
    found = jaxrna.minimize(objective, start, jac=True)
    assert found.success
    assert_allclose(found.x, 1, atol=1e-4)


def test_a_saddle_is_no_minimum():
    found = jaxrna.minimize(lambda x: x[0] ** 2 + jnp.cos(x[1]), jnp.array([1.0, 0.0]))
    assert found.status == Status.STALLED


@pytest.mark.parametrize("solver", slow_except(["fixed_point", "root"], "fixed_point"))
@pytest.mark.parametrize("size", slow_except([5, 100], 5))
def test_a_slow_chain_still_sums_to_one(solver, size):
    rng = np.random.default_rng(0)
    rates = 10 ** rng.uniform(-3, 0, (40, 1, 1))
    chains = np.eye(size) * (1 - rates) + rates * rng.dirichlet(np.ones(size), (40, size))

    def solve(chain):
        if solver == "root":
            return jaxrna.root(lambda p: p @ chain - p, jnp.ones(size) / size)
        return jaxrna.fixed_point(lambda p: p @ chain, jnp.ones(size) / size)

    found = jax.lax.map(solve, chains)
    assert found.success.mean() > 0.9
    assert_allclose(found.x[found.success].sum(1), 1, atol=2e-3)


@pytest.mark.slow
def test_a_warm_start_on_a_grid_is_right_or_no_success():
    n, t = 96, np.linspace(0, 1, 98)

    def problem(seed):
        rng = np.random.default_rng(seed)
        centres = rng.uniform(0.2, 0.8, (3, 2, 1, 1))
        squares = (t[:, None] - centres[:, 0]) ** 2 + (t - centres[:, 1]) ** 2
        k = 1 + 10 ** (2 + seed % 2) * np.exp(-squares / 0.01).sum(0)
        around = k[2:, 1:-1], k[:-2, 1:-1], k[1:-1, 2:], k[1:-1, :-2]
        down, up, right, left = faces = (k[1:-1, 1:-1] + np.stack(around)) / 2
        across = -np.pad(right[:, :-1], ((0, 0), (0, 1))).ravel()[:-1]
        bands = [
            (down + up + right + left).ravel(),
            across,
            across,
            *[-down[:-1].ravel()] * 2,
        ]
        matrix = scipy.sparse.diags(bands, [0, 1, -1, n, -n], format="csc")
        return faces, scipy.sparse.linalg.spsolve(matrix, np.ones(n * n)).reshape(n, n)

    def jacobi(u, faces):
        v = jnp.pad(u, 1)
        around = jnp.stack([v[2:, 1:-1], v[:-2, 1:-1], v[1:-1, 2:], v[1:-1, :-2]])
        return ((faces * around).sum(0) + 1) / faces.sum(0)

    for seed in range(6):
        faces, answer = problem(seed)
        found = jaxrna.fixed_point(jacobi, 1.03 * answer, args=(faces,))
        assert not found.success or errors(found.x.ravel(), answer.ravel()) < 0.02


def noise(x, size):
    return jax.lax.stop_gradient(size * jnp.sin(1e7 * x + 1e5 * x.sum()))


@pytest.mark.parametrize(
    "name", slow_except(["minimize", "fixed_point", "root"], "minimize")
)
def test_a_noisy_run_ends(name):
    b = jnp.linspace(1, 2, 5)

    def solve(size):
        def objective(x):
            return jnp.sum(jnp.cosh(x - b) + noise(x, size)), jnp.sinh(x - b) + noise(
                x, size
            )

        if name == "minimize":
            return jaxrna.minimize(objective, 0 * b, jac=True)
        if name == "root":
            return jaxrna.root(lambda x: objective(x)[1], 0 * b)
        return jaxrna.fixed_point(lambda x: (x + b) / 2 + noise(x, size), 0 * b)

    found = jax.lax.map(solve, jnp.geomspace(1e-4, 0.3, 12))
    assert (
        np.median(found.num_steps) < 4000
        and (found.status != Status.MAX_STEPS).mean() > 0.9
    )
    assert found.success[0]
    assert errors(found.x, b)[found.success].max() < 0.02


@pytest.mark.slow
def test_one_unknown_of_a_black_box_has_a_tolerance():
    def solve(seed):
        p = jax.tree.map(jnp.asarray, ordinary.draw_ridge(np.random.default_rng(seed)))
        return jaxrna.minimize(
            lambda x: slope(x, p), p.x0, jac=True, jit=False, max_steps=60
        )

    slope = jax.jit(jax.value_and_grad(ordinary.held_out_error))
    assert sum(solve(seed).success for seed in range(30)) >= 27


@pytest.mark.slow
def test_forming_the_jacobian_takes_a_few_times_the_memory_of_the_function():
    def solve(table):
        return jaxrna.minimize(lambda x: jnp.cosh(table @ x - 1).sum(), jnp.zeros(64)).x

    rows = 100_000
    compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct((rows, 64), "float32")).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * 4 * rows


@given(st.integers(0, 2**31))
def test_the_exact_residual_has_twice_the_digits(seed):
    rng = np.random.default_rng(seed)
    a = np.float32(spd(np.geomspace(1, 1e4, 6), seed) * 10 ** rng.uniform(-9, 9, (6, 1)))
    x = np.float32(rng.normal(size=6))
    b = a @ x
    found = jax.jit(dense.exact_residual)(a, x, b)
    assert (abs(found - (np.float64(a) @ x - b)) < 1e-9 * (abs(a) @ abs(x))).all()
