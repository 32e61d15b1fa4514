"""Working with the state of other optimizers: around ours, and inside ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import staging
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import layouts


def eval_params(state: optax.OptState, params: PyTree) -> PyTree:
    """The best estimate of the solution that an optimizer state knows of.

    For `rna`, `accelerate` and `anderson` this is the last accepted point, since `params`
    may be a trial. For `offline_rna` and `restarted_rna` it is the extrapolation of the
    records so far, and for `adaptive_nesterov` the main iterate. The state may be inside
    any chain or wrapper. Leaves for which it holds no estimate come back as they are.

    With `optax.flatten` inside a mask, the state does not say which leaves it holds. If
    their sizes do not settle that, this raises; then pass only the selected leaves.

    Args:
        state: The state of an optimizer, or the `opt_state` of an `nnx.Optimizer`.
        params: Its current params, as an `nnx.State` or a whole Equinox model if you like.
    """
    for found in filter(_has_estimate, jax.tree.leaves(state, is_leaf=_has_estimate)):
        point, known = layouts.without_variables(found).estimate()
        params = layouts.overlay(point, known, params)
    return params


def _has_estimate(node: Any) -> bool:
    # Other states hold copies of the params, whose fields may have any name.
    return type(node).__module__.startswith("jaxrna.") and hasattr(node, "estimate")


def _fields(state: optax.OptState, name: str) -> list[Array]:
    return [found for _, found in optax.tree.get_all_with_path(state, name)]


def has_line_search(state: optax.OptState) -> bool:
    """Whether the optimizer holds one of optax's line searches."""
    return bool(_fields(state, "num_linesearch_steps"))


def extra_evals(state: optax.OptState) -> Array:
    """How often the last update itself called the user's function."""
    counts = _fields(state, "num_linesearch_steps") + _fields(state, "num_extra_evals")
    return sum((c.astype(jnp.int32) for c in counts), jnp.zeros((), jnp.int32))


def wrap(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Returns `inner`, made to accept extra arguments."""
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"Expected an optax optimizer such as optax.sgd(0.1), got {inner!r}. If that "
            "is the function that makes one, call it."
        )
    return optax.with_extra_args_support(inner)


def init_without_objective(
    method: optax.GradientTransformation, x: PyTree
) -> optax.OptState:
    """The first state of a method that will be given residuals, and no values."""
    state = wrap(method).init(x)
    if has_line_search(state):
        raise ValueError(
            "This method has a line search, which needs an objective with a gradient. "
            "Use it with minimize, or choose another method, such as jaxrna.anderson()."
        )
    return state


def step_from(
    inner: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    point: PyTree,
    grads: PyTree,
    extra_args: dict[str, Any],
) -> tuple[PyTree, optax.OptState, Array]:
    """One update of `inner` at a combined point. Returns also the evaluations it took.

    The caller's `value` and `grad` belong to another point. That would mislead a line
    search, so for one they are evaluated again.
    """
    value_fn: Callable[..., Array] | None = extra_args.get("value_fn")
    refresh = value_fn is not None and has_line_search(state)
    if value_fn is not None and refresh:
        objective = staging.bind_named(value_fn, extra_args)
        value, grad = jax.value_and_grad(objective)(point)
        extra_args = {**extra_args, "value": value, "grad": grad}
    updates, state = inner.update(grads, state, point, **extra_args)
    return updates, state, jnp.asarray(refresh, jnp.int32)
