"""The safeguard's decisions, on a window that has seen two points."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrna.transforms import safeguard, secants


def decide(residual, *, extrapolated, excess=0.0, failures=0, **flags):
    """Accepts or rejects a trial after a point whose residual norm is 1."""
    x = jnp.zeros(2)
    guard, window = safeguard.start(x), secants.empty(x, 3)
    for point, r in ((x, 2.0), (x + 1, 1.0)):
        window, trial = secants.observe(window, point, jnp.array([r, 0]), jnp.float32(1))
        guard, window, _ = safeguard.accept_or_reject(
            guard, window, trial, None, rise=jnp.float32(0)
        )
    guard = guard._replace(
        extrapolated=jnp.array(extrapolated),
        excesses=guard.excesses.at[0].set(excess),
        regularization=jnp.float32(1e-2),
        num_failures=jnp.int32(failures),
    )
    window, trial = secants.observe(window, x + 3, jnp.array([0, residual]), jnp.float32(1))
    rise = trial.residual_norm - 1
    return safeguard.accept_or_reject(guard, window, trial, None, rise=rise, **flags)


@pytest.mark.parametrize(
    ("residual", "settings", "accepted", "ridge"),
    [
        (0.5, {"extrapolated": True}, True, 5e-3),
        (9.0, {"extrapolated": False}, True, 5e-3),
        (1.4, {"extrapolated": True, "excess": 1.0}, True, 5e-3),
        (1.6, {"extrapolated": True, "excess": 1.0}, False, 0.1),
        (1.1, {"extrapolated": True}, False, 0.1),
        (1.1, {"extrapolated": True, "rounding_error": 0.2}, True, 5e-3),
        (0.5, {"extrapolated": True, "overshot": True}, False, 0.1),
        (np.nan, {"extrapolated": False}, False, 0.1),
    ],
)
def test_what_is_accepted_and_how_the_ridge_moves(residual, settings, accepted, ridge):
    guard, window, theta = decide(residual, **settings)
    assert window.point[0] == (3 if accepted else 1)
    assert window.valid.any() == theta.any() == accepted
    assert guard.regularization == pytest.approx(ridge)


def test_a_repeated_point_is_followed_by_a_plain_step_and_costs_no_history():
    guard, window, theta = decide(1.01, extrapolated=True, stagnating=True)
    assert window.point[0] == 3 and window.valid.sum() == 1
    assert not theta.any() and not guard.extrapolated


def test_plain_steps_are_halved_while_they_give_nan():
    shares = [decide(np.nan, extrapolated=False, failures=n)[0].damping for n in range(3)]
    assert shares == [1, 0.5, 0.25]
