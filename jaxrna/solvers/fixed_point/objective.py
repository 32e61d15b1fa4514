"""Rejecting a trial that raises a value which the plain map never raises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import rounding, tree
from jaxrna._internal.tree import PyTree


class Ceiling(NamedTuple):
    """The value at the last accepted point, and whether plain steps have led from there."""

    value: Array
    is_plain: Array


def start(x: PyTree) -> Ceiling:
    """Accepts any first point."""
    return Ceiling(jnp.full((), jnp.inf, tree.real_dtype(x)), jnp.ones((), bool))


def is_exceeded(ceiling: Ceiling, value: Array) -> Array:
    """Whether to reject a point. Plain steps stand, or rounding could halt the run."""
    slack = rounding.SUM * tree.eps((value, ceiling.value)) * abs(ceiling.value)
    return ~ceiling.is_plain & ~(value.astype(slack.dtype) <= ceiling.value + slack)


def restarted(ceiling: Ceiling, is_due: Array) -> Ceiling:
    """Accepts the next point whatever its value, if a restart `is_due`."""
    return ceiling._replace(is_plain=ceiling.is_plain | is_due)


def after(ceiling: Ceiling, value: Array, accepted: Array) -> Ceiling:
    """The ceiling for the next point, which is a plain step if this one was rejected."""
    value = jnp.where(accepted, value.astype(ceiling.value.dtype), ceiling.value)
    return Ceiling(value, ~accepted)
