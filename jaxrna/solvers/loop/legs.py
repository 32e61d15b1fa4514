"""A leg: the steps between two checkpoints. All that they keep is their best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import progress
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.loop.stopping import Limits


class Point(NamedTuple):
    """A point that has been evaluated."""

    x: PyTree
    residual: PyTree
    value: Any = None
    aux: Any = None

    def shown(self, norm: Array | None = None) -> Shown:
        """The point with its residual norm, which is NaN if anything is not finite."""
        norm = tree.norm(self.residual) if norm is None else norm
        value = jax.tree.map(tree.widen, self.value)
        is_finite = jnp.isfinite(norm) & (value is None or jnp.isfinite(value))
        return Shown(self.x, jnp.where(is_finite, norm, jnp.nan), value, self.aux)


def blank(x0: PyTree, evaluate: Callable[[], Point]) -> Point:
    """A stand-in for the start, until that is evaluated. `evaluate` is traced, not run."""
    like = jax.eval_shape(lambda: evaluate())
    zeros = like._replace(x=None, residual=None)
    return optax.tree.zeros_like(zeros)._replace(x=x0, residual=tree.zeros(x0))


class First(NamedTuple):
    """The norms of x and of the residual at the start, and the value if there is one."""

    size: Array
    norm: Array
    value: Any = None


class Leg(NamedTuple):
    """The best point of this leg, and what ends the leg."""

    best: Point
    norm: Array  # By which its steps rank that point. Infinite while there is none.
    target: Array
    tolerance: Array  # The user's. It is negative if only the test of accuracy decides.
    deadline: Array
    value_target: Array | None = None  # The target counts as met only at or below this.

    @classmethod
    def first(cls, point: Point) -> "Leg":
        """The leg that consists of the start alone."""
        inf = jnp.full((), jnp.inf, tree.real_dtype(point.x))
        return cls(point, inf, inf, -inf, jnp.zeros((), jnp.int32))

    def following(self, target: Array, tolerance: Array, num_steps: Array) -> "Leg":
        """The next leg."""
        none = jnp.full_like(self.norm, jnp.inf)
        return Leg(self.best, none, target, tolerance, progress.deadline(num_steps))

    @property
    def has_point(self) -> Array:
        """Whether any point of the leg has been finite, and has been accepted."""
        return jnp.isfinite(self.norm)

    @property
    def scale(self) -> Array:
        """The scale for a norm in one pass. A norm that overflows it still fails."""
        return tree.one_if_zero(jnp.maximum(self.target, self.tolerance))

    def after(
        self,
        point: Point,
        norm: Array,
        num_steps: Array,
        *,
        is_better: Array | None = None,
        passes: Array | None = None,
    ) -> tuple["Leg", Array]:
        """Keeps the point if it is the best so far. Also says whether the leg is over.

        Unless the caller says, the norm decides whether it `is_better`, and whether it
        `passes` by the user's tolerance.
        """
        is_better = norm < self.norm if is_better is None else is_better
        passes = norm <= self.tolerance if passes is None else passes
        takes = is_better | passes | (num_steps == 0)
        best, norm = optax.tree.where(takes, (point, norm), (self.best, self.norm))
        has_fallen = norm <= self.target
        if self.value_target is not None:
            has_fallen &= tree.widen(best.value) <= self.value_target
        is_over = passes | has_fallen | (num_steps >= self.deadline)
        return self._replace(best=best, norm=norm), is_over

    def rescaled(self, factor: Array) -> "Leg":
        """The same at its start, for residuals that will be `factor` times as large."""
        return self._replace(target=factor * self.target)


class Least(NamedTuple):
    """The point of least residual in a whole run, and the user's tolerance on that."""

    point: Shown
    tolerance: Array

    def after(self, now: Shown, limits: Limits, num_steps: Array) -> "Least":
        """Takes in a point. The first sets the tolerance."""
        is_first, norm = num_steps == 0, now.residual_norm
        takes = is_first | (norm < self.point.residual_norm)
        tolerance = jnp.where(is_first, limits.tolerance(norm), self.tolerance)
        return Least(optax.tree.where(takes, now, self.point), tolerance)

    @property
    def passes(self) -> Array:
        """Whether the point is within the tolerance."""
        return self.point.residual_norm <= self.tolerance


class Ends(NamedTuple):
    """The two ends of a leg, compared. Each field has a norm for each leaf."""

    sizes: Array  # Of x at the end.
    residuals: Array
    moves: Array  # Of the change in x.
    changes: Array  # Of the change in the residual.

    @classmethod
    def between(cls, last: Point, now: Point, dtype: DTypeLike | None = None) -> "Ends":
        """Measures a leg. The norms have the `dtype` of x unless another is given."""
        differences = optax.tree.sub((now.x, now.residual), (last.x, last.residual))
        vectors = now.x, now.residual, *differences
        if tree.dimension(now.x) < tree.LARGE // 8:
            rows = leaves.norms(*vectors)
        else:  # Apart, so that XLA can drop what a solver does not use.
            rows = [leaves.norms(v)[0] for v in vectors]
        return cls(*(row.astype(dtype or row.dtype) for row in rows))
