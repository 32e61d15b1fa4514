"""Richardson's iteration x ← x - cM(Ax - b), in rounds of Chebyshev steps.

It is `fixed_point`'s method for a large, cheap map, without the nonlinear safeguards.
On a large grid those cost it more time, and BiCGStab(2) is slower for its inner products.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import checkpoint
from jaxrna.solvers.linear.checkpoint import LinearRecord, Target
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import ellipse, memory, units
from jaxrna.solvers.loop.driver import Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.ellipse import Schedule
from jaxrna.solvers.loop.legs import Ends, Leg, Point
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.solvers.loop.units import Units
from jaxrna.spectral import lanczos
from jaxrna.transforms import anderson
from jaxrna.transforms.anderson import AndersonState

_POWER_STEPS = 16  # The first half lets the largest eigenvalue take over.
# The map expands beyond 2, and these steps may put the largest eigenvalue a tenth too low.
_MAX_RELAXATION = 1.8
_MIN_COSINE = 0.05  # Far from a normal operator, a Rayleigh quotient can even be negative.
_NEGATIVE_COSINE = -0.9  # But only a spectrum on the left gives one as low as this.
_MAX_CONTRACTION = 2.05  # The eigenvalues of I - J lie within 2, if the map converges.
# Legs with no progress, after which rounds give way to an extrapolation at every step. The
# residual of a large grid may take so long to fall by a tenth.
_PATIENCE_IN_ROUNDS = 16
_LEGS_AT_ROUNDING = 2  # With no progress, these end the run.


class _RichardsonState(NamedTuple):
    anderson: AndersonState
    step_size: Array
    schedule: Schedule | None
    in_rounds: Array
    weights: PyTree | None
    leg: Leg
    target: Target


def solver(system: System, stride: int | None, step_size: ArrayLike | None) -> Solver:
    """Solves a system whose eigenvalues lie on one side of the imaginary axis.

    Args:
        system: The system.
        stride: The steps from one extrapolation to the next, or None to learn that.
        step_size: The factor c, or None to estimate it.
    """
    x0, dtype = system.start(), system.tolerance.dtype

    def start() -> Start:
        size = _step_size(system) if step_size is None else tree.as_real(step_size, dtype)
        balance = Units.start(x0)
        state = _RichardsonState(
            anderson=anderson.start(x0, memory.default_size(x0, stride), attracting=False),
            step_size=size,
            schedule=None if stride == 1 else Schedule.start(dtype),
            in_rounds=jnp.ones((), bool),
            weights=balance and leaves.by_entry(balance.weights, x0),
            leg=Leg.first(Point(x0, tree.zeros(x0))),
            target=Target.blank(system),
        )
        num_evals = system.num_probes + (_POWER_STEPS if step_size is None else 0)
        return Start(x0, state, (LinearRecord.start(system), balance), num_evals)

    def evaluate(x: PyTree, _: _RichardsonState) -> PyTree:
        return system.residual(x)

    def show(x: PyTree, residual: PyTree, _: _RichardsonState) -> Shown:
        return Point(x, residual).shown()

    def correction(residual: PyTree, state: _RichardsonState) -> PyTree:
        return tree.combine((state.step_size, system.precondition(residual)))

    def step(
        x: PyTree, residual: PyTree, state: _RichardsonState, num_steps: Array
    ) -> Step:
        weighted = (
            units.weighted(state.weights, v) for v in (x, correction(residual, state))
        )
        new = anderson.propose(state.anderson, *weighted)
        inner, schedule, norm = new.state, state.schedule, state.target.norm_of(residual)
        if schedule is not None:
            schedule, inner = schedule.after(state.anderson, new, stride, state.in_rounds)
        leg, is_over = state.leg.after(Point(x, residual), norm, num_steps)
        trial = units.unweighted(state.weights, tree.add(new.origin, new.step))
        return Step(
            trial, state._replace(anderson=inner, schedule=schedule, leg=leg), is_over
        )

    def chebyshev(k: Array, x: PyTree, residual: PyTree, last: PyTree, state: Any) -> Any:
        image = optax.tree.sub(x, correction(residual, state))
        return ellipse.step(k, image, last, state.schedule.width), x

    def review(
        x: PyTree, state: _RichardsonState, records: Any, num_steps: Array
    ) -> Verdict:
        (old, balance), (now, residual, *_) = records, state.leg.best
        ends = Ends.between(Point(now, residual), Point(now, correction(residual, state)))
        floor = rounding.COMPUTATION * tree.eps(x) / 2 * ends.sizes
        has_stalled = (ends.residuals <= floor).all() & (old.idle_legs >= _LEGS_AT_ROUNDING)
        met_aim = (state.leg.norm <= state.target.aim) & (num_steps > 0)
        record, status, target = checkpoint.review(
            system, old, now, residual, met_aim=met_aim, gives_up=has_stalled
        )
        in_rounds = state.in_rounds & (record.idle_legs < _PATIENCE_IN_ROUNDS)
        is_due = in_rounds != state.in_rounds
        origin = record.best.x
        if balance is not None:
            last, no = balance, jnp.zeros_like(balance.is_noise)
            balance = balance.after(ends, ends.residuals <= floor, no, no)
            is_reweighted = (balance.weights != last.weights).any()
            is_due |= is_reweighted
            origin = optax.tree.where(is_reweighted, now, origin)
        state = state._replace(
            anderson=anderson.forget(state.anderson, is_due),
            schedule=state.schedule and state.schedule.restarted(is_due),
            in_rounds=in_rounds,
            weights=balance and leaves.by_entry(balance.weights, x),
            leg=state.leg.following(target.aim, state.leg.tolerance, num_steps),
            target=target,
        )
        return Verdict(
            optax.tree.where(is_due, origin, x), state, (record, balance), status
        )

    def finish(records: tuple[LinearRecord, Any], status: Array) -> Any:
        return checkpoint.finish(records[0], status)

    rounds = Rounds(
        length=lambda state: state.schedule.num_cheap,
        evaluate=evaluate,
        show=show,
        step=chebyshev,
        begin=lambda x, _: (x, x),
        fast_step=chebyshev,
    )
    return Solver(
        start, evaluate, show, step, review, finish, None if stride == 1 else rounds
    )


def _step_size(system: System) -> Array:
    """One over the mean eigenvalue, or less if the largest would make the map expand.

    The factor that damps an eigenvalue λ most is Re λ / |λ|², and twice that leaves it be.
    A map that converges is left as it is.
    """

    def power_step(v: PyTree, _: None) -> tuple[PyTree, tuple[Array, Array]]:
        image = system.precondition(system.operator(v))
        # An eigenvector on a few entries, as where a coefficient peaks, takes over the
        # largest entry long before it takes over the norm.
        growth = tree.one_if_zero(tree.max_abs(image))
        image = tree.combine((tree.reciprocal(growth), image))
        return image, (growth, tree.inners((v, v), (v, image), (image, image)))

    v = lanczos.random_like(system.b)
    v = tree.combine((tree.reciprocal_or_one(tree.max_abs(v)), v))
    growths, inners = lax.scan(power_step, v, length=_POWER_STEPS)[1]
    cosines = inners[:, 1] / jnp.sqrt(inners[:, 0] * inners[:, 2])
    sign = jnp.where(cosines[-1] < _NEGATIVE_COSINE, -1, 1)
    cosines = jnp.fmax(sign * cosines, _MIN_COSINE)
    gains = growths * jnp.sqrt(inners[:, 2] / inners[:, 0])
    late = slice(_POWER_STEPS // 2, None)
    largest = jnp.exp(jnp.log(jnp.stack([growths, gains])[:, late]).mean(1)).max()
    mean = gains[0] * cosines[0]
    size = sign * jnp.fmin(1 / mean, _MAX_RELAXATION * cosines[-1] / largest)
    return jnp.where(system.is_of_map & (sign > 0) & (largest <= _MAX_CONTRACTION), 1, size)
