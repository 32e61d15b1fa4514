"""The problem for the loop when the user gives a method or a step.

The loop's point is the scaled pair z, and the method gets z less its image.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import reporting
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop.problem import Evaluation, Problem
from jaxrna.solvers.primal_dual import success
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.primal_dual.step_sizes import Moduli
from jaxrna.solvers.solution import Iterate, Solution

# Left alone, changing steps cut the error only as 1/k. So they start afresh at each power
# of two from this one, before which a restart loses more than it gains.
_FIRST_RESTART = 512


def evaluate(split: Splitting, z: Pair) -> Evaluation:
    """The residual at a scaled pair."""
    return Evaluation(split.residual(split.unscaled(z)))


def problem(
    split: Splitting, start: Pair, method: optax.GradientTransformation, limits: Limits
) -> Problem:
    """The map with constant steps. The solution holds the pair, no longer scaled."""
    return Problem(
        start=split.scaled(start),
        method=method,
        evaluate=lambda z: evaluate(split, z),
        success=success.for_fixed_steps(limits),
        show=lambda now: _shown(now, *split.unscaled(now.x)),
        finish=lambda found, tolerance: _polished(split, found, tolerance),
    )


def _shown(now: Iterate, x: PyTree, y: PyTree) -> Iterate:
    return now._replace(x=x, dual=y)


def _polished(split: Splitting, found: Solution, tolerance: Array) -> Solution:
    """Takes one more plain step, since only a prox's output is sparse or feasible."""
    pair = split.unscaled(found.x)
    after = split.iterate(pair)
    norm = tree.norm(split.residual(after))
    passes = found.success & (norm <= tolerance)
    pair, norm = optax.tree.where(passes, (after, norm), (pair, found.residual_norm))
    found = dataclasses.replace(found, x=pair, residual_norm=norm)
    return reporting.with_evals(found, after=2)


def with_changing_steps(problem: Problem, split: Splitting, moduli: Moduli) -> Problem:
    r"""Chambolle and Pock's Algorithm 2, where just one of the moduli is positive.

    $$\theta = \frac{1}{\sqrt{1 + 2 \gamma \tau}}, \quad \tau^+ = \theta \tau, \quad
    \sigma^+ = \sigma / \theta$$

    If that modulus is the one of f*, x and y swap roles. The residual is divided by the
    changes in the steps, so that a shrinking step cannot pass for convergence, and a
    transformation that tracks them multiplies them back in.
    """
    one = jnp.ones_like(split.theta)
    delta, gamma = moduli.or_zero(one)
    dual_first = (delta > 0) & (gamma == 0)
    tau, sigma = (
        jnp.stack([leaf.min() for leaf in jax.tree.leaves(step)]).min()
        for step in split.steps
    )
    rate = jnp.where(dual_first, delta * sigma, jnp.where(delta > 0, 0, gamma * tau))

    def changes(shrinkage: Array) -> tuple[Array, tuple[Array, Array]]:
        theta = 1 / jnp.sqrt(1 + 2 * rate * shrinkage)
        factors = shrinkage, 1 / (shrinkage * theta)
        return theta, optax.tree.where(dual_first, factors[::-1], factors)

    def evaluate(z: Pair, shrinkage: Array = one) -> Evaluation:
        pair, (theta, factors) = split.unscaled(z), changes(shrinkage)
        now = split.with_steps_times(*factors)._replace(theta=theta * split.theta)
        if moduli.delta is None:
            after = now.iterate(pair)
        else:
            swapped = lambda pair: now.swapped().iterate(pair[::-1])[::-1]  # noqa: E731
            after = lax.cond(dual_first, swapped, now.iterate, pair)
        rates = tree.multiply((1 / factors[0], 1 / factors[1]), optax.tree.sub(pair, after))
        return Evaluation(split.scaled(rates))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        del params
        shrinkage, k = state[0], state[1] + 1
        theta, factors = changes(shrinkage)
        restart = (k >= _FIRST_RESTART) & (k & (k - 1) == 0)
        return tree.multiply(factors, updates), (
            jnp.where(restart, 1, shrinkage * theta),
            k,
        )

    tracker = optax.GradientTransformation(lambda params: (one, jnp.int32(0)), update)
    return problem._replace(
        method=optax.chain(tracker, problem.method),
        evaluate=evaluate,
        evaluate_next=lambda z, state: evaluate(z, state[0][0]),
    )
