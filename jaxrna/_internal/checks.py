"""Errors for mistakes that are known at trace time. Tracers pass unchecked."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxrna._internal.tree import PyTree, as_inexact

MAX_MEMORY_SIZE = 1024
MAX_COUNT = 2**31 - 1  # JAX counts in int32.


def is_concrete(*values: Any) -> bool:
    """Whether no leaf is a tracer."""
    return not any(isinstance(x, Tracer) for x in jax.tree.leaves(values))


def _require(
    settings: dict[str, Any], holds: Callable[[np.ndarray], Any], wanted: str
) -> None:
    for name, value in settings.items():
        if value is None or callable(value) or not is_concrete(value):
            continue
        for leaf in map(np.asarray, jax.tree.leaves(value)):
            if leaf.dtype.kind in "OSU":
                raise TypeError(f"{name} must be a number, got {value!r}.")
            if not np.all(holds(np.real(leaf))):
                raise ValueError(f"{name} must be {wanted}, got {value}.")


def require_nonnegative(**settings: Any) -> None:
    """Raises if a setting is negative or NaN. None and schedules pass."""
    _require(settings, lambda x: x >= 0, "zero or positive")


def require_positive(**settings: Any) -> None:
    """Raises unless each setting is above zero. None and schedules pass."""
    _require(settings, lambda x: x > 0, "positive")


def require_nonzero(**settings: Any) -> None:
    """Raises if a setting is zero or not finite."""
    _require(settings, lambda x: np.isfinite(x) & (x != 0), "finite and not zero")


def require_finite(**settings: Any) -> None:
    """Raises if a setting is infinite or NaN."""
    _require(settings, np.isfinite, "finite")


def require_bounds(lower: Any, upper: Any) -> None:
    """Raises unless some finite point lies between two arrays of bounds."""
    _require({"The lower bound": lower}, lambda x: x < np.inf, "a number, -inf or None")
    _require({"The upper bound": upper}, lambda x: x > -np.inf, "a number, inf or None")
    require_ordered(**{"The lower bound": lower, "the upper bound": upper})


def require_ordered(**pair: Any) -> None:
    """Raises if the first setting exceeds the second."""
    (low_name, low), (high_name, high) = pair.items()
    if not is_concrete(low, high):
        return
    ends = zip(
        *(map(np.asarray, jax.tree.leaves(end)) for end in (low, high)), strict=False
    )
    if any(np.any(np.real(a) > np.real(b)) for a, b in ends):
        raise ValueError(
            f"{low_name} must not exceed {high_name}, got {low} > {high}. Swap them?"
        )


def count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """Returns a setting that fixes a shape, and so must be a plain integer in a range."""
    if isinstance(value, jax.Array):
        raise TypeError(
            f"{name} fixes a shape, so it must be a Python int, not an array. Pass "
            f"static_args={name!r} to optax.inject_hyperparams, or static=({name!r},) "
            "to jaxrna.sweep."
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an int, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {value:,}.")
    return int(value)


def require_numbers(**settings: Any) -> None:
    """Raises unless each setting is one real number, which may be traced."""
    for name, value in settings.items():
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            is_number = value.size == 1 and value.dtype.kind not in "cOSU"
        else:
            is_number = isinstance(value, numbers.Real)
        if not is_number:
            raise TypeError(f"{name} must be a real number, got {value!r}.")


def flag(name: str, value: Any) -> bool:
    """Returns a setting that changes the state's structure, and so cannot be traced."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} changes what the state holds, so it must be True or False, not a "
            f"tracer. Pass static_args={name!r} to optax.inject_hyperparams, or "
            f"static=({name!r},) to jaxrna.sweep."
        )
    return bool(value)


def memory_size(value: Any) -> int:
    """Returns a valid `memory_size`."""
    if count("memory_size", value) > MAX_MEMORY_SIZE:
        raise ValueError(
            f"memory_size must be at most {MAX_MEMORY_SIZE}, got {value}. Each step "
            "factors a matrix of that size; 5 to 50 is usual."
        )
    return int(value)


def one_penalty(regularization: Any, tau: Any) -> None:
    """Raises unless at most one of the two is given, and is not negative."""
    if regularization is not None and tau is not None:
        raise ValueError(
            "Give regularization (RNA) or tau (CNA), not both; got "
            f"regularization={regularization} and tau={tau}."
        )
    require_nonnegative(regularization=regularization, tau=tau)


def has_params(params: PyTree) -> None:
    """Raises if `update` was called without params."""
    if params is None:
        raise ValueError(
            "This transformation combines past points, so it needs params: call "
            "update(grads, state, params), not params=None."
        )


def argument_tuple(args: Any) -> tuple[Any, ...]:
    """Returns `args` as a tuple."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument write "
            "args=(value,)."
        )
    return tuple(args)


def same_shapes(name: str, tree: PyTree, other_name: str, other: PyTree) -> None:
    """Raises unless two trees agree in structure and in the shape of every leaf."""
    found, wanted = jax.tree.structure(tree), jax.tree.structure(other)
    if found != wanted:
        raise ValueError(
            f"{name} must have the structure of {other_name}, {wanted}, got {found}."
        )
    leaves = zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(other), strict=True)
    for (path, leaf), reference in leaves:
        if jnp.shape(leaf) != jnp.shape(reference):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must have the shape of "
                f"{other_name}, {jnp.shape(reference)}, got {jnp.shape(leaf)}."
            )


def cast_like(name: str, tree: PyTree, other_name: str, other: PyTree) -> PyTree:
    """Returns the output of a user's map in the dtypes of its input, which it must fit."""
    same_shapes(name, tree, other_name, other)

    def cast(leaf: Any, reference: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(reference):
            raise TypeError(
                f"{name} is complex but {other_name} is real. Make {other_name} complex."
            )
        return jnp.asarray(leaf, reference.dtype)

    return jax.tree.map(cast, tree, other)


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Returns the output of a user's function as (result, aux)."""
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True, fun must return a pair (result, aux), got "
            f"{jax.tree.map(jnp.shape, output)}."
        )
    return output[0], output[1]


def real_scalar(value: Any) -> jax.Array:
    """Returns the value of an objective."""
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise TypeError(
            f"The objective must return a real scalar, got {type(value).__name__}. If "
            "it returns (value, aux), pass has_aux=True."
        )
    array = as_inexact(value)
    if array.shape or jnp.iscomplexobj(array):
        raise TypeError(
            f"The objective must return a real scalar, got {array.dtype} of shape "
            f"{array.shape}. Sum it, or take its real part."
        )
    return array


def require_real(**settings: Any) -> None:
    """Raises if a bound on a spectrum has an imaginary part. A complex dtype may pass."""
    for name, value in settings.items():
        if is_concrete(value) and np.iscomplex(np.asarray(value)).any():
            raise ValueError(
                f"{name} must be real, got {value}. For complex eigenvalues, describe an "
                "ellipse by three real numbers: chebyshev(lower, upper, imaginary=...)."
            )


def interval(lower: Any, upper: Any) -> None:
    """Raises unless 0 ≤ lower ≤ upper and 0 < upper."""
    require_real(lower=lower, upper=upper)
    require_ordered(lower=lower, upper=upper)
    require_nonnegative(lower=lower)
    require_positive(upper=upper)


def bounds(pair: Any) -> tuple[Any, Any]:
    """Returns valid bounds on a spectrum."""
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (lower, upper), got {pair}.") from None
    interval(lower, upper)
    return lower, upper


def require_signs(**settings: Any) -> None:
    """Raises unless every entry is -1 or 1."""
    _require(settings, lambda x: abs(x) == 1, "-1 or 1 (map 0 and 1 by 2 * y - 1)")


def matrix(name: str, value: Any, *, square: bool = True) -> jax.Array:
    """Returns a dense matrix of floats."""
    array = as_inexact(value if isinstance(value, np.ndarray) else jnp.asarray(value))
    if array.ndim != 2 or (square and array.shape[0] != array.shape[1]):
        kind = "a square matrix" if square else "a matrix"
        raise ValueError(f"{name} must be {kind}, got shape {array.shape}.")
    return array
