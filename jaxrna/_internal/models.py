"""Equinox and NNX modules, by those libraries' own rules. Neither is imported here."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from jaxrna._internal.tree import PyTree


def is_equinox(node: Any) -> bool:
    """Whether this is an Equinox module, whose Python numbers are settings."""
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _is_nnx(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Pytree | nnx.Variable)


def require_pytrees(name: str, tree: PyTree) -> None:
    """Raises if an NNX module in the tree hides its parameters from JAX."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if _is_nnx(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, an NNX "
                "module declared with pytree=False, so JAX cannot see its parameters. "
                "Pass the state from nnx.split, and call nnx.merge in your function."
            )


def trainable(tree: PyTree, *, with_state: bool) -> list[bool | None]:
    """For each leaf, whether it is a parameter, or None if it belongs to no module.

    The parameters are what `eqx.filter_grad` and `nnx.grad` differentiate. `with_state`
    adds the other floats of an NNX module, such as running statistics.
    """
    flags = []
    for node in jax.tree.leaves(tree, lambda node: is_equinox(node) or _is_nnx(node)):
        if is_equinox(node):
            flags += map(sys.modules["equinox"].is_inexact_array, jax.tree.leaves(node))
        elif _is_nnx(node):
            nnx = sys.modules["flax.nnx"]
            for part in jax.tree.leaves(node, lambda x, v=nnx.Variable: isinstance(x, v)):
                wanted = with_state or isinstance(part, nnx.Param)
                flags += [wanted and _is_float(leaf) for leaf in jax.tree.leaves(part)]
        else:
            flags.append(None)
    return flags


def _is_float(leaf: Any) -> bool:
    is_number = isinstance(leaf, float | complex) or hasattr(leaf, "dtype")
    return is_number and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)


def first_uses(tree: PyTree) -> list[int]:
    """For each leaf, its own index or, if it repeats an NNX variable, that of the first."""
    count = len(jax.tree.leaves(tree))
    if not any(map(_is_nnx, jax.tree.leaves(tree, _is_nnx))):
        return list(range(count))
    return jax.tree.leaves(
        tied_like(tree, jax.tree.structure(tree).unflatten(range(count)))
    )


def tied_like(original: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with one object wherever `original` has one NNX module or variable.

    As a pytree, a layer that is used twice is two layers. The first of them is kept.
    """
    seen: dict[int, Any] = {}

    def rebuild(old: Any, new: Any) -> Any:
        if not _is_nnx(old):
            return new
        if id(old) not in seen:
            parts = jax.tree.leaves(old, lambda node: node is not old and _is_nnx(node))
            new_parts, structure = jax.tree.flatten(
                new, lambda node: node is not new and _is_nnx(node)
            )
            seen[id(old)] = structure.unflatten(map(rebuild, parts, new_parts))
        return seen[id(old)]

    return jax.tree.map(rebuild, original, tree, is_leaf=_is_nnx)
