"""The inverse of a large Jacobian, by the iterations of `solve_linear`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrna._internal import rounding, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.packing import Packed
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import bicgstab, choice, conjugate_gradients, krylov
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import accuracy, driver, stopping
from jaxrna.solvers.loop.driver import Solver
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton.conservation import Split
from jaxrna.solvers.newton.equation import Equation

_MAX_RESIDUAL = 10  # In small residuals. With an `rtol`, a larger one gives NaN.

# The judge's conjugate gradients get so many steps, or this share of the run's. A fit in
# float32 with a year among its columns shows its error only after 10 to 20.
_LEAST_STEPS, _SHARE_OF_RUN = 24, 4
_HERMITIAN_RTOL = 1e-6
# A warm start on a grid may pass at once, and take hundreds of products to be found out.
_LEAST_PRODUCTS, _GENERAL_RTOL = 1000, 0.1
_NUM_PROBES = 4


class Correction(NamedTuple):
    """What a Krylov solve has found of J⁻¹r."""

    correction: PyTree
    share_left: Array  # Of the terms in Je. It is about one over the condition number.
    num_products: Array


def budget(equation: Equation, num_evals: Array) -> Array:
    """The products that a correction may take, after a run of so many evaluations."""
    if equation.is_hermitian:
        return jnp.maximum(_LEAST_STEPS, num_evals // _SHARE_OF_RUN)
    return jnp.maximum(_LEAST_PRODUCTS, num_evals)


def correction(
    equation: Equation,
    product: Linear,
    precondition: Linear | None,
    residual: PyTree,
    budget: Array | int,
) -> Correction:
    """Solves Je = r roughly, within a budget of products."""
    scale, unit = krylov.normalised(residual)
    if equation.is_hermitian:
        e, count = conjugate_gradients.plain(
            product, precondition or (lambda v: v), unit, _HERMITIAN_RTOL, budget
        )
    else:
        limits = Limits(_GENERAL_RTOL, 0.0, budget // bicgstab.PRODUCTS_IN_A_STEP)
        choices = {"precondition": precondition, "is_of_map": equation.kind.may_conserve}
        solver = bicgstab.solver(System.of(product, unit, limits, **choices))
        found = driver.iterate(solver, limits.max_steps)
        e = unit.pack_alike(found.x) if isinstance(unit, Packed) else found.x
        count = found.num_evals
    share = _share_left(product, e, equation.is_hermitian)
    return Correction(tree.combine((scale, e)), share, count + _NUM_PROBES + 1)


def _share_left(product: Linear, e: PyTree, is_hermitian: bool) -> Array:
    """Je, or eᴴJe, over the size of its terms, which random signs keep from cancelling."""
    e = krylov.normalised(e)[1]

    def gain(seed: Array) -> Array:
        noise = krylov.scrambled(tree.zeros(e), seed)
        v = jax.tree.map(lambda e, n: jnp.where((seed > 0) & (n.real < 0), -e, e), e, noise)
        return tree.inner(v, product(v)) if is_hermitian else tree.norm(product(v))

    gains = lax.map(gain, jnp.arange(_NUM_PROBES + 1, dtype=jnp.int32))
    return jnp.where(gains.max() == 0, 1, gains[0] / gains.max())


def attempt(equation: Equation, precondition: Linear | None) -> Partial:
    """A derivative's solve, judged as the solve itself was: by an `rtol`, if it had one."""
    hermitian, is_of_map = equation.is_hermitian, equation.kind.may_conserve
    build = Partial(choice.build, hermitian=hermitian, is_of_map=is_of_map)
    if equation.linear is None:
        return Partial(_attempt, build, None, None)
    build = Partial(choice.build, hermitian=hermitian, stride=equation.linear.stride)
    return Partial(_attempt, build, equation.linear.bounds, precondition)


def _attempt(
    build: Callable[..., Solver],
    bounds: choice.Bounds,
    precondition: Linear | None,
    matvec: Linear,
    b: PyTree,
    limits: Limits,
) -> tuple[PyTree, Array]:
    solver = build((matvec, precondition), (b, None, bounds), limits)
    found = driver.iterate(solver, limits.max_steps)
    if limits.rtol is None:
        return found.x, found.success
    most = _MAX_RESIDUAL * accuracy.small_residual(b) * tree.norm(b)
    return found.x, found.success | (found.residual_norm <= most)


def within_budget(matvec: Linear, b: PyTree, limits: Limits) -> tuple[PyTree, Array]:
    """Whole cycles of BiCGStab(2) from b, the derivative of one step of the map."""
    system = System.of(matvec, b, limits, x0=b, is_of_map=True)
    num_cycles = -(-jnp.asarray(limits.max_steps) // bicgstab.PRODUCTS_IN_A_STEP)
    found = driver.iterate(bicgstab.solver(system), num_cycles)
    return found.x, found.success


def split(
    split_unit: Callable[[Linear, PyTree, Limits], tuple[Split, Array]],
    limits: Limits,
    adjoint_steps: Array | None,
    matvec: Linear,
    b: PyTree,
) -> tuple[Split, Array]:
    """A `Splitter`, from one for a b of norm 1 and the limits of the user's own solve."""
    size, rtol = tree.norm(b), limits.rtol
    if adjoint_steps is not None and rtol is None:  # Its result will not be tested.
        rtol = 1.0
    if rtol is not None:
        loosest = accuracy.small_residual(b) / 10
        least = rounding.FORMULA * tree.eps(b)
        rtol = jnp.maximum(tree.as_real(rtol, size.dtype).clip(0, loosest), least)
    steps = adjoint_steps
    if steps is None:
        steps = jnp.maximum(jnp.asarray(limits.max_steps, jnp.int32), stopping.MAX_STEPS)
    unit = tree.combine((tree.reciprocal_or_one(size), b))
    found, is_right = split_unit(matvec, unit, Limits(rtol, 0.0, steps))
    if adjoint_steps is not None:
        is_right = jnp.isfinite(tree.norm(matvec(unit)))
    x, null = (tree.combine((size, part)) for part in (found.x, found.null))
    return Split(x, null, found.is_in_range), is_right
