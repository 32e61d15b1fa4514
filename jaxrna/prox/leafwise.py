"""Turns a rule for one array into a prox on pytrees, and checks its settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree

Prox = Callable[[PyTree, PyTree], PyTree]
"""`prox(v, step)`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Leafwise:
    """The prox of `weight` times a function, from its rule for one array.

    The rule takes the array, t = step * weight, the settings and the axis, if any.
    """

    rule: Callable[..., Array] = dataclasses.field(metadata={"static": True})
    weight: PyTree
    settings: tuple[PyTree, ...] = ()
    axis: Any = dataclasses.field(default=(), metadata={"static": True})

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        """The prox at `v`."""

        def rule(v: Array, step: Array, weight: Array, *rest: Any) -> Array:
            # An infinite factor would make the step's derivative NaN.
            t = step * jnp.where(jnp.isinf(weight), 1, weight)
            return self.rule(v, jnp.where(jnp.isinf(weight), weight, t), *rest)

        return self.map(rule, v, step)

    def map(self, rule: Callable[..., Array], v: PyTree, step: PyTree) -> PyTree:
        """Calls `rule(leaf, step, weight, *settings, *axis)` in float32 or better."""

        def apply(x: Array, step: Any, weight: Any, *settings: Any) -> Array:
            wide = tree.widen(x)
            real = wide.real.dtype
            factors = tree.as_real(step, real), tree.as_real(weight, real)
            settings = tuple(
                jnp.asarray(s, wide.dtype if jnp.iscomplexobj(s) else real)
                for s in settings
            )
            with jax.numpy_dtype_promotion("standard"):  # Real factors of complex leaves.
                return rule(wide, *factors, *settings, *self.axis).astype(x.dtype)

        v = tree.as_inexact(v)
        others = (tree.spread(s, v) for s in (step, self.weight, *self.settings))
        return jax.tree.map(apply, v, *others)


def from_rule(
    rule: Callable[..., Array], weight: PyTree, *settings: PyTree, axis: Any = ()
) -> Prox:
    """The prox that applies `rule` to each leaf. See `Leafwise`."""
    weight, *arrays = tree.as_inexact((nonnegative(weight=weight), *settings))
    return Leafwise(rule, weight, tuple(arrays), axis)


def nan_unless(holds: Callable[[Array], Array], setting: PyTree) -> PyTree:
    """Marks the invalid entries of a traced setting, for which no error can be raised."""
    if checks.is_concrete(setting):
        return setting
    return jax.tree.map(lambda x: jnp.where(holds(x), x, jnp.nan), tree.as_inexact(setting))


def nonnegative(**setting: PyTree) -> PyTree:
    """Returns one setting, which must not be negative."""
    checks.require_nonnegative(**setting)
    return nan_unless(lambda x: x.real >= 0, *setting.values())


def real_point(name: str, v: Array) -> Array:
    """Returns the point of a prox that compares numbers, and so needs real ones."""
    if jnp.iscomplexobj(v):
        raise TypeError(f"prox.{name} is defined for real points only, got {v.dtype}.")
    return v
