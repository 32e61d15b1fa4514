"""A linear system, as the stopping rule sees it.

A small Ax - b proves little: one heavy row, such as a penalty, hides all the others. So
with no `rtol` each entry is divided by the size of its row. That gives it the units of x,
and the rule for a map then judges whether the answer is right.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, operators, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
from jaxrna.spectral import lanczos

_NUM_PROBES = 3  # With fewer, some rows of a large system come out far too small.
# The rule learns the error from how x and the residual change between nearby checks. So
# near the end, the residual falls by about this factor from one check to the next.
_FALL_BETWEEN_CHECKS = 16
_NOISE = 32  # In epsilons of x: the rounding in a dense product, with a margin.
_MARGIN = 0.9  # An iteration's own residual differs from the true one by rounding.


class Target(NamedTuple):
    """How far to go before the next check, in a norm of the residual with `weights`."""

    weights: PyTree
    norm: Array
    reduction: Array  # NaN if nothing is left to gain.

    def norm_of(self, residual: PyTree) -> Array:
        """The same norm, of another residual."""
        weighted = _weighted(self.weights, residual)
        return jnp.sqrt(tree.inner(weighted, weighted))


class System(NamedTuple):
    """Ax = b, with a start and a stopping rule.

    Attributes:
        operator: A.
        precondition: An approximation of its inverse.
        b: The right-hand side.
        x0: The start.
        tolerance: A norm of Ax - b within this passes.
        row_weights: With no `rtol`, one over the size of each row of A.
        num_probes: The products that it took to find them.
    """

    operator: Linear
    precondition: Linear
    b: PyTree
    x0: PyTree
    tolerance: Array
    row_weights: PyTree | None
    num_probes: int

    @classmethod
    def of(
        cls,
        operator: Linear,
        b: PyTree,
        limits: Limits,
        *,
        x0: PyTree = None,
        precondition: Linear | None = None,
        is_of_map: bool = False,
    ) -> "System":
        """With `is_of_map`, A is I - J, so that Ax - b has the units of x already."""
        operator, size = operators.as_square(operator), tree.norm(b)
        weights, num_probes = None, 0
        if limits.rtol is None:
            limits, num_probes = limits._replace(rtol=0.0), 0 if is_of_map else _NUM_PROBES
            ones = jax.tree.map(lambda _: jnp.ones_like(size), b)
            weights = ones if is_of_map else _row_weights(operator, b)
        return cls(
            operator=operator,
            precondition=precondition or (lambda v: v),
            b=b,
            # For b = 0 the answer is known, and no other start could pass a tolerance of 0.
            x0=tree.zeros(b) if x0 is None else optax.tree.where(size == 0, b, x0),
            tolerance=stopping.tolerance(limits, size, b),
            row_weights=weights,
            num_probes=num_probes,
        )

    def residual(self, x: PyTree) -> PyTree:
        """Ax - b."""
        return optax.tree.sub(self.operator(x), self.b)

    def target(self, x: PyTree, residual: PyTree, condition: Any = jnp.inf) -> Target:
        """What the steps from x should aim at, given the condition number seen so far."""
        size, eps = tree.norm(residual), tree.eps(x)
        needed = _MARGIN * self.tolerance / size
        if self.row_weights is None:
            weights = jax.tree.map(lambda _: tree.reciprocal_or_one(size), residual)
            return Target(weights, size, jnp.where(needed < 1, needed.clip(eps), jnp.nan))

        def relative(weights: Array, x: Array, r: Array) -> Array:
            """Each leaf is measured against its own size."""
            size = tree.norms(x, _weighted(weights, r)).max()
            return tree.combine((jnp.where(size > 0, tree.reciprocal(size), 0), weights))

        target = Target(jax.tree.map(relative, self.row_weights, x, residual), size, size)
        norm, goal = target.norm_of(residual), target.norm_of(self.b)
        goal *= stopping.default_rtol(x) / 2
        aim = jnp.minimum(norm / _FALL_BETWEEN_CHECKS, goal * _FALL_BETWEEN_CHECKS)
        # To chase rounding would send a singular system far along its null space. So go
        # near it only if the condition number makes that necessary.
        floor = jnp.clip(stopping.default_rtol(x) ** 0.75 / condition, eps, _NOISE * eps)
        reduction = jnp.maximum(jnp.maximum(aim, floor) / norm, needed)
        return Target(target.weights, norm, jnp.where(reduction < 1, reduction, jnp.nan))

    def condition(self, v: PyTree, image: PyTree) -> Array:
        """A lower bound on the condition number of the scaled rows, given v and Av."""
        if self.row_weights is None:
            return jnp.zeros_like(self.tolerance)
        row_sizes = jax.tree.map(jnp.reciprocal, self.row_weights)
        return tree.inner(v, _weighted(row_sizes, v)) / tree.inner(v, image)

    def may_be_wrong(self, x: PyTree, residual: PyTree, condition: Array) -> Array:
        """Whether this residual, or rounding, could hide a large error at this condition.

        In a run of thousands of steps, nearby checks are too close to show that.
        """
        norm = jnp.maximum(self.target(x, residual).norm, tree.eps(x) / 2)
        share = max(1, tree.dimension(x)) ** -0.5  # Of the residual, along one eigenvector.
        return condition * share * norm > stopping.default_rtol(x) ** 0.5 / 4

    def judged(self, iteration: Solver, join: Linear = lambda v: v) -> Solver:
        """Readies an iteration for the loop, which must be given `loop_limits`.

        Args:
            iteration: Its measurements have Ax - b as their residual.
            join: Gives a tree like b the form in which the iteration holds x.
        """
        weights = self.row_weights

        def start() -> Step:
            first = iteration.start()
            return first._replace(num_evals=first.num_evals + self.num_probes)

        def measure(x: PyTree, state: Any) -> Measurement:
            found = iteration.measure(x, state)
            norm, residual = tree.norm(found.residual), found.residual
            residual = residual if weights is None else _weighted(weights, residual)
            residual = tree.combine((jnp.where(norm <= self.tolerance, 0, 1), residual))
            norm = jnp.where(jnp.isfinite(norm), norm, jnp.nan)

            def veto() -> Array:
                """An x that stays at zero may be stuck there, and not the answer."""
                left, size = tree.norm(residual), tree.norm(x)
                is_large = left > stopping.default_rtol(x) ** 0.75 * size
                return is_large if found.veto is None else is_large | found.veto()

            return found._replace(
                veto=veto,
                residual=join(residual),
                aux=norm,
                details=found.carried(),
                shown=(found.shown or {}) | {"residual_norm": norm, "aux": None},
            )

        def step(x: PyTree, state: Any, found: Measurement, steps_left: Array) -> Step:
            return iteration.step(x, state, found.details, steps_left)

        def finish(solution: Solution, tolerance: Array) -> Solution:
            solution = dataclasses.replace(solution, residual_norm=solution.aux, aux=None)
            return iteration.finish(solution, tolerance)

        kind = Residual.LINEAR if weights is None else Residual.MAP
        return Solver(kind, start, step, measure, finish)


def loop_limits(limits: Limits) -> Limits:
    """The limits for `System.judged`, which reports a residual that passes as zero."""
    return limits._replace(rtol=None if limits.rtol is None else 0.0, atol=0.0)


def _weighted(weights: PyTree, residual: PyTree) -> PyTree:
    return jax.tree.map(lambda w, r: tree.combine((w, r)), weights, residual)


def _row_weights(operator: Linear, like: PyTree) -> PyTree:
    """Roughly one over the norm of each row, from products with random vectors."""

    def probe(sizes: PyTree, key: Array) -> tuple[PyTree, None]:
        image = operator(lanczos.random_like(like, key))
        return jax.tree.map(
            lambda s, y: jnp.maximum(s, tree.widen(abs(y))), sizes, image
        ), None

    zeros = jax.tree.map(lambda x: tree.widen(abs(x)), tree.zeros(like))
    keys = jax.random.split(jax.random.key(0), _NUM_PROBES)
    sizes = lax.scan(probe, axes.vary(zeros, axes.varying_in(like)), keys)[0]
    largest = tree.max_abs(sizes)  # It stands in for a row of zeros.
    return jax.tree.map(
        lambda s: tree.reciprocal_or_one(jnp.where(s > 0, s, largest.astype(s.dtype))),
        sizes,
    )
