"""The flags of JAX that we change for our own work, and restore for a user's code."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

Flags = tuple[tuple[Any, bool], ...]
"""Pairs of a flag, such as `jax.enable_x64`, and its value."""

# Our arrays hold NaN and infinity for what is not yet known, and in a trace's unused rows.
ALLOW_NON_FINITE: Flags = (jax.debug_nans, False), (jax.debug_infs, False)


def current() -> Flags:
    """The flags as they are now."""
    config: Any = jax.config
    return (
        (jax.enable_x64, config.jax_enable_x64),
        (jax.disable_jit, config.jax_disable_jit),
        (jax.debug_nans, config.jax_debug_nans),
        (jax.debug_infs, config.jax_debug_infs),
    )


def under(flags: Flags, function: Callable[..., T]) -> Callable[..., T]:
    """The function, made to run with these flags."""

    def call(*args: Any, **kwargs: Any) -> T:
        with contextlib.ExitStack() as stack:
            for flag, value in set(flags).difference(current()):
                stack.enter_context(flag(value))
            return function(*args, **kwargs)

    return call
