"""The flags of JAX that we change for our own work, and restore for a user's code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

Flags = tuple[tuple[Any, Any], ...]
"""Pairs of a flag, such as `jax.enable_x64`, and its value."""

# Our arrays hold NaN and infinity for what is not yet known, and in a trace's unused rows.
ALLOW_NON_FINITE: Flags = (jax.debug_nans, False), (jax.debug_infs, False)


def undoing(flags: Flags) -> Flags:
    """The flags that lead back from these to the present ones."""
    return tuple((flag, flag.value) for flag, value in flags if flag.value != value)


def under(flags: Flags, function: Callable[..., T]) -> Callable[..., T]:
    """The function, made to run with these flags."""
    for flag, value in flags:
        function = functools.partial(_with_flag, flag, value, function)
    return function


def _with_flag(
    flag: Any, value: Any, function: Callable[..., T], /, *args: Any, **kwargs: Any
) -> T:
    with flag(value):
        return function(*args, **kwargs)
