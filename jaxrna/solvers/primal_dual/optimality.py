r"""The conditions for a saddle point, which a small residual does not prove.

A step that is far too short moves nothing, wherever the pair is. But a saddle point is
left in place by steps of every length:

$$x = \mathrm{prox}_g(x - \tau A^H y, \tau), \qquad
y = \mathrm{prox}_{f^*}(y + \sigma A x, \sigma)$$

So this is checked with steps that are as long as the sizes of x and y call for. It takes
the products that the iteration has made, and calls only the proxes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.primal_dual import balancing
from jaxrna.solvers.primal_dual.splitting import Pair, Side, Splitting
from jaxrna.spectral import lanczos

NUM_PROBES = 4  # With fewer, some row of a large operator would seem far too small.
# Of the default tolerance. A least-squares fit is wrong by its residual times the square of
# the condition number, and extrapolation hides that ratio from the stopping rule.
_SHARE = 0.25


class Scales(NamedTuple):
    """The units in which the conditions are checked."""

    steps: Pair  # With στ‖A‖² = 1. The other two are in the coordinates of these steps.
    row_norms: PyTree
    first_size: Array  # The norm of x at the start, but at most 1, and 1 in place of 0.


class _Case(NamedTuple):
    """A trial step: the factors on x, on y and on the weight of the steps."""

    x: Any
    y: Any
    weight: Any


class _Moves(NamedTuple):
    """How far a trial step moves the pair, all in the units of x."""

    norms: Array  # Of each leaf.
    distance: Array  # The largest move of an entry of y, over the norm of its row.
    y_size: Array


def scales(longest: Splitting, start: Pair) -> Scales:
    """Estimates the norms of the operator's rows, from its products with random vectors."""
    roots = jax.tree.map(jnp.sqrt, longest.steps)

    def add_probe(k: Array, squares: PyTree) -> PyTree:
        probe = tree.multiply(roots[0], lanczos.random_like(start[0], jax.random.key(k)))
        image = tree.multiply(roots[1], longest.sides[1].coupling(probe))
        return optax.tree.add(squares, jax.tree.map(tree.squared_modulus, image))

    zeros = jax.tree.map(tree.squared_modulus, tree.zeros(start[1]))
    squares = lax.fori_loop(0, NUM_PROBES, add_probe, zeros)
    row_norms = jax.tree.map(lambda s: jnp.sqrt(s / NUM_PROBES), squares)
    size = jnp.minimum(tree.one_if_zero(tree.norm(start[0])), 1)
    return Scales(longest.steps, row_norms, size / tree.max_abs(roots[0]))


def is_saddle(
    split: Splitting, scales: Scales, pair: Pair, products: Pair, has_stalled: Array
) -> Array:
    """Whether this is a saddle point, given Aᴴy and -Ax. With a denoiser, any pair is."""
    split = split._replace(steps=scales.steps)
    are_proxes = map(_is_prox, split.sides, pair, products, split.steps)
    holds = _holds(split, scales, pair, products, has_stalled)
    return holds | ~jnp.stack([*are_proxes]).all()


def _is_prox(side: Side, point: PyTree, gradient: PyTree, step: PyTree) -> Array:
    """False for a learned denoiser, say, whose fixed point is no saddle point.

    From half way to its result, a true prox reaches that result with half the step.
    """
    v, zero = optax.tree.sub(point, tree.multiply(step, gradient)), tree.zeros(point)
    result = side.descend(v, zero, step)
    half_way = tree.combine((0.5, v), (0.5, result))
    again = side.descend(half_way, zero, jax.tree.map(lambda t: t / 2, step))
    miss, *sizes = map(tree.max_abs, (optax.tree.sub(again, result), v, result))
    return ~(miss > tree.eps(point) ** 0.5 * jnp.maximum(*sizes))


def _is_dual(pair: Pair) -> np.ndarray:
    return np.repeat([False, True], [len(jax.tree.leaves(half)) for half in pair])


def _holds(
    split: Splitting, scales: Scales, pair: Pair, products: Pair, has_stalled: Array
) -> Array:
    eps, rtol, dtype = tree.eps(pair), accuracy.small_residual(pair), tree.real_dtype(pair)
    loose, z = rtol**0.75, split.scaled(pair)
    x_size, y_size = balancing.norms(z)
    # Adding a constant to x must not loosen the test by more than its rounding.
    spread = jnp.minimum(x_size, leaves.spread(z[0]).astype(dtype))
    tight, one_error = _SHARE * rtol * spread, eps * x_size
    # Over many entries, the rounding of x on a large constant is about half its bound.
    noise = jnp.where(has_stalled, rounding.STEP, rounding.STORED / 2) * one_error
    x_scale = spread + rounding.STEP * one_error / loose
    natural = tree.one_if_zero(y_size / x_scale)

    def trial(case: _Case) -> _Moves:
        x_factor, y_factor, weight_factor = case
        weight = balancing.in_range((natural * weight_factor).astype(split.theta.dtype))
        points = tree.multiply((x_factor, y_factor), pair)
        gradients = tree.multiply((y_factor, x_factor), products)
        steps = split.weighted(weight).steps
        after = tuple(map(Side.descend, split.sides, points, gradients, steps))
        x, y = split.scaled(optax.tree.sub(after, points))
        y = tree.combine((1 / weight, y))
        distances = jax.tree.map(
            lambda move, norm: jnp.where(norm > 0, abs(tree.widen(move)) / norm, 0),
            y,
            scales.row_norms,
        )
        size = y_size / weight.astype(dtype)
        norms = leaves.norms((x, y))[0]
        return _Moves(norms, tree.max_abs(distances), size)

    # A half that tends to zero has no size of its own, so zero is tried in its place. Under
    # an endless σ, y moves by how far Ax lies outside the domain of f.
    cases = {
        "as it is": _Case(x=1, y=1, weight=1),
        "without y": _Case(x=1, y=0, weight=eps**2),
        "without x": _Case(x=0, y=1, weight=eps**-2),
        "endless σ": _Case(x=1, y=0, weight=eps**-2),
    }
    stack = lax.map(trial, _Case(*np.array([*cases.values()], dtype).T))
    moves = {name: _Moves(*(row[i] for row in stack)) for i, name in enumerate(cases)}
    without_y, without_x = moves["without y"].norms.max(), moves["without x"].norms.max()

    sizes = leaves.norms((z[0], tree.combine((1 / natural, z[1]))))[0]
    # In a close fit y is small, so its rounding is a larger share of it, and that moves x.
    growth = jnp.where(_is_dual(pair), 1, jnp.fmax(x_scale / without_y, 1))
    excess = (moves["as it is"].norms - jnp.minimum(tight, loose * sizes)) / growth
    excess = jnp.where(y_size > 0, excess.max(), jnp.inf)  # A y of 0 suggests no weight.
    is_at_rest = jnp.fmin(excess, without_y - tight) <= noise
    is_feasible = moves["endless σ"].distance <= loose * spread + noise
    is_zero = x_size <= loose * scales.first_size
    is_zero &= without_x <= rtol * moves["without x"].y_size
    return is_at_rest & is_feasible | is_zero
