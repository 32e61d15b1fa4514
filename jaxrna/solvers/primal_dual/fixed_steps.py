"""The solvers for when the user gives a method or a step.

The loop's point is the scaled pair z, and the method gets z less its image.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna.solvers.loop import reporting, rounds
from jaxrna.solvers.loop.rounds import Round, Rounds
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step, method_step
from jaxrna.solvers.primal_dual import optimality
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.primal_dual.step_sizes import Moduli
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import nesting

# Left alone, changing steps cut the error of a ridge regression only as 1/k. So they start
# afresh at each power of two from this one. Sooner, denoising would lose by it.
_FIRST_RESTART = 512


def evaluate(split: Splitting, z: Pair) -> Measurement:
    """The residual at a scaled pair."""
    return Measurement(split.residual(split.unscaled(z)))


def solver(
    split: Splitting,
    scales: optimality.Scales | None,
    start: Pair,
    method: optax.GradientTransformation,
    stride: int,
    each_step: bool,
) -> Solver:
    """The map with constant steps. The solution holds the pair, no longer scaled.

    With a stride, the method extrapolates that power of the map, as the paper suggests.
    """
    z0 = split.scaled(start)
    first = Step(z0, _first_state(method, z0))

    def apply(z: Pair, _: Any = None) -> tuple[Pair, Pair]:
        pair = split.unscaled(z)
        after, products = split.with_products(pair)
        return split.scaled(optax.tree.sub(pair, after)), products

    def measure(z: Pair, _: Any, output: tuple[Pair, Pair]) -> Measurement:
        return optimality.measurement(split, scales, split.unscaled(z), *output)

    if stride == 1:
        return Solver(
            Residual.MAP,
            lambda: first,
            lambda z, state, found, _: method_step(method, z, state, found.residual),
            lambda z, state: measure(z, state, apply(z)),
            _polisher(split),
        )

    def extrapolate(z: Pair, state: Any, found: Measurement) -> Round:
        origin, inner, has_begun = state
        image = optax.tree.sub(z, found.residual)
        z, inner = lax.cond(
            has_begun,
            lambda: method_step(method, origin, inner, optax.tree.sub(origin, image))[:2],
            lambda: (image, inner),
        )
        return Round(z, (z, inner, has_begun | True), None, stride)

    def advance(k: Array, z: Pair, _: None, output: Any, state: Any) -> tuple[Pair, None]:
        return optax.tree.sub(z, output[0]), None

    first = first._replace(state=(z0, first.state, jnp.asarray(False)))
    parts = Rounds(apply, measure, extrapolate, advance)
    return rounds.solver(parts, first, each_step)._replace(finish=_polisher(split))


def changing_solver(
    split: Splitting,
    scales: optimality.Scales | None,
    start: Pair,
    method: optax.GradientTransformation,
    moduli: Moduli,
) -> Solver:
    r"""Chambolle and Pock's Algorithm 2, where just one of the moduli is positive.

    $$\theta = \frac{1}{\sqrt{1 + 2 \gamma \tau}}, \quad \tau^+ = \theta \tau, \quad
    \sigma^+ = \sigma / \theta$$

    If that modulus is the one of f*, x and y swap roles. The residual is divided by the
    changes in the steps, so that a shrinking step cannot pass for convergence.
    """
    one, z0 = jnp.ones_like(split.theta), split.scaled(start)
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

    def measure(z: Pair, state: Any) -> Measurement:
        pair, (theta, factors) = split.unscaled(z), changes(state[0])
        now = split.with_steps_times(*factors)._replace(theta=theta * split.theta)

        def swapped(pair: Pair) -> tuple[Pair, Pair]:
            after, products = now.swapped().with_products(pair[::-1])
            return after[::-1], products[::-1]

        if moduli.delta is None:
            after, products = now.with_products(pair)
        else:
            after, products = lax.cond(dual_first, swapped, now.with_products, pair)
        rates = tree.multiply((1 / factors[0], 1 / factors[1]), optax.tree.sub(pair, after))
        return optimality.measurement(split, scales, pair, split.scaled(rates), products)

    def step(z: Pair, state: Any, found: Measurement, _: Array) -> Step:
        shrinkage, k, inner = state[0], state[1] + 1, state[2]
        theta, factors = changes(shrinkage)
        new = method_step(method, z, inner, tree.multiply(factors, found.residual))
        restart = (k >= _FIRST_RESTART) & (k & (k - 1) == 0)
        return new._replace(state=(jnp.where(restart, 1, shrinkage * theta), k, new.state))

    first = Step(z0, (one, jnp.int32(0), _first_state(method, z0)))
    return Solver(Residual.MAP, lambda: first, step, measure, _polisher(split))


def _first_state(method: optax.GradientTransformation, z: Pair) -> optax.OptState:
    state = nesting.wrap(method).init(z)
    if nesting.has_line_search(state):
        raise ValueError(
            "This method has a line search, which needs an objective. Use it with "
            "minimize, or choose another method, such as jaxrna.anderson()."
        )
    return state


def _polisher(split: Splitting) -> Callable[[Solution, Array], Solution]:
    """Ends with one more plain step, since only a prox's output is sparse or feasible."""

    def finish(found: Solution, tolerance: Array) -> Solution:
        pair = split.unscaled(found.x)
        after = split.iterate(pair)
        norm = tree.norm(split.residual(after))
        passes = found.success & (norm <= tolerance)
        pair, norm = optax.tree.where(passes, (after, norm), (pair, found.residual_norm))
        found = dataclasses.replace(found, x=pair, residual_norm=norm)
        return reporting.with_evals(found, after=2)

    return finish
