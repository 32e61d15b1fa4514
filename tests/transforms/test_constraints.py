import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxrna.transforms import constraints

INF = np.inf
X = jnp.zeros(3)


@pytest.mark.parametrize(
    "bounds",
    [
        (np.array([0, -INF, 1]), np.array([2, 3, INF])),
        ([0, None, 1], [2, 3, None]),
        [(0, 2), (None, 3), (1, None)],
        np.array([(0, 2), (-INF, 3), (1, INF)]),
        scipy.optimize.Bounds([0, -INF, 1], [2, 3, INF]),
    ],
)
@pytest.mark.parametrize("x", [X, list(X)], ids=["array", "list"])
def test_every_form_of_bounds_gives_the_same_box(bounds, x):
    box = constraints.parse(x, bounds).box
    np.testing.assert_array_equal(box.lower, [0, -INF, 1])
    np.testing.assert_array_equal(box.upper, [2, 3, INF])


def test_a_prefix_covers_the_leaves_below_it():
    x = {"layer": (jnp.zeros((2, 3)), X), "bias": X, "none": None}
    lower = {"layer": 1.0, "bias": None, "none": None}
    found = constraints.parse(x, (lower, 5), {"layer": (X + 2, 3), "bias": 0, "none": 1})
    clipped = found.box.clip(x)
    assert [float(leaf.sum()) for leaf in jax.tree.leaves(clipped)] == [0, 6, 3]
    assert found.penalty(clipped) == 6 * 2 + 3 * 3


@pytest.mark.parametrize(
    ("x", "settings", "message"),
    [
        (X, {"bounds": (1, 0)}, "must not exceed"),
        (X, {"bounds": (np.nan, 1)}, "lower bound must be a number"),
        (X, {"bounds": (0, -INF)}, "upper bound must be a number"),
        (X, {"bounds": (np.zeros(2), 1)}, r"broadcast.*\(3,\), got \(2,\)"),
        (X, {"bounds": 1.0}, "must be a pair"),
        (X, {"bounds": [(0, 1)] * 4}, "got 4 items"),
        (X, {"bounds": ({"a": 0}, 1)}, "pytree like x0"),
        (X, {"l1": -1.0}, "l1 must be zero or positive"),
        (X, {"l1": INF}, "l1 must be finite"),
        (X + 0j, {"l1": 1.0}, "l1 needs real unknowns"),
        (X + 0j, {"bounds": (0, 1)}, "bounds needs real unknowns"),
        (X[:2], {"bounds": [(0, 1), (2, None)]}, r"\[0, 2\].*\[1, np.inf\].*\[0, 1\]"),
    ],
)
def test_mistakes_raise_also_under_jit(x, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.jit(lambda x: constraints.parse(x, **settings))(x)


def test_the_subgradient_is_the_limit_of_a_short_proximal_step():
    rng = np.random.default_rng(0)
    lower = rng.choice([-INF, -1, 0, 1], 500)
    upper = np.maximum(lower, rng.choice([-1, 0, 1, INF], 500))
    x = np.clip(rng.choice([-2, -1, -0.5, 0, 0.5, 1, 2], 500), lower, upper)
    grads, weight, step = rng.normal(size=500), rng.choice([0, 0.5], 500), 1e-3
    moved = x - step * grads
    moved = np.clip(
        np.sign(moved) * np.maximum(abs(moved) - step * weight, 0), lower, upper
    )

    x = jnp.asarray(x)
    found = constraints.parse(x, (lower, upper), weight)
    subgradient = found.subgradient(x, jnp.asarray(grads))
    np.testing.assert_allclose(subgradient, (np.asarray(x) - moved) / step, atol=1e-5)
    face = found.face(x, subgradient)
    np.testing.assert_allclose(face.clip(jnp.asarray(moved)), moved, atol=1e-6)
    far = face.clip(x - 100 * subgradient)
    assert not np.any((weight > 0) & (far * x < 0))
    np.testing.assert_array_equal(face.lower == face.upper, subgradient == 0)
