"""Each prox against a numerical minimiser, and its conjugate against a closed form."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxrna import prox

# A prox, its function f, and f* with the interval on which that is finite.
CASES = {
    "zero": (prox.zero, lambda x: 0, lambda y: 0, (0, 0)),
    "l1": (lambda: prox.l1(2.0), lambda x: 2 * abs(x), lambda y: 0, (-2, 2)),
    "l1 to a centre": (
        lambda: prox.l1(2.0, 1.0),
        lambda x: 2 * abs(x - 1),
        lambda y: y,
        (-2, 2),
    ),
    "linear": (
        lambda: prox.linear(3.0, prox.l1(2.0)),
        lambda x: 3 * x + 2 * abs(x),
        lambda y: 0,
        (1, 5),
    ),
    "poisson": (
        lambda: prox.poisson(3.0, 2.0),
        lambda x: 2 * (x - 3 * np.log(x)) if x > 0 else 1e4 * (1 - x),
        lambda y: -6 * np.log(2 - y),
        (-50, 2),
    ),
    "l2_ball": (
        lambda: prox.l2_ball(1.5, 0.5),
        lambda x: 1e3 * max(-1 - x, 0, x - 2),
        lambda y: max(-y, 2 * y),
        (-50, 50),
    ),
    "squared_l2": (
        lambda: prox.squared_l2(2.0, 1.0),
        lambda x: (x - 1) ** 2,
        lambda y: y * y / 4 + y,
        (-50, 50),
    ),
    "box": (
        lambda: prox.box(-1.0, 2.0),
        lambda x: 1e3 * max(-1 - x, 0, x - 2),
        lambda y: max(-y, 2 * y),
        (-50, 50),
    ),
    "huber": (
        lambda: prox.huber(0.5, 2.0),
        lambda x: 2 * scipy.special.huber(0.5, x),
        lambda y: y * y / 4,
        (-1, 1),
    ),
    "hinge": (
        lambda: prox.hinge(-1.0, 2.0),
        lambda x: 2 * max(0, 1 + x),
        lambda y: -y,
        (0, 2),
    ),
    "logistic": (
        lambda: prox.logistic(-1.0, 2.0),
        lambda x: 2 * np.logaddexp(0, x),
        lambda y: -2 * (scipy.special.entr(y / 2) + scipy.special.entr(1 - y / 2)),
        (0, 2),
    ),
}


def minimiser(f, v, step, bounds=(-50, 50)):
    return scipy.optimize.minimize_scalar(
        lambda x: f(x) + (x - v) ** 2 / (2 * step), bounds=bounds, options={"xatol": 1e-9}
    ).x


@functools.cache
def compiled_pair(make):
    return jax.jit(lambda v, step: (make()(v, step), prox.conjugate(make())(v, step)))


@pytest.mark.parametrize("name", CASES)
@given(v=st.floats(-5, 5), step=st.floats(0.05, 5))
def test_against_a_minimiser_and_moreaus_identity(name, v, step):
    make, f, conjugate, domain = CASES[name]
    with jax.enable_x64(True):
        ours, dual = compiled_pair(make)(v, step)
    assert_allclose(ours, minimiser(f, v, step), atol=1e-5)
    assert_allclose(dual, minimiser(conjugate, v, step, domain), atol=1e-5)


def test_groups_and_complex_entries_shrink_together():
    v = np.array([[3.0, 0.3, 0], [4.0, 0.4, 0]])
    column = scipy.optimize.minimize(
        lambda x: 2 * np.linalg.norm(x) + np.sum((x - v[:, 0]) ** 2), v[:, 0]
    ).x
    shrunk = prox.l21(2.0, 0)(v, 0.5)
    assert_allclose(shrunk, np.c_[column, np.zeros((2, 2))], atol=1e-4)
    assert_allclose(prox.l1(2.0)(v[0] + 1j * v[1], 0.5), shrunk[0] + 1j * shrunk[1], 1e-6)
    assert_allclose(prox.l21(2.0, (0,))(v, 0.5), shrunk, rtol=1e-6)
    projected = prox.conjugate(prox.l21(2.0, 0))(v, 0.5)
    assert_allclose(projected, v * [2 / 5, 1, 1], rtol=1e-5)
    assert np.isfinite(jax.jit(jax.grad(lambda v: prox.l21(2.0, 0)(v, 0.5).sum()))(v)).all()


@pytest.mark.parametrize("bits", [32, 64])
def test_the_logistic_prox_over_sixteen_decades(bits):
    sizes = np.logspace(-8, 8, 49, dtype=f"float{bits}")
    v, t = (g.ravel() for g in np.meshgrid(np.r_[-sizes, 0, sizes], sizes))
    v, t = np.longdouble(v), np.longdouble(t)
    low, high = v, v + t
    for _ in range(200):
        u = (low + high) / 2
        above = u - v > t * scipy.special.expit(-u)
        low, high = np.where(above, low, u), np.where(above, u, high)
    with jax.enable_x64(bits == 64):
        found = np.asarray(prox.logistic(1.0)(v.astype(sizes.dtype), t.astype(sizes.dtype)))
    # A rounding error in v or t moves the root by this much.
    s = scipy.special.expit(-u)
    blur = np.finfo(sizes.dtype).eps * (abs(u) + (abs(v) + t * s) / (1 + t * s * (1 - s)))
    assert (abs(found - u) <= 8 * blur).all()


def test_pytrees_of_points_steps_and_settings():
    v = {"a": jnp.array([3.0, -3.0]), "b": 3.0}
    found = prox.l1({"a": 1.0, "b": 2.0})(v, {"a": jnp.array([1.0, 2.0]), "b": 1.0})
    assert_allclose(np.r_[found["a"], found["b"]], [2, -1, 1])


V = np.array([3.0, -0.5, 0.25])
ROWS = np.array([[1.0, 2, 0], [0, 1e-9, 1e-9]])
# Each builds its prox from one positive setting, which is the weight if it has one.
WEIGHTED = {
    "l1": lambda w: prox.l1(w, 2.0),
    "l21": lambda w: prox.l21(w, 0),
    "squared_l2": lambda w: prox.squared_l2(w, 2.0),
    "huber": lambda w: prox.huber(0.5, w),
    "hinge": lambda w: prox.hinge(-1.0, w),
    "poisson": lambda w: prox.poisson(np.array([2.0, 0, 1]), w),
}
CHECKED = {
    **WEIGHTED,
    "logistic": lambda w: prox.logistic(-1.0, w),
    "huber's delta": prox.huber,
    "counts": prox.poisson,
    "box": lambda w: prox.box(0.0, w),
    "l2_ball": prox.l2_ball,
    "simplex": prox.simplex,
}
ALL = {
    **CHECKED,
    "affine": lambda w: prox.affine(ROWS, w * ROWS[:, 1]),
    "linear": lambda w: prox.linear(w, prox.box(-1, 1)),
    "separable": lambda w: prox.separable(prox.l1(w)),
}


def with_conjugate(make):
    return jax.jit(lambda v, t, w: (make(w)(v, t), prox.conjugate(make(w))(v, t)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_nans_derivatives_and_traced_settings(name, x64):
    make = ALL[name]
    both = with_conjugate(make)
    assert_allclose(both(V, 0.7, 1.3)[0], make(1.3)(V, 0.7), atol=1e-14)
    check_grads(both, (V, 0.7, 1.3), 1, eps=1e-6)
    assert np.isnan(both(V * [np.nan, 1, 1], 0.7, 1.3)).T[0].all()
    assert np.isnan(both(V, 0.7, np.nan)).all()
    if name in CHECKED:
        assert np.isnan(both(V, 0.7, -1.0)).all()
        with pytest.raises(ValueError, match=r"must (be zero or positive|not exceed)"):
            make(-1.0)


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_of_zero_and_infinity(name):
    minimum = {"l21": 0, "huber": 0, "hinge": -1, "poisson": [2, 0, 1]}.get(name, 2)
    both = with_conjugate(WEIGHTED[name])
    slopes = jax.jit(jax.jacrev(both, (0, 1)))
    free = np.maximum(V, 0) if name == "poisson" else V
    for weight, expected in ((0.0, free), (np.inf, minimum), (1e30, minimum)):
        found, dual = both(V, 1.0, weight)
        assert_allclose(found, expected, atol=1e-6)
        assert_allclose(found + dual, V, atol=1e-6)
        assert np.isfinite(ravel_pytree(slopes(V, 1.0, weight))[0]).all()
        assert np.isnan(both(V * np.nan, 1.0, weight)).all()


def test_other_infinite_settings():
    assert_allclose(prox.huber(np.inf, 3.0)(V, 1.0), V / 4)
    assert_allclose(prox.huber(np.inf, 0.0)(V, 1.0), V)
    assert_allclose(prox.huber(0.0, np.inf)(V, 1.0), V)
    assert_allclose(prox.l2_ball(np.inf)(V, 1.0), V)
    assert_allclose(prox.simplex()(V * [-np.inf, 1, 1], 1.0), [0, 0.125, 0.875])
    with pytest.raises(ValueError, match="weight must be finite"):
        prox.logistic(1.0, np.inf)
    assert np.isnan(jax.jit(lambda w: prox.logistic(1.0, w)(V, 1.0))(np.inf)).all()


def test_a_weight_of_zero_has_the_derivative_of_the_identity():
    for free in (prox.l1(0.0), prox.l21(0.0, 0), prox.logistic(1.0, 0.0)):
        assert_allclose(jax.jit(jax.jacrev(free))(np.zeros(2), 1.0), np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l1", "l21", "squared_l2", "huber", "l2_ball", "affine"])
def test_complex_derivatives_agree_with_finite_differences(name, x64):
    v = np.array([3 + 4j, 0.1 - 0.2j, 0])
    check_grads(with_conjugate(ALL[name]), (v, 0.7, 1.3), 1, eps=1e-6)


@pytest.mark.parametrize("name", ["hinge", "logistic", "poisson", "box", "simplex"])
def test_an_order_needs_real_points(name):
    with pytest.raises(TypeError, match=f"prox.{name} is defined for real points"):
        ALL[name](1.0)(V * 1j, 1.0)


def test_traced_labels_of_zero_and_one_give_nan():
    for make in (prox.hinge, prox.logistic):
        found = jax.jit(lambda y, make=make: make(y)(V, 1.0))(np.array([0, 1, -1]))
        assert list(np.isnan(found)) == [True, False, False]


def test_projections_equal_scipys(x64):
    def nearest(step, kind, constraint, **options):
        return scipy.optimize.minimize(
            lambda x: np.sum((x - V) ** 2 / step),
            V,
            constraints={"type": kind, "fun": constraint},
            tol=1e-12,
            **options,
        ).x

    for step in (1.0, np.array([4.0, 0.5, 0.1])):
        expected = nearest(step, "eq", lambda x: x.sum() - 2, bounds=[(0, None)] * 3)
        assert_allclose(prox.simplex(2.0)(V, step), expected, atol=1e-6)
    expected = nearest(1, "ineq", lambda x: 4 - np.sum((x - 1) ** 2))
    assert_allclose(prox.l2_ball(2.0, 1.0)(V, 0.3), expected, atol=1e-6)
    expected = nearest(1, "eq", lambda x: [x[0] + 2 * x[1] - 1, x[1] + x[2] - 2])
    redundant = prox.affine(np.r_[ROWS, 2 * ROWS[:1]], np.array([1, 2e-9, 2]))
    assert_allclose(redundant(V, 0.3), expected, atol=1e-6)


def test_projections_along_an_axis_and_far_away():
    v = np.array([[1e8, 1e8, 0], [0.5, 0.25, -1]])
    assert_allclose(prox.simplex(axis=1)(v, 1.0), [[0.5, 0.5, 0], [0.625, 0.375, 0]])
    assert_allclose(prox.simplex()(v, 1.0), [[0.5, 0.5, 0], [0, 0, 0]])
    v = np.array([[3e30, 4e30], [3e-30, 4e-30]])
    assert_allclose(prox.l2_ball(5.0, axis=1)(v, 1.0), [[3, 4], v[1]], rtol=1e-6)
    assert_allclose(prox.l2_ball(5e-31)(v[1], 1.0), v[1] / 10, rtol=1e-6)


def test_contradictory_equalities():
    def project(b):
        return prox.affine(np.ones((2, 3)), b)(V, 1.0)

    with pytest.raises(ValueError, match="has no solution"):
        project(np.array([1.0, 2.0]))
    assert np.isnan(jax.jit(project)(np.array([1.0, 2.0]))).all()


@pytest.mark.parametrize("name", ["l21", "l2_ball", "affine"])
def test_a_step_that_varies_within_a_group_gives_nan(name):
    both = with_conjugate(ALL[name])
    assert_allclose(both(V, np.full(3, 0.5), 1.0), both(V, 0.5, 1.0), atol=1e-6)
    assert np.isnan(both(V, np.array([50.0, 50, 60]), 1.0)).all()


def test_the_poisson_prox_keeps_its_digits():
    sizes = np.logspace(-8, 8, 9, dtype="float32")
    v, t, n = (
        g.ravel() for g in np.meshgrid(np.r_[-1.5 * sizes, 1.5 * sizes], sizes, sizes)
    )
    found = prox.poisson(n)(v, t)
    v, t, n = map(np.float64, (v, t, n))
    root = np.sqrt((v - t) ** 2 + 4 * t * n)
    expected = np.where(v > t, (v - t + root) / 2, 2 * t * n / (root + abs(t - v)))
    assert_allclose(found, expected, rtol=2e-6)


def test_conjugates_keep_their_digits_under_a_long_step():
    assert_allclose(prox.conjugate(prox.l1(1e-6))(1e3, 7.0), 1e-6, rtol=1e-6)
    assert_allclose(prox.conjugate(prox.squared_l2())(1.0, 1e9), 1e-9, rtol=1e-6)


def test_each_block_has_its_prox_and_its_step():
    f = prox.separable({"a": prox.l1(1.0), "b": (prox.box(0, 1), lambda v, t: v / (1 + t))})
    v = {"a": [3.0, -4.0], "b": (3.0, 3.0)}
    assert jax.tree.leaves(f(v, 2.0)) == [1, -2, 1, 1]
    assert jax.tree.leaves(f(v, {"a": [1.0, 3.0], "b": 0.5})) == [2, -1, 1, 2]
    assert jax.tree.leaves(prox.conjugate(f)(v, 2.0)) == [1, -1, 1, 1]
    with pytest.raises(ValueError, match="Nest them as the operator"):
        f((1.0, 2.0), 1.0)


def test_new_settings_compile_nothing_and_proxes_pickle():
    for make in ALL.values():
        first, second = make(1), pickle.loads(pickle.dumps(make(np.float32(2.5))))
        assert jax.tree.map(jax.typeof, jax.tree.leaves(first)) == jax.tree.map(
            jax.typeof, jax.tree.leaves(second)
        )
        assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_box_may_close_over_jax_arrays_under_jit():
    ends = jnp.zeros(2), jnp.ones(2)
    clipped = jax.jit(lambda x: prox.box(*ends)(x, 1.0))(jnp.array([-1.0, 2.0]))
    assert clipped.tolist() == [0, 1]
