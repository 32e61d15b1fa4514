"""A system that is not Hermitian, as the fixed point of x - cM(Ax - b)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import axes, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import solver as map_solver
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import joining
from jaxrna.solvers.loop.solver import Measurement, Solver, Step
from jaxrna.spectral import lanczos

_POWER_STEPS = 16  # The first half lets the largest eigenvalue take over.
# The map expands beyond 2, and these steps may put the largest eigenvalue a tenth too low.
_MAX_RELAXATION = 1.8
_MIN_COSINE = 0.05  # Far from a normal operator, a Rayleigh quotient can even be negative.


def solver(
    system: System, stride: int | None, step_size: ArrayLike | None, each_step: bool
) -> Solver:
    """Solves a system whose eigenvalues have positive real parts.

    Args:
        system: The system.
        stride: As for `fixed_point`.
        step_size: The factor c, or None to estimate it.
        each_step: Whether the loop must see every step.
    """
    size = _step_size(system) if step_size is None else step_size

    def evaluate(x: PyTree) -> Measurement:
        residual = system.residual(x)
        return Measurement(
            tree.combine((size, system.precondition(residual))), aux=residual
        )

    of_map = map_solver.for_map(
        evaluate, system.x0, stride=stride, each_step=each_step, keeps_signs=False
    )

    def start() -> Step:
        first, extra = of_map.start(), _POWER_STEPS if step_size is None else 0
        return first._replace(num_evals=first.num_evals + extra)

    def measure(x: PyTree, state: PyTree) -> Measurement:
        found = of_map.measure(x, state)
        return found._replace(residual=found.aux, details=found.carried())

    def step(x: PyTree, state: PyTree, found: Measurement, steps_left: Array) -> Step:
        return of_map.step(x, state, found.details, steps_left)

    iteration = of_map._replace(start=start, step=step, measure=measure)
    return system.judged(iteration, joining.joiner(system.x0))


def _step_size(system: System) -> Array:
    """One over the mean eigenvalue, or less if the largest would make the map expand.

    The factor that damps an eigenvalue λ most is Re λ / |λ|², and twice that leaves it be.
    """

    def power_step(v: PyTree, _: None) -> tuple[PyTree, tuple[Array, Array]]:
        image = system.precondition(system.operator(v))
        # An eigenvector on a few entries, as where a coefficient peaks, takes over the
        # largest entry long before it takes over the norm.
        growth = tree.one_if_zero(tree.max_abs(image))
        image = tree.combine((tree.reciprocal(growth), image))
        return image, (growth, tree.inners((v, v), (v, image), (image, image)))

    v = lanczos.random_like(system.b)
    v = axes.vary(
        tree.combine((tree.reciprocal_or_one(tree.max_abs(v)), v)), axes.varying_in(v)
    )
    growths, inners = lax.scan(power_step, v, length=_POWER_STEPS)[1]
    cosines = jnp.fmax(inners[:, 1] / jnp.sqrt(inners[:, 0] * inners[:, 2]), _MIN_COSINE)
    gains = growths * jnp.sqrt(inners[:, 2] / inners[:, 0])
    late = slice(_POWER_STEPS // 2, None)
    largest = jnp.exp(jnp.log(jnp.stack([growths, gains])[:, late]).mean(1)).max()
    return jnp.fmin(1 / (gains[0] * cosines[0]), _MAX_RELAXATION * cosines[-1] / largest)
