"""BiCGStab(2), for a system that is not Hermitian (Sleijpen and Fokkema, 1993).

A step is one cycle: two steps of BiCG, and then the quadratic that minimises the residual.
Unlike the linear factor of BiCGSTAB, that copes with imaginary eigenvalues. It keeps no
history. Each leg has a new shadow vector, so a breakdown only ends a leg.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import rounding, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import checkpoint, krylov
from jaxrna.solvers.linear.checkpoint import LinearRecord, Target
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import units
from jaxrna.solvers.loop.driver import Solver, Start, Step, Verdict

PRODUCTS_IN_A_STEP = 4
# The residual is irregular. A rise by more than this has cost the leg too many digits.
_MAX_RISE = 1e4
# A restart loses the Krylov space, which a badly scaled system takes long to fill. So a leg
# may have so many steps, or so many times those before it.
_SHORTEST_LEG, _LEG_GROWTH = 500, 4
_PATIENCE = 8  # Legs with no progress, each with a shadow vector of its own.


class _BiCGStabRun(NamedTuple):
    """The iteration on AMy = r from y = 0, where r is a residual scaled to norm 1."""

    error: PyTree
    residual: PyTree
    direction: PyTree
    rho: Array
    alpha: Array
    omega: Array


class _BiCGStabState(NamedTuple):
    run: _BiCGStabRun
    origin: PyTree  # x is origin - scale * M * error.
    scale: Array
    factor: Array  # It brings the operator to a size near 1, where no square overflows.
    target: Target  # For the run's residual, whose first norm in it is 1.
    # The inner product has one weight for each leaf. One for each row would spoil what
    # symmetry the operator has, and take five times the steps.
    weights: PyTree
    shadow: PyTree
    best_error: PyTree
    least_norm: Array
    deadline: Array


def solver(system: System) -> Solver:
    """Solves any system that has a solution, if its spectrum does not surround 0."""
    one = jnp.ones_like(system.tolerance)

    def product(v: PyTree) -> PyTree:
        return system.operator(system.precondition(v))

    def correction(error: PyTree, state: _BiCGStabState) -> PyTree:
        return system.precondition(tree.combine((state.factor, error)))

    def start() -> Start:
        zeros, factor = tree.zeros(system.b), one
        if not system.is_of_map:
            factor = tree.reciprocal_or_one(
                tree.norm(product(krylov.normalised(system.b)[1]))
            )
        target = Target.blank(system)._replace(aim=0 * one)
        state = _BiCGStabState(
            run=(run := _fresh(zeros, one)),
            origin=system.start(),
            scale=one,
            factor=factor,
            target=target,
            weights=jax.tree.map(_typical, target.weights),
            shadow=zeros,
            best_error=zeros,
            least_norm=one,
            deadline=jnp.int32(0),
        )
        return krylov.start(system, None, state, run, extra_evals=int(not system.is_of_map))

    def evaluate(_: None, state: _BiCGStabState) -> _BiCGStabRun:
        def scaled(v: PyTree) -> PyTree:
            return tree.combine((state.factor, product(v)))

        return _cycle(scaled, state)

    def step(_: None, run: _BiCGStabRun, state: _BiCGStabState, num_steps: Array) -> Step:
        norm = state.target.norm_of(run.residual)
        best, least = optax.tree.where(
            norm < state.least_norm, (run.error, norm), (state.best_error, state.least_norm)
        )
        is_sound = (norm < _MAX_RISE * least) & (run.rho != 0) & (run.omega != 0)
        is_over = (norm <= state.target.aim) | ~is_sound | (num_steps >= state.deadline)
        state = state._replace(run=run, best_error=best, least_norm=least)
        return Step(None, state, is_over, PRODUCTS_IN_A_STEP - 1)

    def review(
        _: None, state: _BiCGStabState, record: LinearRecord, num_steps: Array
    ) -> Verdict:
        x = krylov.corrected(state.origin, state.scale, correction(state.best_error, state))
        residual, met_aim = system.residual(x), state.least_norm <= state.target.aim
        record, status, target = checkpoint.review(
            system, record, x, residual, met_aim=met_aim, patience=_PATIENCE
        )
        scale, unit = krylov.normalised(residual)
        inverse = tree.reciprocal_or_one(target.norm)
        target = Target(
            tree.combine((scale * inverse, target.weights)), one, target.aim * inverse
        )
        weights = jax.tree.map(_typical, target.weights)
        shadow = units.weighted(weights, unit)
        scrambled = krylov.scrambled(shadow, record.num_legs)
        shadow = optax.tree.where(num_steps > 0, scrambled, shadow)
        state = _BiCGStabState(
            run=_fresh(unit, one),
            origin=x,
            scale=scale,
            factor=state.factor,
            target=target,
            weights=weights,
            shadow=units.weighted(weights, shadow),
            best_error=tree.zeros(x),
            least_norm=one,
            deadline=num_steps + jnp.maximum(_SHORTEST_LEG, _LEG_GROWTH * num_steps),
        )
        return krylov.verdict(None, state, record, status, residual, num_steps)

    show = krylov.showing(lambda run, state: correction(run.error, state))
    return Solver(start, evaluate, show, step, review, checkpoint.finish)


def _fresh(residual: PyTree, one: Array) -> _BiCGStabRun:
    zeros = tree.zeros(residual)
    return _BiCGStabRun(zeros, residual, zeros, rho=one, alpha=0 * one, omega=one)


def _ratio(a: Array, b: Array) -> Array:
    """a / b, or 0 at a breakdown."""
    return jnp.where(b == 0, 0, a / b)


def _typical(weights: Array) -> Array:
    return weights.sum() / max(weights.size, 1)


def _cycle(product: Linear, state: _BiCGStabState) -> _BiCGStabRun:
    """With A the product, v and w are Au and A²u, and s and t are Ar and A²r.

    Once the residual has met the aim, the rest of the cycle does nothing. It would divide
    noise by noise, and so move along the null space of a singular system.
    """
    run, shadow, target = state.run, state.shadow, state.target
    noise = rounding.STEP * tree.eps(run.error)
    enough = jnp.maximum(target.aim, noise) ** 2
    y, r, u = run.error, run.residual, run.direction

    def plus(a: PyTree, factor: Array, b: PyTree) -> PyTree:
        return tree.combine((1, a), (factor, b))

    first_rho = tree.inner(shadow, r)
    u = plus(r, run.alpha * _ratio(first_rho, run.omega * run.rho), u)
    v = product(u)
    alpha = _ratio(first_rho, tree.inner(shadow, v))
    y, r = plus(y, alpha, u), plus(r, -alpha, v)
    s = product(r)

    left = units.weighted(target.weights, r)
    rho, rr = tree.inners((shadow, s), (left, left))
    beta = alpha * _ratio(rho, first_rho)
    u, v = plus(r, -beta, u), plus(s, -beta, v)
    w = product(v)
    alpha = jnp.where(rr > enough, _ratio(rho, tree.inner(shadow, w)), 0)
    y, r, s = plus(y, alpha, u), plus(r, -alpha, v), plus(s, -alpha, w)
    t = product(s)

    # The γ and ω that minimise ‖r - γs - ωt‖.
    left = units.weighted(target.weights, r)
    wr, ws, wt = (units.weighted(state.weights, vector) for vector in (r, s, t))
    pairs = (left, left), (ws, ws), (ws, wt), (wt, wt), (ws, wr), (wt, wr)
    rr, ss, st, tt, sr, tr = tree.inners(*pairs)
    along = _ratio(st, ss)
    across = tt - along * st
    omega = jnp.where((rr > enough) & (across > noise * tt), (tr - along * sr) / across, 0)
    gamma = jnp.where(rr > enough, _ratio(sr, ss) - along * omega, 0)
    return _BiCGStabRun(
        error=tree.combine((1, y), (gamma, r), (omega, s)),
        residual=tree.combine((1, r), (-gamma, s), (-omega, t)),
        direction=tree.combine((1, u), (-gamma, v), (-omega, w)),
        rho=rho,
        alpha=alpha,
        omega=omega,
    )
