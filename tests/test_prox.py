"""Each prox against a numerical minimiser, and its conjugate against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrna import prox

# A prox, its function f, and f* with the interval on which that is finite.
CASES = {
    "zero": (prox.zero, lambda x: 0, lambda y: 0, (0, 0)),
    "l1": (lambda: prox.l1(2.0), lambda x: 2 * abs(x), lambda y: 0, (-2, 2)),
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


@pytest.mark.parametrize("name", CASES)
@given(v=st.floats(-5, 5), step=st.floats(0.05, 5))
def test_against_a_minimiser_and_moreaus_identity(name, v, step):
    make, f, conjugate, domain = CASES[name]
    with jax.enable_x64(True):
        ours, dual = make()(v, step), prox.conjugate(make())(v, step)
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
    assert np.isfinite(jax.grad(lambda v: prox.l21(2.0, 0)(v, 0.5).sum())(v)).all()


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
