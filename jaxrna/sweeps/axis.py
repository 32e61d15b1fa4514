"""One axis of a grid: a list of values, or a pytree of them stacked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def parse(name: str, values: Any, static: bool) -> Any:
    """Checks the user's values, and stacks them unless they are static."""
    if isinstance(values, range) or type(values) in (list, tuple):
        values = list(values)
    elif any(jnp.shape(x) == () for x in jax.tree.leaves(values) or [0]):
        raise TypeError(
            f"grid[{name!r}] must be a list or an array of values, got {values!r}."
        )
    if not length(values):
        raise ValueError(f"grid[{name!r}] is empty. Give it at least one value.")
    if static:
        return values if isinstance(values, list) else values.tolist()
    if not isinstance(values, list):
        return values
    try:
        return jax.tree.map(_stack, *values)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The values of grid[{name!r}] cannot be stacked into arrays. If they are not "
            f"numbers of one shape, pass static=({name!r},)."
        ) from error


def _stack(*leaves: Any) -> Array:
    return (
        jnp.stack(leaves) if isinstance(leaves[0], Array) else jnp.asarray(np.array(leaves))
    )


def length(values: Any) -> int:
    """How many values the axis has."""
    return len(values if isinstance(values, list) else jax.tree.leaves(values)[0])


def take(values: Any, index: Any) -> Any:
    """One value."""
    return (
        values[index]
        if isinstance(values, list)
        else jax.tree.map(lambda x: x[index], values)
    )


def is_key(leaf: Any) -> bool:
    """Whether an array holds random keys."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def labels(values: Any) -> np.ndarray:
    """The values if they are scalars, and else their indices."""
    if isinstance(values, list):
        plain = all(np.isscalar(v) or v is None for v in values)
    else:
        plain = (
            isinstance(values, Array | np.ndarray)
            and values.ndim == 1
            and not is_key(values)
        )
    return np.asarray(values) if plain else np.arange(length(values))
