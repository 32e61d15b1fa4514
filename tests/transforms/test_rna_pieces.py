"""The parts of `rna`, each against a dense or textbook computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrna.transforms import secants
from jaxrna.transforms.constraints import Box
from jaxrna.transforms.rna import clipping, directions, scaling
from jaxrna.transforms.rna.trials import Line
from tests.helpers import spd


@jax.jit
def take_in(window, point, residual, accept):
    window, trial = secants.observe(window, point, residual)
    return secants.advance(window, trial, accept)


def test_the_window_solves_least_squares_on_the_last_accepted_pairs(x64):
    rng = np.random.default_rng(0)
    window, accepted = secants.empty(np.zeros(12), 4), []
    for accept in [True] * 6 + [False] + [True] * 2:
        point, residual = rng.normal(size=(2, 12)) * 10.0 ** rng.integers(-2, 3)
        window = take_in(window, point, residual, accept)
        accepted += [(point, residual)] * accept

    s, d = np.diff(accepted, axis=0)[-4:].transpose(1, 2, 0)
    residual, ridge = accepted[-1][1], 0.01
    stacked = np.vstack([d, np.diag(ridge**0.5 * np.linalg.norm(d, axis=0))])
    theta = np.linalg.lstsq(stacked, np.append(residual, np.zeros(4)))[0]
    found = secants.solve(window, ridge)
    assert_allclose(window.point_sum(found), s @ theta, rtol=1e-7)
    assert_allclose(window.residual_sum(found), d @ theta, rtol=1e-7)


def test_the_lbfgs_step_is_the_two_loop_recursion(x64):
    rng = np.random.default_rng(0)
    s, r, m = rng.normal(size=(5, 9)), rng.normal(size=9), spd(np.arange(1.0, 10))
    d = s * rng.uniform(1, 9, size=s.shape)  # No one matrix maps every s to its d.
    corrections, h = rng.uniform(0.5, 2, size=5), 0.3
    ages, valid = np.array([1, 0, 4, 3, 2]), np.array([True, True, True, False, True])
    newest_first = [1, 0, 4, 2]

    q, a = r, {}
    for i in newest_first:
        a[i] = s[i] @ q / (s[i] @ d[i])
        q = q - a[i] * d[i]
    q = h * m @ q
    for i in reversed(newest_first):
        q = q + s[i] * (a[i] / corrections[i] - d[i] @ q / (s[i] @ d[i]))

    curvatures = s @ d.T * np.outer(valid, valid)
    model = directions.Model(
        valid, ages, 1, d @ m @ d.T, d @ m @ r, curvatures, s @ r * valid
    )
    step = jax.jit(directions.lbfgs)(model, h, corrections)
    assert_allclose(step.alpha @ s + m @ (step.beta @ d + step.h * r), q, rtol=1e-10)


@jax.jit
def learn(scale, s, d, usable=True):
    window = take_in(secants.empty(s, 1), 0 * s, 0 * d, True)
    return scaling.learn(scale, secants.observe(window, s, d)[1], usable)


def test_the_scale_follows_the_diagonal_of_the_bfgs_update(x64):
    rng = np.random.default_rng(0)
    w, s = rng.uniform(1, 5, size=6), rng.normal(size=6)
    d = spd(np.arange(1.0, 7)) @ s
    b = np.diag(1 / w) * (d @ (w * d)) / (s @ d)
    b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(d, d) / (s @ d)
    old = scaling.start(s)._replace(diagonal=w)
    product = learn(old, s, d).diagonal * np.diag(b)
    assert_allclose(product, product[0], rtol=1e-10)
    assert_allclose(learn(old, s, d, False).diagonal, w)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_power_of_the_scale_that_fits_is_used(power, x64):
    w, s = np.logspace(-3, 3, 6), np.ones(6)
    old = scaling.start(s)._replace(diagonal=w)
    chosen = old._replace(misfits=learn(old, s, s / w**power).misfits)
    assert_allclose(chosen.weights(), w**power)


def line_of(coefficients):
    """The line of a polynomial, lowest power first."""
    phi = np.polynomial.Polynomial(coefficients)
    slope = phi.deriv()
    line = Line.from_slopes(*jnp.array([slope(0), slope(1) - slope(0)]))
    return line.with_values(*jnp.array([phi(0), phi(1)]), 1e-7, jnp.ones(()))


def test_a_rejected_step_is_cut_to_the_minimum_of_a_power_law():
    assert_allclose(line_of([0, -1, 500]).shrink(), 1e-3, rtol=1e-5)
    wall = line_of([0, -1, 0, 0, 0, 0, 100])
    assert_allclose(wall.shrink(), 600**-0.2, rtol=1e-5)


def test_a_cut_that_no_fit_supports_is_moderate():
    cliff = Line(*jnp.array([-1.0, 1.0, 1e20]))  # A jump in value, with gentle slopes.
    steep_wall = line_of([0, -1, *[0] * 200, 2])  # Its minimum is at 0.97.
    for line in cliff, steep_wall, cliff._replace(rise=jnp.inf):
        assert 0.01 < line.shrink() < 0.7


def test_values_that_are_mostly_rounding_give_way_to_the_slopes():
    line = Line.from_slopes(*jnp.array([-1e-3, 1e-3]))

    def rise(end):
        return line.with_values(*jnp.array([1e4, end]), 1e-7, jnp.ones(())).rise

    assert rise(1e4 + 1e-3) == line.rise < 0
    assert rise(1e4 + 1) == 1


def test_the_correction_is_the_curvature_at_the_end_of_a_cubic():
    cubic = line_of([0, -4, 1, 1])  # φ'' goes from 2 to 8.
    assert_allclose(cubic.correction(), 8 / 5, rtol=1e-6)
    # For exp(-50 t), the cubic's is negative.
    assert 0.01 < Line(*jnp.array([-50.0, 50.0, -1.0])).correction() < 1


def test_an_update_to_a_bound_stays_inside_and_is_snapped_to_it():
    rng = np.random.default_rng(0)
    x, bound = np.float32(rng.uniform(1, 100, 1000)), np.float32(rng.uniform(-1, 1, 1000))
    box = Box(bound, np.float32(np.inf))
    assert (x + (bound - x) < bound).any()
    moved = x + jax.jit(clipping.updates_to)(box, bound, x)
    assert (moved >= bound).all()
    assert (jax.jit(Box.snap)(box, moved, x) == bound).all()
    assert (jax.jit(Box.step)(box, x, bound - x) == bound).all()


def test_a_step_that_clipping_turns_uphill_is_halved():
    box, gradient = Box(jnp.array([-0.3, -9]), jnp.array(9.0)), jnp.array([1.0, 1.0])
    target = clipping.descending(box, jnp.zeros(2), jnp.array([-2.0, 1.0]), gradient)
    assert_allclose(target, [-0.3, 0.25])
