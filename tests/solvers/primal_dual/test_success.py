"""A success without a tolerance is true, whatever the start, the shift and the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxrna
from jaxrna import prox

pytestmark = pytest.mark.optimized

SIZE = 10
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)
TALL = np.random.default_rng(0).normal(size=(16, SIZE))
KINDS = ["squared fit", "absolute fit", "least squares", "equations", "zero", "close fit"]


def solve(kind, matrix, target, signal, scale, x0, y0, **options):
    """All the kinds in one program: two with total variation, and four with `TALL`."""

    def f_conjugate(v, step):
        terms = prox.l1(0.4 * scale), prox.squared_l2(scale, target)
        return jnp.where(kind < 2, *(prox.conjugate(term)(v, step) for term in terms))

    def g(v, step):
        terms = prox.squared_l2(scale, signal), prox.l1(scale, signal), prox.l1(1e3 * scale)
        return jnp.select([kind == 0, kind == 1, kind == 4], [t(v, step) for t in terms], v)

    f = prox.conjugate(f_conjugate)
    return jaxrna.primal_dual(matrix, f, g, x0, y0=y0, **{"max_steps": 3000, **options})


def problem(rng, kind, shift, dtype):
    """The data, rounded to `dtype`, and their solution less the shift."""

    def rounded(v):
        return v.astype(dtype).astype(float)

    signal = rounded(rng.normal(size=SIZE) + shift) - shift
    matrix = np.r_[DIFFERENCES, np.zeros((7, SIZE))] if kind < 2 else rounded(TALL)
    misfit = 10 ** rng.uniform(-6, -1) if kind == 5 else kind != 3
    target = rounded(matrix @ (signal + shift) + misfit * rng.normal(size=16))
    dual = scipy.optimize.lsq_linear(DIFFERENCES.T, signal, (-0.4, 0.4), method="bvls").x
    fit = np.linalg.lstsq(matrix, target - shift * matrix.sum(1))[0]
    # An absolute fit that outweighs twice the variation keeps the signal as it is.
    solution = [signal - dual @ DIFFERENCES, signal, fit, fit, 0, fit][kind]
    return (matrix, target, signal + shift), solution


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("balanced", [True, False], ids=["balanced", "fixed"])
def test_no_false_success(bits, balanced):
    rng, dtype = np.random.default_rng(bits), f"float{bits}"
    options = {} if balanced else {"method": jaxrna.anderson()}
    compiled = jax.jit(lambda *data: solve(*data, **options))

    def maybe(low, high):
        return (rng.random() < 0.5) * 10 ** rng.uniform(low, high)

    successes = []
    for kind in 20 * [*range(len(KINDS))]:
        shift = maybe(0, 4 if bits == 32 else 11) * (KINDS[kind] != "zero")
        scale = maybe(-6, 6) * balanced or 1.0
        data, expected = problem(rng, kind, shift, dtype)
        x0 = maybe(0, 12) * rng.normal(size=SIZE) + shift * rng.integers(2)
        y0 = maybe(0, 6) * scale * rng.normal(size=16)
        with jax.enable_x64(bits == 64):
            found = compiled(kind, *(np.asarray(v, dtype) for v in (*data, scale, x0, y0)))
        error = abs(np.asarray(found.x).astype(float) - shift - expected).max()
        # A step that is below the rounding of x hides an error of this many epsilons.
        hidden = np.linalg.cond(TALL) ** 2 / 2 if kind > 1 else 20
        allowed = (1e-2 if bits == 32 else 5e-6) + hidden * np.finfo(dtype).eps * shift
        assert not found.success or error <= allowed, (KINDS[kind], shift, scale, x0, y0)
        successes.append(bool(found.success))
    assert np.mean(successes) >= (0.9 if balanced else 0.7)


@pytest.mark.slow
def test_a_linear_program_with_rows_of_very_different_sizes():
    @jax.jit
    def run(a, top, cost):
        f, g = prox.box(-np.inf, top), prox.linear(cost, prox.box(-1, 1))
        return jaxrna.primal_dual(a, f, g, jnp.zeros(4), max_steps=1000)

    rng, successes, num_wrong = np.random.default_rng(0), [], 0
    for decades in 20 * [0, 2, 4, 6]:
        a, top, cost = rng.normal(size=(6, 4)), rng.uniform(0.1, 1, 6), rng.normal(size=4)
        sizes = np.logspace(0, decades, 6)
        found = run(sizes[:, None] * a, sizes * top, cost)
        expected = scipy.optimize.linprog(cost, a, top, bounds=(-1, 1)).x
        is_wrong = found.success and abs(found.x - expected).max() >= 1e-2
        assert not is_wrong or decades > 2
        num_wrong += bool(is_wrong)
        successes.append(bool(found.success))
    assert num_wrong <= 1  # In float32, about one in 100 of the two worst kinds is wrong.
    assert sum(successes[::4]) >= 19


@pytest.mark.slow
def test_given_steps_that_are_far_too_short_or_out_of_balance():
    @jax.jit
    def run(*data, sigma, tau):
        return solve(*data, sigma=sigma, tau=tau, max_steps=1500)

    rng = np.random.default_rng(0)
    for kind, power, other in np.ndindex(len(KINDS), 3, 5):
        warm = rng.integers(2)
        data, expected = problem(rng, kind, 0, "float32")
        # The product of the steps falls by up to 1e-16, and their ratio spans 1e±16.
        length, weight = 1e-4**power / 8, 1e4 ** (other - 2)
        start = warm * rng.normal(size=SIZE), warm * rng.normal(size=16)
        found = run(kind, *data, 1.0, *start, sigma=length * weight, tau=length / weight)
        is_right = abs(found.x - expected).max() < 1e-2
        assert is_right or not found.success, (KINDS[kind], length, weight, warm)
        assert found.success or (power, other) != (0, 2), (KINDS[kind], warm)


@pytest.mark.slow
def test_a_large_leaf_does_not_hide_a_small_one(x64):
    @jax.jit
    def run(signals, weights, slopes):
        f = prox.separable(tuple(prox.l1(0.4 * w) for w in slopes))
        g = prox.separable(tuple(map(prox.squared_l2, weights, signals)))
        differences = lambda x: (jnp.diff(x[0]), jnp.diff(x[1]))  # noqa: E731
        return jaxrna.primal_dual(differences, f, g, signals)

    rng = np.random.default_rng(0)
    for size, weight in [(s, w) for s in (1e-8, 1e-4, 1e8) for w in (1, 1 / s, 1e-3)]:
        problems = [problem(rng, 0, 0, "float64") for _ in range(2)]
        (first, second), expected = zip(
            *((data[2], x) for data, x in problems), strict=True
        )
        found = run((first, size * second), (1.0, weight), (1.0, weight * size))
        error = abs(np.r_[found.x[0], found.x[1] / size] - np.concatenate(expected)).max()
        assert error < 1e-5 or not found.success, (size, weight)
        assert found.success or weight != 1, size


@pytest.mark.slow
def test_nonnegative_least_squares_in_any_units(x64):
    @jax.jit
    def run(a, y):
        f, g = prox.squared_l2(center=y), prox.box(0, np.inf)
        return jaxrna.primal_dual(a, f, g, jnp.zeros(6))

    for seed in range(400):
        rng = np.random.default_rng(seed)
        a, y = (rng.normal(size=s) * 10 ** rng.uniform(-3, 3) for s in ((20, 6), 20))
        found, expected = run(a, y), scipy.optimize.nnls(a, y)[0]
        assert found.success, seed
        assert abs(found.x - expected).max() <= 1e-5 * abs(y).max() / abs(a).max(), seed
