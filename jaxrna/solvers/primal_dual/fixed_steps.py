"""The solvers for when the user gives a method or a step.

The loop's point is the scaled pair z, and the method gets z less its image.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import rounding, tree
from jaxrna.solvers.loop.driver import Ending, Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.legs import Leg, Point
from jaxrna.solvers.loop.method import Method, Update, by_optax
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual import checkpoint, optimality
from jaxrna.solvers.primal_dual.checkpoint import SaddleRecord
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.primal_dual.step_sizes import Moduli
from jaxrna.solvers.solution import Status
from jaxrna.transforms import nesting

# Left alone, changing steps cut the error of a ridge regression only as 1/k. So they start
# afresh at each power of two from this one. Sooner, a nonsmooth fit would lose by it.
_FIRST_RESTART = 512


def solver(
    split: Splitting,
    scales: optimality.Scales | None,
    limits: Limits,
    z0: Pair,
    method: Method,
    stride: int,
) -> Solver:
    """Runs a method, with `stride - 1` plain steps between two of its updates."""

    def shown(z: Pair, norm: Array) -> Shown:
        x, y = split.unscaled(z)
        return Shown(x, jnp.where(jnp.isfinite(norm), norm, jnp.nan), dual=y)

    def start() -> Start:
        leg = Leg.first(Point(z0, tree.zeros(z0)))
        return Start(
            z0, (method.init(), leg), SaddleRecord.start(limits, z0, shown(z0, leg.norm))
        )

    def evaluate(z: Pair, state: tuple[Any, Leg]) -> Pair:
        return method.evaluate(z, state[0])

    def show(z: Pair, residual: Pair, _: Any) -> Shown:
        return shown(z, tree.norm(residual))

    def step(z: Pair, residual: Pair, state: tuple[Any, Leg], num_steps: Array) -> Step:
        inner, leg = state
        norm = tree.norms(residual, scales=leg.scale[None])[0]
        leg, is_over = leg.after(Point(z, residual), norm, num_steps)
        new = method.update(z, residual, inner)
        return Step(new.x, (new.state, leg), is_over, new.extra_evals)

    def review(
        z: Pair, state: tuple[Any, Leg], record: SaddleRecord, num_steps: Array
    ) -> Verdict:
        inner, leg = state

        def is_saddle(has_stalled: Array) -> Array:
            assert scales is not None
            pair = split.unscaled(leg.best.x)
            products = split.with_products(pair)[1]
            return optimality.is_saddle(split, scales, pair, products, has_stalled)

        record, status, _, _, has_tested = checkpoint.review(
            limits,
            record,
            leg.best,
            lambda norm: shown(leg.best.x, norm),
            is_saddle,
            num_steps,
        )
        is_non_finite = (status != Status.CONVERGED) & ~jnp.isfinite(tree.max_abs(z))
        status = jnp.where(is_non_finite, int(Status.NON_FINITE), status)
        leg = leg.following(
            record.progress.target, limits.tolerance(record.first.norm), num_steps
        )
        return Verdict(z, (inner, leg), record, status, jnp.int32(has_tested))

    def finish(record: SaddleRecord, status: Array) -> Ending:
        """One more plain step, since only a prox's output is sparse or feasible."""
        best = record.best
        after = split.iterate((best.x, best.dual))
        norm, size = tree.norms(split.residual(after), split.scaled(after))
        noise = rounding.FORMULA * tree.eps(after) / 2 * size
        tolerance = limits.as_good_as(best.residual_norm, record.first.norm, noise)
        passes = (status == Status.CONVERGED) & (norm <= tolerance)
        polished = Shown(after[0], norm, dual=after[1])
        return Ending(optax.tree.where(passes, polished, best), status, extra_evals=2)

    def plain(k: Array, z: Pair, residual: Pair, *_: Any) -> tuple[Pair, None]:
        return optax.tree.sub(z, residual), None

    rounds = Rounds(lambda _: stride - 1, evaluate, show, plain) if stride > 1 else None
    return Solver(start, evaluate, show, step, review, finish, rounds)


def constant(
    split: Splitting, z0: Pair, method: optax.GradientTransformation, stride: int
) -> Method:
    """The map with constant steps.

    With a stride, the method extrapolates that power of the map, as the paper suggests.
    """
    first = nesting.init_without_objective(method, z0)

    def residual(z: Pair, _: Any) -> Pair:
        return split.residual(split.unscaled(z))

    def update(z: Pair, residual: Pair, state: Any) -> Update:
        origin, inner, has_begun = state
        image = optax.tree.sub(z, residual)
        z, inner = lax.cond(
            has_begun,
            lambda: by_optax(method, origin, optax.tree.sub(origin, image), inner)[:2],
            lambda: (image, inner),
        )
        return Update(z, (z, inner, has_begun | True))

    if stride == 1:
        return Method(lambda: first, residual, lambda *parts: by_optax(method, *parts))
    return Method(lambda: (z0, first, jnp.asarray(False)), residual, update)


def changing(
    split: Splitting, z0: Pair, method: optax.GradientTransformation, moduli: Moduli
) -> Method:
    r"""Chambolle and Pock's Algorithm 2, where just one of the moduli is positive.

    $$\theta = \frac{1}{\sqrt{1 + 2 \gamma \tau}}, \quad \tau^+ = \theta \tau, \quad
    \sigma^+ = \sigma / \theta$$

    If that modulus is the one of f*, x and y swap roles. The residual is divided by the
    changes in the steps, so that a shrinking step cannot pass for convergence.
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

    def residual(z: Pair, state: Any) -> Pair:
        pair, (theta, factors) = split.unscaled(z), changes(state[0])
        now = split.with_steps_times(*factors)._replace(theta=theta * split.theta)

        def swapped(pair: Pair) -> Pair:
            return now.swapped().iterate(pair[::-1])[::-1]

        if moduli.delta is None:
            after = now.iterate(pair)
        else:
            after = lax.cond(dual_first, swapped, now.iterate, pair)
        rates = tree.multiply((1 / factors[0], 1 / factors[1]), optax.tree.sub(pair, after))
        return split.scaled(rates)

    def update(z: Pair, residual: Pair, state: Any) -> Update:
        shrinkage, k, inner = state[0], state[1] + 1, state[2]
        theta, factors = changes(shrinkage)
        new = by_optax(method, z, tree.multiply(factors, residual), inner)
        restart = (k >= _FIRST_RESTART) & (k & (k - 1) == 0)
        return new._replace(state=(jnp.where(restart, 1, shrinkage * theta), k, new.state))

    first = one, jnp.int32(0), nesting.init_without_objective(method, z0)
    return Method(lambda: first, residual, update)
