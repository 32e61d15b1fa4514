"""Bounds and an ℓ1 penalty: reading them, and the geometry that they give a step.

Within one orthant the penalty is linear, so both come down to a box around the point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree

_STEP_ROUNDING = 3  # In epsilons of a step: the most that x + (bound - x) can miss by.


class Box(NamedTuple):
    """Bounds with the structure of the unknowns. Each leaf broadcasts to its unknown."""

    lower: PyTree
    upper: PyTree

    def clip(self, x: PyTree) -> PyTree:
        """The nearest point in the box. A NaN in `x` stays, and a NaN bound is ignored."""

        def clip(leaf: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(leaf < lower, lower, jnp.where(leaf > upper, upper, leaf))

        return jax.tree.map(clip, x, *self)

    def step(self, x: PyTree, updates: PyTree) -> PyTree:
        """`x + updates` in the box. A step to a bound ends on it, however it is rounded."""
        return self.snap(tree.combine((1, x), (1, updates)), x)

    def snap(self, moved: PyTree, x: PyTree) -> PyTree:
        """`step`, for a sum that is already taken. Where that is NaN, `x` stays."""

        def snap(moved: Array, x: Array, lower: Array, upper: Array) -> Array:
            error = tree.finite_or_zero(_STEP_ROUNDING * tree.eps(x) * abs(moved - x))
            inside = jnp.where(jnp.isnan(moved), x, moved)
            inside = jnp.where(upper - moved <= error, upper, inside)
            return jnp.where(moved - lower <= error, lower, inside)

        return jax.tree.map(snap, moved, x, *self)


class Constraints(NamedTuple):
    """What is added to a smooth objective. `weight` is None without an ℓ1 penalty."""

    box: Box
    weight: PyTree

    def penalty(self, x: PyTree) -> Array:
        """The sum of `weight * |x|`."""
        if self.weight is None:
            return jnp.zeros((), tree.real_dtype(x))
        parts = jax.tree.map(lambda x, w: tree.widen(w * abs(x)).sum(), x, self.weight)
        return tree.gathered(parts, tree.real_dtype(x)).sum()

    def subgradient(self, x: PyTree, grads: PyTree) -> PyTree:
        """The shortest subgradient, given the gradient of the smooth part."""

        def shortest(x: Array, g: Array, lower: Array, upper: Array, w: Any = 0) -> Array:
            left, right = jnp.where(x > 0, g + w, g - w), jnp.where(x < 0, g - w, g + w)
            down = jnp.where((left > 0) & (x > lower), left, 0)
            up = jnp.where((right < 0) & (x < upper), right, 0)
            return jnp.where(jnp.isnan(g), g, down + up)

        weights = () if self.weight is None else (self.weight,)
        return jax.tree.map(shortest, x, grads, *self.box, *weights)

    def face(self, x: PyTree, subgradient: PyTree) -> Box:
        """The box for a step from `x`, within which the objective is smooth.

        It is the part of the bounds in the orthant that `x` is in, or is about to enter.
        An unknown that is held, on a bound or at zero, has both its ends there.
        """

        def end(
            side: int, x: Array, g: Array, lower: Array, upper: Array, w: Any = 0
        ) -> Any:
            held = (g == 0) & ((x <= lower) | (x >= upper) | ((x == 0) & (w > 0)))
            heading = jnp.where(x == 0, -g, x)
            bound = lower if side < 0 else upper
            meets_zero = (w > 0) & (side * heading < 0) & (side * bound > 0)
            return jnp.where(held, x, jnp.where(meets_zero, 0, bound))

        trees = (
            x,
            subgradient,
            *self.box,
            *(() if self.weight is None else (self.weight,)),
        )
        return Box(
            jax.tree.map(lambda *leaves: end(-1, *leaves), *trees),
            jax.tree.map(lambda *leaves: end(1, *leaves), *trees),
        )

    def is_valid(self) -> Array:
        """Whether the settings make sense, which `parse` cannot check for tracers."""
        ordered = jax.tree.map(lambda lower, upper: lower <= upper, *self.box)
        signs = jax.tree.map(lambda w: w >= 0, self.weight)
        flags = [flag.all() for flag in jax.tree.leaves((ordered, signs))]
        return jnp.array(flags, bool).all()

    def nan_if_invalid(self, residual: PyTree) -> PyTree:
        """The residual, or NaN for traced settings that make no sense."""
        return tree.combine((jnp.where(self.is_valid(), 1, jnp.nan), residual))


_clip = jax.jit(Box.clip)


def clipped(x: PyTree, constraints: Constraints | None) -> PyTree:
    """The nearest point within the bounds, if there are any."""
    return x if constraints is None else _clip(constraints.box, x)


def parse(x: PyTree, bounds: Any = None, l1: PyTree = None) -> Constraints | None:
    """Checks `bounds` and `l1` for the unknowns `x`. None if neither is given."""
    if bounds is None and l1 is None:
        return None
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{'l1' if bounds is None else 'bounds'} needs real unknowns, but some are "
            "complex. Hold their real and imaginary parts in separate arrays."
        )
    # Concrete settings stay concrete under an enclosing jit, so they can be checked.
    with jax.ensure_compile_time_eval():
        lower, upper = (None, None) if bounds is None else _sides(bounds, x)
        box = Box(
            _spread("The lower bound", lower, x, -np.inf),
            _spread("The upper bound", upper, x, np.inf),
        )
        weight = None if l1 is None else _spread("l1", l1, x, 0.0)
    for lower, upper in zip(*map(jax.tree.leaves, box), strict=True):
        checks.require_bounds(lower, upper)
    for leaf in jax.tree.leaves(weight):
        checks.require_nonnegative(l1=leaf)
        checks.require_finite(l1=leaf)
    return Constraints(box, weight)


def _is_sequence(node: Any) -> bool:
    return isinstance(node, list | tuple)


def _is_entry(node: Any) -> bool:
    """Whether this is a bound on one unknown: a scalar, or None."""
    return node is None or (jax.tree_util.all_leaves([node]) and np.ndim(node) == 0)


def _length(x: PyTree) -> int | None:
    """The number of unknowns, if they are one array or one sequence of scalars."""
    if jax.tree_util.all_leaves([x]):
        return int(np.size(x))
    return len(x) if _is_sequence(x) and all(map(_is_entry, x)) else None


def _sides(bounds: Any, x: PyTree) -> tuple[Any, Any]:
    """The lower and the upper side, from any of the forms that SciPy takes too."""
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (np.asarray(side) for side in (bounds.lb, bounds.ub))
        return lower.squeeze() if lower.size == 1 else lower, (
            upper.squeeze() if upper.size == 1 else upper
        )
    if not _is_sequence(bounds) and np.ndim(bounds) == 0:
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}.")

    length = _length(x)
    if _is_sequence(bounds):
        pairs = all(
            _is_sequence(p) and len(p) == 2 and all(map(_is_entry, p)) for p in bounds
        )
        pairs |= len(bounds) != 2 and all(getattr(p, "shape", None) == (2,) for p in bounds)
    else:
        pairs = bounds.shape[1:] == (2,)
    if pairs and len(bounds) == length:
        if length == 2:
            (a, b), (c, d) = bounds
            raise ValueError(
                f"For two unknowns, bounds={bounds} could be one pair for each unknown, or "
                "(lower, upper). Write the two sides as arrays: for the first, "
                f"bounds={_as_arrays((a, c), (b, d))}, and for the second, "
                f"bounds={_as_arrays((a, b), (c, d))}."
            )
        shape = np.shape(x) if jax.tree_util.all_leaves([x]) else (length,)
        return (
            _vector([pair[0] for pair in bounds], -np.inf).reshape(shape),
            _vector([pair[1] for pair in bounds], np.inf).reshape(shape),
        )
    if len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), or one pair for each unknown of an "
            f"array; got {len(bounds)} items for x0 of shape {jax.tree.map(np.shape, x)}."
        )
    return bounds[0], bounds[1]


def _as_arrays(lower: tuple[Any, Any], upper: tuple[Any, Any]) -> str:
    def show(side: tuple[Any, Any], missing: str) -> str:
        return f"np.array([{', '.join(missing if v is None else str(v) for v in side)}])"

    return f"({show(lower, '-np.inf')}, {show(upper, 'np.inf')})"


def _vector(entries: Any, missing: float) -> Any:
    """An array from nested sequences, in which None stands for `missing`."""
    filled = jax.tree.map(
        lambda v: missing if v is None else v, entries, is_leaf=lambda v: v is None
    )
    return (np if checks.is_concrete(filled) else jnp).asarray(filled)


def _spread(name: str, setting: Any, x: PyTree, missing: float) -> PyTree:
    """One array for each leaf of `x`, in its dtype, from a setting or a tree of them."""
    if _is_sequence(x) and _length(x) and getattr(setting, "shape", None) == (len(x),):
        entries = jax.tree.structure(x, is_leaf=lambda entry: entry is None)
        setting = entries.unflatten(list(setting))

    def fit(part: Any, leaf: Array) -> Any:
        part = _vector(part, missing)
        if part.dtype.kind in "cOSU":
            raise TypeError(f"{name} must hold real numbers, got {part!r}.")
        shapes = zip(part.shape[::-1], leaf.shape[::-1], strict=False)
        if part.ndim > leaf.ndim or any(a not in (1, b) for a, b in shapes):
            raise ValueError(
                f"{name} must broadcast to the shape of its unknown, {leaf.shape}, got "
                f"{part.shape}."
            )
        shape = (1,) * (leaf.ndim - part.ndim) + part.shape if part.ndim else ()
        with np.errstate(over="ignore"):
            return part.astype(leaf.dtype).reshape(shape)

    return jax.tree.map(lambda leaf, part: fit(part, leaf), x, _parts(name, setting, x))


def _parts(name: str, setting: Any, x: PyTree) -> PyTree:
    """`x`, with each leaf replaced by the part of `setting` that covers it."""
    if x is None:  # A frozen leaf, whatever its setting.
        return None
    if jax.tree_util.all_leaves([x]):
        if setting is None or _is_sequence(setting) or jax.tree_util.all_leaves([setting]):
            return setting
    elif setting is None or jax.tree_util.all_leaves([setting]):
        return jax.tree.map(lambda _: setting, x)
    else:
        children, node = jax.tree.flatten(x, is_leaf=lambda child: child is not x)
        parts, found = jax.tree.flatten(setting, is_leaf=lambda part: part is not setting)
        alike = _is_sequence(x) and _is_sequence(setting) and len(x) == len(setting)
        if alike or found == node:
            pairs = zip(parts, children, strict=True)
            return node.unflatten([_parts(name, part, child) for part, child in pairs])
    raise ValueError(
        f"{name} must be a number, an array or a pytree like x0, {jax.tree.structure(x)}; "
        f"got {jax.tree.structure(setting)}."
    )
