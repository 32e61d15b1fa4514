"""Conjugate gradients, around a Chebyshev polynomial where that pays.

If the operator is as cheap as a stencil, the inner products and updates of CG cost more
than it does. A polynomial preconditioner of degree k takes few more products in all, and
a k-th of the rest. It needs only the top of the spectrum, which the first steps find.

The steps of the polynomial are the cheap steps of a round. The iteration goes on across
checkpoints, unless rounding has parted its residual from the true one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import axes, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import checkpoint, krylov
from jaxrna.solvers.linear.checkpoint import LinearRecord, Target
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import batching, rounds
from jaxrna.solvers.loop.driver import Solver, Start, Step, Verdict
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.spectral import polynomials

_SHORTEST_LEG = 64  # In iterations. A checkpoint costs about ten of them.
_FIRST_LEG = 16  # Plain iterations that are enough to find the top of the spectrum.
_DEGREE = 17  # Odd, so that it is positive definite even if the top was missed.
# Its interval starts at this share of top / degree². Then it takes about 8% more products
# than plain CG on an ill-conditioned system. A smaller share would slow the others.
_LOWER_SHARE = 0.5
# The polynomial pays only if an inner product reads a long vector, and the operator costs
# less than about so many multiplications for each entry.
_MIN_SIZE = 1024
_MAX_COST = 16
# It gains nothing on a system that the first leg has brought down by this much.
_FAST_FALL = 0.01
# Nor where a few eigenvalues stand far above the rest, as with a penalty. If they fill
# [0, top], the pivots of CG tend to top / 4. Their geometric mean must reach this share.
_MIN_PIVOT = 1 / 12
_MAX_TOP = 4  # The polynomial maps its interval below 2, so it has missed an eigenvalue.


class _CGRun(NamedTuple):
    """CG on Ae = r from e = 0, where r is a residual scaled to norm 1."""

    k: Array  # The iterations so far.
    error: PyTree
    residual: PyTree
    direction: PyTree
    rho: Array  # rᴴMr
    pivot: Array  # 1 / α, which is positive unless the iteration has broken down.
    norm: Array  # Of the residual, with the target's weights.
    # The residual of CG may rise for many steps. That of a mean of its iterates, with the
    # weights 1 / norm², only falls. So the mean is returned if the run is cut short.
    mean: PyTree
    total_weight: Array
    top: Array  # A bound on the eigenvalues that the run has met.
    log_pivots: Array


class _CGState(NamedTuple):
    run: _CGRun
    origin: PyTree  # x is origin - scale * run.error.
    scale: Array
    target: Target  # For the run's scaled residual.
    deadline: Array
    in_polynomial: Array
    upper: Array  # The top of the polynomial's interval.
    sizes: Array  # These two hold its coefficients, for each step.
    momenta: Array


def solver(system: System, stride: int | None, bounds: tuple[Any, Any] | None) -> Solver:
    """Solves a Hermitian positive definite system. The loop's point is z = Mr.

    Args:
        system: The system.
        stride: The degree of the polynomial, or None to choose by the operator's cost.
        bounds: Those of the spectrum, if they are known.
    """
    degree = _degree(system) if stride is None else stride
    dtype = system.tolerance.dtype
    lower, first_upper = (tree.as_real(end, dtype) for end in bounds or (0, 0))

    def start() -> Start:
        zeros, ones = tree.zeros(system.b), jnp.ones(degree, dtype)
        run, target = _fresh(zeros), Target.blank(system)._replace(aim=0 * ones[0])
        state = _CGState(
            run=run,
            origin=system.start(),
            scale=jnp.ones((), dtype),
            target=target,
            deadline=jnp.int32(0),
            in_polynomial=jnp.zeros((), bool),
            upper=first_upper,
            sizes=ones,
            momenta=ones,
        )
        return krylov.start(system, zeros, state, run)

    def preconditioned(state: _CGState) -> PyTree:
        """Mr, which is also the first step of the polynomial."""
        size = jnp.where(state.in_polynomial, state.sizes[0], 1)
        return tree.combine((size, system.precondition(state.run.residual)))

    def chebyshev(k: Array, z: PyTree, run: _CGRun, last: PyTree, state: _CGState) -> Any:
        left = system.precondition(optax.tree.sub(run.residual, system.operator(z)))
        momentum = state.momenta[k], optax.tree.sub(z, last)
        return tree.combine((1, z), momentum, (state.sizes[k], left)), z

    def evaluate(z: PyTree, state: _CGState) -> _CGRun:
        return _iterate(system.operator, state.target, z, state.run)

    def step(_: PyTree, run: _CGRun, state: _CGState, num_steps: Array) -> Step:
        state = state._replace(run=run)
        is_over = _is_broken(state) | (run.norm <= state.target.aim)
        return Step(preconditioned(state), state, is_over | (num_steps >= state.deadline))

    def pays(run: _CGRun) -> Array:
        is_ready = (run.k >= _FIRST_LEG) & (run.pivot > 0)
        if stride is not None:
            return is_ready
        pivot = jnp.exp(run.log_pivots / run.k.astype(dtype))
        is_slow = tree.norm(run.residual) > _FAST_FALL
        return is_ready & is_slow & (pivot > _MIN_PIVOT * run.top)

    def review(
        _: PyTree, state: _CGState, record: LinearRecord, num_steps: Array
    ) -> Verdict:
        run, was, is_broken = state.run, state.in_polynomial, _is_broken(state)
        met_aim = run.norm <= state.target.aim
        is_cut_short = ((num_steps >= system.max_steps) & ~met_aim) | ~(run.pivot > 0)
        error = optax.tree.where(is_cut_short, run.mean, run.error)
        x = krylov.corrected(state.origin, state.scale, error)
        residual = system.residual(x)
        record, status, target = checkpoint.review(
            system, record, x, residual, met_aim=met_aim, gives_up=is_broken & ~was
        )

        has_drifted = ~(
            target.norm <= 2 * target.norm_of(tree.combine((state.scale, run.residual)))
        )
        if degree > 1:
            upper = jnp.where(
                was | (bounds is not None), state.upper, state.upper.clip(run.top)
            )
            ends = jnp.maximum(lower, _LOWER_SHARE * upper / degree**2), upper
            steps = jnp.arange(degree, dtype=jnp.int32)
            sizes, momenta = polynomials.step_and_momentum(steps, *ends)
            state = state._replace(
                in_polynomial=jnp.where(was, ~is_broken, pays(run)),
                upper=upper,
                sizes=sizes,
                momenta=momenta,
            )
        restarts = has_drifted | (state.in_polynomial != was)
        scale, unit = krylov.normalised(residual)
        run, origin, scale = optax.tree.where(
            restarts, (_fresh(unit), x, scale), (run, state.origin, state.scale)
        )
        target = target._replace(weights=tree.combine((scale, target.weights)))
        length = jnp.maximum(
            _SHORTEST_LEG * jnp.where(state.in_polynomial, degree, 1), num_steps
        )
        is_probing = restarts & ~state.in_polynomial & (degree > 1)
        state = state._replace(
            run=run._replace(norm=target.norm),
            origin=origin,
            scale=scale,
            target=target,
            deadline=num_steps + jnp.where(is_probing, _FIRST_LEG, length),
        )
        return krylov.verdict(
            preconditioned(state), state, record, status, residual, num_steps
        )

    show = krylov.showing(lambda run, _: run.error)
    polynomial = Rounds(
        length=lambda state: jnp.where(state.in_polynomial, degree - 1, 0),
        evaluate=lambda _, state: state.run,
        show=show,
        step=chebyshev,
        begin=lambda z, _: (z, tree.zeros(z)),
        fast_step=chebyshev,
    )
    parts = start, evaluate, show, step, review, checkpoint.finish
    return Solver(*parts, polynomial if degree > 1 else None)


def plain(
    operator: Linear, precondition: Linear, b: PyTree, rtol: float, max_steps: Array | int
) -> tuple[PyTree, Array]:
    """The last iterate for a b of norm 1, and the products that it took.

    It has the least error in the energy norm, which a point of least residual may not.
    """
    one = jnp.ones((), tree.real_dtype(b))
    target = Target(jax.tree.map(lambda _: one, b), one, rtol * one)

    def is_running(run: _CGRun) -> Array:
        return (run.norm > target.aim) & (run.pivot > 0) & (run.k < max_steps)

    def step(_: Array, run: _CGRun) -> _CGRun:
        new = _iterate(operator, target, precondition(run.residual), run)
        return optax.tree.where(axes.true_unless_batched(is_running(run)), new, run)

    first = _fresh(b)._replace(norm=tree.norm(b))
    run = batching.while_loop(is_running, step, jnp.int32(0), first)[1]
    return tree.finite_or_zero(run.error), run.k


def _degree(system: System) -> int:
    if tree.dimension(system.b) < _MIN_SIZE:
        return 1
    cost = rounds.relative_cost(lambda v: system.precondition(system.operator(v)), system.b)
    return _DEGREE if cost <= _MAX_COST else 1


def _is_broken(state: _CGState) -> Array:
    """Whether the operator is indefinite, or the polynomial has missed an eigenvalue."""
    return ~(state.run.pivot > 0) | (state.in_polynomial & (state.run.top > _MAX_TOP))


def _fresh(residual: PyTree) -> _CGRun:
    zeros, one = tree.zeros(residual), jnp.ones((), tree.real_dtype(residual))
    none = jnp.zeros_like(one)
    return _CGRun(
        k=jnp.int32(0),
        error=zeros,
        residual=residual,
        direction=zeros,
        rho=one,
        pivot=one,
        norm=one,
        mean=zeros,
        total_weight=none,
        top=none,
        log_pivots=none,
    )


def _iterate(operator: Linear, target: Target, z: PyTree, run: _CGRun) -> _CGRun:
    rho = tree.inner(run.residual, z)
    beta = jnp.where(run.k > 0, rho / run.rho, 0)
    direction = tree.combine((1, z), (beta, run.direction))
    image = operator(direction)
    pivot = jnp.where(rho > 0, tree.inner(direction, image) / rho, 0)
    alpha = jnp.where(pivot > 0, 1 / pivot, 0)
    error = tree.combine((1, run.error), (alpha, direction))
    residual = tree.combine((1, run.residual), (-alpha, image))
    norm = target.norm_of(residual)

    total = jnp.where(run.k > 0, run.total_weight, run.norm**-2)
    share = 1 / (1 + total * norm**2)
    # The Lanczos matrix is BᴴB, with √pivot on B's diagonal and √(β pivot) beside it.
    diagonal = jnp.where(run.k > 0, jnp.maximum(pivot, run.pivot), pivot)
    top = (jnp.sqrt(diagonal) + jnp.sqrt(beta * run.pivot)) ** 2
    return _CGRun(
        k=run.k + 1,
        error=error,
        residual=residual,
        direction=direction,
        rho=rho,
        pivot=pivot,
        norm=norm,
        mean=tree.combine((1 - share, run.mean), (share, error)),
        total_weight=total + norm**-2,
        top=jnp.maximum(run.top, top),
        log_pivots=run.log_pivots + jnp.log(pivot),
    )
