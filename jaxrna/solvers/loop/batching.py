"""A loop whose elements, under `vmap`, may finish at different times."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import axes

T = TypeVar("T")


def while_loop(
    is_running: Callable[[T], Array], step: Callable[[Array, T], T], count: Array, carry: T
) -> tuple[Array, T]:
    """Repeats `carry = step(count, carry)` and `count += 1` while `is_running(carry)`.

    Under `vmap`, `count` is shared by the batch, and `step` may be applied to an element
    that has finished. It must then keep that element finished, and its results unchanged.
    """
    names = axes.varying_in(carry)
    return lax.while_loop(
        lambda c: axes.max_over_batch(is_running(c[1])),
        lambda c: (c[0] + 1, axes.vary(step(*c), names)),
        (jnp.asarray(count, jnp.int32), axes.vary(carry, names)),
    )
