"""A Jacobian A that is singular, as when a Markov chain conserves its total.

Then Au = b may have no solution. But b = w + v, with w in the range of A and Av = 0. Up to
64 unknowns a factorisation gives that split. A larger chain needs the search here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, control, rounding, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.stopping import Limits


class Split(NamedTuple):
    """b = Ax + null, where A maps `null` to zero."""

    x: PyTree
    null: PyTree
    is_in_range: Array  # Whether `null` is negligible.


Attempt = Callable[[Linear, PyTree, Limits], tuple[PyTree, Array]]
"""`attempt(operator, b, limits)` gives x, and whether it is right. It is a pytree."""
Splitter = Callable[[Linear, PyTree], tuple[Split, Array]]
"""`splitter(operator, b)` gives a `Split`, and whether it is right. It is a pytree."""

_LAST_SOLVE = 3


def harm_test(
    equation: Callable[[PyTree, PyTree], PyTree], parameters: PyTree, x: PyTree
) -> Callable[[PyTree], Array] | None:
    """A test that no parameter changes the total v·x, for a null vector v of the adjoint.

    None if there is but one unknown, or the function lacks a mode of differentiation.
    """
    leaves, structure = jax.tree.flatten(parameters)
    if tree.dimension(x) == 1 or not leaves:
        return None

    def is_harmless(null: PyTree, leaves: list[Array]) -> Array:
        def residual(leaves: list[Array]) -> PyTree:
            return equation(structure.unflatten(leaves), x)

        # Of all changes in a parameter, this one moves the residual most along v.
        (worst,) = optax.tree.conj(jax.vjp(residual, leaves)[1](optax.tree.conj(null)))
        worst = [tree.combine((tree.reciprocal_or_one(tree.max_abs(w)), w)) for w in worst]

        def by_leaf(index: Array) -> Array:
            change = [jnp.where(i == index, w, 0) for i, w in enumerate(worst)]
            shift = jax.jvp(residual, (leaves,), (change,))[1]
            leak, terms = tree.inners((null, shift), jax.tree.map(abs, (null, shift)))
            return abs(leak) <= rounding.HIDDEN_TERMS * tree.eps(null) * terms

        return lax.map(by_leaf, jnp.arange(len(leaves), dtype=jnp.int32)).all()

    try:
        test = staging.hoisted(is_harmless, x, args=(leaves,))
    except (TypeError, ValueError, NotImplementedError):
        return None
    return None if test.uses("custom_lin") else test


def whole(
    attempt: Attempt, matvec: Linear, b: PyTree, limits: Limits
) -> tuple[Split, Array]:
    """Solves Au = b, and looks for no null part."""
    x, is_right = attempt(matvec, b, limits)
    return Split(x, tree.zeros(b), jnp.ones((), bool)), is_right


def split(
    attempt: Attempt, matvec: Linear, b: PyTree, limits: Limits
) -> tuple[Split, Array]:
    """Solves Au = b for a b of norm 1 or, if that fails, Au = b - v.

    An iteration on Aw = Av stays in the range of A, so it finds the part of v to take away.
    That is done from v = b, and once more, since v may be far smaller than b. The four
    solves share one loop, so that the iteration is compiled once.
    """
    eps = tree.eps(b)

    def one_solve(carry: tuple[Array, Array, PyTree, PyTree, Array]) -> tuple:
        number, is_running, null, last, was_right = carry
        purifies = (number > 0) & (number < _LAST_SOLVE)
        rhs = optax.tree.where(purifies, matvec(null), optax.tree.sub(b, null))
        size = jnp.where(purifies, tree.norm(null), jnp.minimum(number, 1))
        atol = rounding.FORMULA * eps * size
        steps = jnp.where(is_running, limits.max_steps, 0)
        x, is_right = attempt(matvec, rhs, Limits(limits.rtol, atol, steps))
        goes_on = is_running & jnp.where(
            number == 0, ~is_right, purifies & (is_right | (number > 1))
        )
        purer = optax.tree.where(purifies, optax.tree.sub(null, x), b)
        null = optax.tree.where(goes_on, purer, null)
        kept = optax.tree.where(is_running, (x, is_right), (last, was_right))
        return number + 1, goes_on, null, *kept

    yes = jnp.ones((), bool)
    first = jnp.int32(0), yes, tree.zeros(b), b, ~yes
    _, _, null, x, is_right = control.while_loop(
        lambda carry: axes.max_over_batch(carry[1]), one_solve, first, reads=b
    )

    def may_drop() -> Array:
        # Rounding leaves a trace of v in b - v, at which the last solve may have stalled.
        left = tree.combine((1, matvec(x)), (-1, b), (1, null))
        size, image, residual = tree.norms(null, matvec(null), left)
        is_solved = is_right | (residual <= accuracy.small_residual(b))
        # With a larger image v is a slow mode, whose part in the gradient is the largest.
        return is_solved & (image <= rounding.PRODUCT * eps * size)

    is_whole = tree.max_abs(null) == 0
    drops = control.if_any(~is_whole, may_drop, is_whole, reads=b)
    return Split(x, null, is_whole), jnp.where(is_whole, is_right, drops)
