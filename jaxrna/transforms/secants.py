"""The secant window: recent changes s of the point and d of its residual r.

The formulas below take the pairs as the columns of S and D, each divided by its ‖d‖.
The buffers hold them unnormalised, so that a step can write its row before it knows
any norm, and then gather all its inner products in one round.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import stacks, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import small_solves


class SecantWindow(NamedTuple):
    """The last accepted point, and a ring buffer of the pairs that led to it."""

    point: PyTree
    residual: PyTree
    residual_norm: Array  # Infinite until a point is accepted.
    point_rows: PyTree
    residual_rows: PyTree
    point_scales: Array  # These two turn the rows into columns of S and D.
    residual_scales: Array
    gram: Array  # DᴴD
    projections: Array  # Dᴴr
    lengths: Array  # The norms of the columns of S.
    reach: Array  # The longest s accepted so far.
    valid: Array
    head: Array  # The row to write next.

    @property
    def started(self) -> Array:
        """Whether any point has been accepted."""
        return jnp.isfinite(self.residual_norm)

    def point_sum(self, weights: Array) -> PyTree:
        """S times `weights`."""
        return stacks.weighted_sum(weights * self.point_scales, self.point_rows, self.valid)

    def residual_sum(self, weights: Array) -> PyTree:
        """D times `weights`."""
        return stacks.weighted_sum(
            weights * self.residual_scales, self.residual_rows, self.valid
        )


class Trial(NamedTuple):
    """A new point and its pair, measured but not yet accepted."""

    point: PyTree
    residual: PyTree
    step: PyTree  # s / step_unit, as written to the window.
    change: PyTree  # d / change_unit, likewise.
    step_unit: Array  # Rough sizes of s and d, which keep their squares from overflowing.
    change_unit: Array
    residual_norm: Array
    step_norm: Array
    change_norm: Array
    gram_row: Array  # Dᴴd / ‖d‖
    projection: Array  # dᴴr / ‖d‖
    gram_diagonal: Any = 1.0  # dᴴd / ‖d‖², which a metric changes.
    curvature: Any = None  # sᴴd, for a gradient.
    overshoot: Any = None  # sᴴr / ‖r‖. These two are for a map.
    point_norm: Any = None
    move_norm: Any = None  # These two are ‖Δx‖ and Δxᴴd / ‖d‖, for a map, if asked for.
    move_along_change: Any = None


def empty(params: PyTree, size: int) -> SecantWindow:
    """A window with room for `size` pairs."""
    dtype = tree.real_dtype(params)
    return SecantWindow(
        point=tree.zeros(params),
        residual=tree.zeros(params),
        residual_norm=jnp.full((), jnp.inf, dtype),
        point_rows=tree.zeros(params, size),
        residual_rows=tree.zeros(params, size),
        point_scales=jnp.zeros(size, dtype),
        residual_scales=jnp.zeros(size, dtype),
        gram=jnp.zeros((size, size), dtype),
        projections=jnp.zeros(size, dtype),
        lengths=jnp.zeros(size, dtype),
        reach=jnp.zeros((), dtype),
        valid=jnp.zeros(size, bool),
        head=jnp.zeros((), jnp.int32),
    )


def observe(
    window: SecantWindow,
    point: PyTree,
    residual: PyTree,
    mixing: Array | None = None,
    metric: Linear | None = None,
    measures_move: bool = False,
) -> tuple[SecantWindow, Trial]:
    """Writes the pair that ends at `point` over the oldest row, and measures it.

    For a map, give `mixing`. Then s is the change in `point - mixing * residual`, the only
    combination that Anderson's method needs, so it reads one buffer and not two.

    With a `metric` M, the window keeps DᴴMD and DᴴMr. Its norms stay Euclidean.
    """
    point = optax.tree.cast_like(tree.as_inexact(point), window.point)
    residual = optax.tree.cast_like(tree.as_inexact(residual), window.residual)
    factor = tree.reciprocal(_residual_scale(window, residual))
    change = tree.combine((factor, optax.tree.sub(residual, window.residual)))
    change, step = tree.finite_or_zero(change), optax.tree.sub(point, window.point)
    move = tree.combine((factor, step)) if measures_move else None
    if mixing is None:
        step_factor = tree.reciprocal_or_one(window.reach)
        step = tree.finite_or_zero(tree.combine((step_factor, step)))
    else:
        step_factor = factor
        step = tree.finite_or_zero(tree.combine((factor, step), (-mixing, change)))
    window = window._replace(
        point_rows=stacks.set_row(window.point_rows, window.head, step),
        residual_rows=stacks.set_row(window.residual_rows, window.head, change),
    )

    weighted = change if metric is None else metric(change)
    products = stacks.row_inners(window.residual_rows, weighted, len(window.valid))
    moduli = tree.moduli(residual, factor)
    wanted = [(step, change)] if mixing is None else [(step, residual), (point, point)]
    wanted += [(move, move), (move, change)] if measures_move else []
    wanted += [] if metric is None else [(change, change)]
    rr, ss, dr, *rest = tree.inners(
        (moduli, moduli), (step, step), (weighted, residual), *wanted
    )
    size = jnp.sqrt(products[window.head] if metric is None else rest[-1])
    inverse = tree.reciprocal_or_one(size)
    trial = Trial(
        point=point,
        residual=residual,
        step=step,
        change=change,
        step_unit=1 / step_factor,
        change_unit=1 / factor,
        residual_norm=jnp.sqrt(rr) / factor,
        step_norm=jnp.sqrt(ss) / step_factor,
        change_norm=size / factor,
        gram_row=products * window.residual_scales * inverse,
        projection=dr * inverse,
        gram_diagonal=1.0 if metric is None else products[window.head] * inverse * inverse,
    )
    if mixing is None:
        return window, trial._replace(curvature=rest[0] / step_factor / factor)
    if measures_move:
        along = rest[3] * inverse / factor
        trial = trial._replace(
            move_norm=jnp.sqrt(rest[2]) / factor, move_along_change=along
        )
    return window, trial._replace(
        overshoot=rest[0] / jnp.sqrt(rr), point_norm=tree.finite_or_zero(jnp.sqrt(rest[1]))
    )


def _residual_scale(window: SecantWindow, residual: PyTree) -> Array:
    """The last norm if there is one, so that a large residual is not read an extra time."""
    known = window.started & (window.residual_norm > 0)

    def measure() -> Array:
        return tree.one_if_zero(tree.max_abs(residual))

    if tree.dimension(residual) < tree.LARGE:
        return jnp.where(known, window.residual_norm, measure())
    return lax.cond(known, lambda: window.residual_norm, measure)


def advance(
    window: SecantWindow, trial: Trial, accept: Array, keep: ArrayLike = True
) -> SecantWindow:
    """Moves to the trial point if `accept`, and takes its pair in if also `keep`."""
    moved = accept & window.started
    inverse = 1 / trial.change_norm
    length = trial.step_norm * inverse
    keep = moved & keep & jnp.isfinite(length) & (inverse > 0)
    new = jnp.arange(len(window.valid), dtype=jnp.int32) == window.head
    valid = jnp.where(new, keep, window.valid)

    def put(value: Array | float, vector: Array) -> Array:
        return jnp.where(valid, jnp.where(new, value, vector), 0)

    row = put(trial.gram_diagonal, trial.gram_row)
    # Dᴴr grows by Dᴴd. Taking Dᴴd as a difference instead would cancel when ‖d‖ ≪ ‖r‖.
    projections = window.projections + jnp.where(moved, row * trial.change_norm, 0)
    return window._replace(
        point=optax.tree.where(accept, trial.point, window.point),
        residual=optax.tree.where(accept, trial.residual, window.residual),
        residual_norm=jnp.where(accept, trial.residual_norm, window.residual_norm),
        point_scales=put(trial.step_unit * inverse, window.point_scales),
        residual_scales=put(trial.change_unit * inverse, window.residual_scales),
        gram=jnp.where(new, row[:, None], jnp.where(new[:, None], row, window.gram)),
        projections=put(trial.projection, projections),
        lengths=put(length, window.lengths),
        reach=jnp.maximum(window.reach, jnp.where(moved, trial.step_norm, 0)),
        valid=valid,
        head=lax.rem(window.head + keep.astype(jnp.int32), jnp.int32(len(valid))),
    )


def ages(window: SecantWindow) -> Array:
    """For each row, how many pairs came after it."""
    size = len(window.valid)
    return lax.rem(window.head + np.arange(size, dtype="int32")[::-1], np.int32(size))


def keep_newest(window: SecantWindow, number: ArrayLike) -> SecantWindow:
    """Forgets all but the newest pairs. No buffer is touched."""
    return window._replace(valid=window.valid & (ages(window) < number))


def least_squares(gram: Array, projections: Array, valid: Array, ridge: ArrayLike) -> Array:
    """The θ that minimises ‖r - Dθ‖² + Σ λⱼ‖dⱼ‖²θⱼ², or zeros if there is none."""
    # Below a few rounding errors, λ would not keep the factorisation from failing.
    ridge = jnp.maximum(ridge, 4 * float(jnp.finfo(gram.dtype).eps))
    eye = np.eye(len(valid), dtype=bool)
    matrix = gram + jnp.where(eye, ridge.reshape(-1, 1) * gram, 0)
    matrix = jnp.where(valid[None] & valid[:, None], matrix, eye.astype(gram.dtype))
    rhs = jnp.where(valid, projections, 0)
    return tree.finite_or_zero(small_solves.definite(matrix, rhs))


def solve(window: SecantWindow, regularization: Array) -> Array:
    """The weights of the window's pairs. See `least_squares`."""
    return least_squares(window.gram, window.projections, window.valid, regularization)


def shortening(window: SecantWindow, lengths: Array, growth: float) -> Array:
    """The factor that keeps a sum of vectors within `growth` times the longest step.

    Undoing a huge step would lose the digits of the point it left. The root of the
    summed squares of `lengths` stands in for the sum's norm, which would cost a pass.
    """
    ratio = jnp.linalg.norm(lengths / (growth * tree.one_if_zero(window.reach)))
    return 1 / jnp.maximum(ratio, 1)
