"""One axis of a grid: a list of values, or any other pytree with them stacked on axis 0."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal.tree import PyTree

_ROUNDING = 64  # In epsilons. The small values of a `logspace` are off by some tens.


def parse(name: str, values: Any) -> Any:
    """Checks the user's values, and returns them as an axis."""
    if isinstance(values, range):
        values = np.arange(values.start, values.stop, values.step)
    elif type(values) in (list, tuple):
        values = list(values)
    else:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
        if not lengths or () in lengths:
            raise TypeError(
                f"grid[{name!r}] must be a list or an array of values, got {values!r}."
                + f" For labelled values, pass static={name!r}."
                * isinstance(values, Mapping)
            )
        if len(lengths) > 1:
            raise ValueError(
                f"The leaves of grid[{name!r}] must have the same length on axis 0, got "
                f"shapes {jax.tree.map(np.shape, values)}."
            )
        values = jax.tree.map(lambda x: x if isinstance(x, Array) else np.array(x), values)
    if not length(values):
        raise ValueError(f"grid[{name!r}] is empty. Give it at least one value.")
    return values


def is_labelled(values: Any) -> bool:
    """Whether a static axis is a dict of labelled values, and no pytree of stacks."""
    if not isinstance(values, Mapping):
        return False
    lengths = {getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(values)}
    return len(lengths) != 1 or () in lengths


def as_list(values: Any) -> list[Any]:
    """The values of a static axis, with Python numbers in place of scalar arrays."""
    if isinstance(values, list):
        return values
    if isinstance(values, Array | np.ndarray) and not is_key(values):
        return list(values.tolist())

    def plain(leaf: Any) -> Any:
        is_number = isinstance(leaf, Array | np.generic) and not (leaf.ndim or is_key(leaf))
        return leaf.item() if is_number else leaf

    return [jax.tree.map(plain, take(values, i)) for i in range(length(values))]


def as_stack(name: str, values: Any) -> PyTree:
    """The values of a traced axis, as one pytree of arrays. That may itself be a list."""
    try:
        stack = jax.tree.map(_stack, *values) if isinstance(values, list) else values
        if not jax.tree.leaves(stack):
            raise TypeError("They hold no number.")
        return jax.tree.map(_as_array, stack)
    except OverflowError as error:
        raise ValueError(
            f"The values of grid[{name!r}] do not fit the dtype that JAX would give them "
            f"({error}). Write integers as floats, switch on jax_enable_x64, or pass "
            f"static=({name!r},)."
        ) from error
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The values of grid[{name!r}] cannot be stacked into arrays. If they are not "
            f"numbers of one shape, pass static=({name!r},)."
        ) from error


def _stack(*leaves: Any) -> Any:
    if any(isinstance(leaf, Array) for leaf in leaves):
        return jnp.stack([x if isinstance(x, Array) else _as_array(x) for x in leaves])
    if all(type(leaf) is int for leaf in leaves):
        return np.array(leaves, np.int64)  # Left alone, NumPy rounds huge ones to floats.
    return np.array(leaves)


def _as_array(leaf: Any) -> Array:
    """Converts as JAX would, but raises where an integer wraps or a float overflows."""
    if isinstance(leaf, Array):
        return leaf
    wide = np.asarray(leaf)
    if wide.dtype.kind in "OSU":
        raise TypeError(f"{wide.dtype} is no numeric dtype.")
    with np.errstate(over="ignore"):
        narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype))
    lost = narrow != wide if wide.dtype.kind in "iu" else np.isinf(narrow) > np.isinf(wide)
    if np.any(lost):
        raise OverflowError(f"{wide[lost].flat[0]} is too large for {narrow.dtype}")
    return jnp.asarray(leaf if isinstance(leaf, int | float) else narrow)


def length(values: Any) -> int:
    """How many values the axis has."""
    return len(values if isinstance(values, list) else jax.tree.leaves(values)[0])


def take(values: Any, index: Any) -> Any:
    """One value."""
    if isinstance(values, list):
        return values[index]
    return jax.tree.map(lambda x: x[index], values)


def point(axes: Mapping[str, Any], number: Any) -> dict[str, Any]:
    """The settings at a point. Points are numbered with the last axis running fastest."""
    found = {}
    for name, values in reversed(list(axes.items())):
        number, index = divmod(number, length(values))
        found[name] = take(values, index)
    return {name: found[name] for name in axes}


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


def text(label: Any) -> str:
    """A label as it is printed."""
    return f"{label:.4g}" if isinstance(label, float | np.floating) else str(label)


def index(name: str, values: Any, wanted: Any) -> int:
    """Where the axis has this value or, failing that, this label."""
    for candidates in (values, labels(values)):
        entries = [take(candidates, i) for i in range(length(candidates))]
        gaps = np.array([_gap(entry, wanted) for entry in entries])
        if gaps.min() <= _ROUNDING:
            return int(gaps.argmin())
    known = labels(values)
    if known.dtype.kind == "f" and _gap(0, wanted) == 0 and known.min() < 0 < known.max():
        sizes = abs(known)  # A `linspace` across zero may miss it by rounding.
        if sizes.min() <= np.finfo(known.dtype).eps * sizes.max():
            return int(sizes.argmin())
    raise ValueError(
        f"The axis {name!r} has no value {wanted!r}. Its values are "
        f"{', '.join(map(text, known))}."
    )


def _gap(value: Any, wanted: Any) -> float:
    """The largest relative difference in epsilons, which is infinite but for floats."""
    if jax.tree.structure(value) != jax.tree.structure(wanted):
        return np.inf
    return max(jax.tree.leaves(jax.tree.map(_gap_in_leaf, value, wanted)), default=0.0)


def _gap_in_leaf(value: Any, wanted: Any) -> float:
    a, b = as_numpy(value), as_numpy(wanted)
    if a.shape != b.shape:
        return np.inf
    are_numbers = all(x.dtype.kind in "biufc" for x in (a, b))
    if np.array_equal(a, b, equal_nan=are_numbers):
        return 0.0
    floats = [x.dtype for x in (a, b) if x.dtype.kind in "fc"]
    if not are_numbers or a.dtype not in floats:
        return np.inf
    with np.errstate(all="ignore"):
        shares = np.where(a == b, 0, abs(a - b) / np.maximum(abs(a), abs(b)))
    eps = min(max(np.finfo(dtype).eps for dtype in floats), np.finfo("float32").eps)
    return float(np.nan_to_num(shares, nan=np.inf).max() / eps)


def as_numpy(leaf: Any) -> np.ndarray:
    """A leaf in a dtype that NumPy knows: the data of a key, or float32 for bfloat16."""
    if isinstance(leaf, Array) and is_key(leaf):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    return array.astype("float32") if array.dtype == jnp.bfloat16 else array
