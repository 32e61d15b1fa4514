"""Reverse mode for a map that conserves something, as a Markov chain does its total.

Then A, the adjoint of I - J, is singular, and Au = b has no solution. But b = w + v, with w
in the range of A and Av = 0. If no parameter changes what is conserved, v adds nothing to
the gradient, and Au = w gives all of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial

from jaxrna._internal import axes, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton.implicit import Equation

Attempt = Callable[[Linear, PyTree, Limits], tuple[PyTree, Array]]
"""`attempt(operator, b, limits)` gives x, and whether it is right. It is a pytree."""

# In epsilons of v. The solves aim at the first for Av. Beyond the second, v is a slow mode,
# whose part in the gradient is the largest of all.
_NOISE, _MAX_NOISE = 4, 32
# In epsilons of the terms that must cancel, for a parameter to be harmless.
_MAX_LEAK = 1000
_LAST_SOLVE = 3


def allowing_for(attempt: Attempt, equation: Equation) -> Attempt:
    """The attempt, made to drop a null part of b if it fails and that is harmless."""
    leaves, structure = jax.tree.flatten(equation.parameters)

    def is_harmless(null: PyTree, leaves: list[Array]) -> Array:
        def residual(leaves: list[Array]) -> PyTree:
            return equation.residual(structure.unflatten(leaves), equation.x)

        # Of all changes in a parameter, this one moves the residual most along v.
        (worst,) = optax.tree.conj(jax.vjp(residual, leaves)[1](optax.tree.conj(null)))
        worst = [tree.combine((tree.reciprocal_or_one(tree.max_abs(w)), w)) for w in worst]

        def by_leaf(index: Array) -> Array:
            change = [jnp.where(i == index, w, 0) for i, w in enumerate(worst)]
            shift = jax.jvp(residual, (leaves,), (change,))[1]
            leak, terms = tree.inners((null, shift), jax.tree.map(abs, (null, shift)))
            return abs(leak) <= _MAX_LEAK * tree.eps(null) * terms

        return lax.map(by_leaf, jnp.arange(len(leaves), dtype=jnp.int32)).all()

    try:
        test = staging.hoisted(is_harmless, equation.x, args=(leaves,))
    except (TypeError, ValueError, NotImplementedError):  # The map lacks one of the modes.
        return attempt
    return attempt if test.uses("custom_lin") else Partial(_in_range, attempt, test)


def _in_range(
    attempt: Attempt,
    is_harmless: Callable[[PyTree], Array],
    matvec: Linear,
    b: PyTree,
    limits: Limits,
) -> tuple[PyTree, Array]:
    """Solves Au = b for a b of norm 1 or, if that fails, Au = b - v.

    An iteration on Aw = Av stays in the range of A, so it finds the part of v to take away.
    That is done from v = b, and once more, since v may be far smaller than b. The four
    solves share one loop, so that the iteration is compiled once.
    """
    names, eps = axes.varying_in(b), tree.eps(b)

    def one_solve(carry: tuple[Array, Array, PyTree, PyTree, Array]) -> tuple:
        number, is_running, null, last, was_right = carry
        purifies = (number > 0) & (number < _LAST_SOLVE)
        rhs = optax.tree.where(purifies, matvec(null), optax.tree.sub(b, null))
        atol = _NOISE * eps * jnp.where(purifies, tree.norm(null), jnp.minimum(number, 1))
        steps = jnp.where(is_running, limits.max_steps, 0)
        x, is_right = attempt(matvec, rhs, Limits(limits.rtol, atol, steps))
        goes_on = is_running & jnp.where(
            number == 0, ~is_right, purifies & (is_right | (number > 1))
        )
        purer = optax.tree.where(purifies, optax.tree.sub(null, x), b)
        null = optax.tree.where(goes_on, purer, null)
        kept = optax.tree.where(is_running, (x, is_right), (last, was_right))
        return number + 1, *axes.vary((goes_on, null, *kept), names)

    yes = jnp.ones((), bool)
    first = jnp.int32(0), *axes.vary((yes, tree.zeros(b), b, ~yes), names)
    _, _, null, x, is_right = lax.while_loop(
        lambda carry: axes.max_over_batch(carry[1]), one_solve, first
    )

    def may_drop() -> Array:
        # Rounding leaves a trace of v in b - v, at which the last solve may have stalled.
        left = tree.combine((1, matvec(x)), (-1, b), (1, null))
        size, image, residual = tree.norms(null, matvec(null), left)
        is_solved = is_right | (residual <= stopping.default_rtol(b))
        is_null = image <= _MAX_NOISE * eps * size
        return axes.vary(is_solved & is_null & is_harmless(null), names)

    is_whole = tree.max_abs(null) == 0
    drops = lax.cond(axes.max_over_batch(~is_whole), may_drop, lambda: is_whole)
    return x, jnp.where(is_whole, is_right, drops)
