"""Maps a point from an optimizer's state back onto the user's params.

Wrappers show their inner optimizer another layout of the params. `optax.masked` hides
leaves, `optax.flatten` joins them into one vector, `split_real_and_imaginary` makes two of
each complex one, and NNX and Equinox keep only the arrays of a model.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey, keystr

from jaxrna._internal.tree import PyTree

_PARTS = GetAttrKey("real"), GetAttrKey("imaginary")  # Of a complex leaf that was split.
_MAX_PARTIAL_SUMS = 10_000  # With so many, the sizes are all but sure to be ambiguous.


def without_variables(tree: PyTree) -> PyTree:
    """Replaces each NNX variable by the array in it."""
    variable = getattr(sys.modules.get("flax.nnx"), "Variable", ())
    return jax.tree.map(
        lambda node: jax.tree.leaves(node)[0] if isinstance(node, variable) else node,
        tree,
        is_leaf=lambda node: isinstance(node, variable),
    )


def overlay(point: PyTree, use: Array, params: PyTree) -> PyTree:
    """`params`, with the leaves that `point` holds taken from it if `use` is true."""
    named = dict(jax.tree.leaves_with_path(without_variables(params)))
    pieces = _joined(dict(jax.tree.leaves_with_path(point)), named)
    if list(pieces) == [()] and not _fits(pieces[()], named.get(())):
        pieces = _unflattened(pieces[()], named)
    for path, piece in pieces.items():
        if not _fits(piece, named.get(path)):
            raise ValueError(
                f"The state holds {piece.dtype} of shape {piece.shape} for params"
                f"{keystr(path)}, which is missing or differs. Pass the params that this "
                "state was made for."
            )
        dtype = jnp.result_type(named[path])
        named[path] = jnp.where(use, piece.astype(dtype), named[path])
    return jax.tree.unflatten(jax.tree.structure(params), named.values())


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | int | float | complex)


def _fits(piece: Array, leaf: Any) -> bool:
    return (
        _is_array(leaf)
        and piece.shape == jnp.shape(leaf)
        and jnp.iscomplexobj(piece) == jnp.iscomplexobj(leaf)
    )


def _joined(pieces: dict[Any, Array], named: dict[Any, Any]) -> dict[Any, Array]:
    """Makes one complex piece of each pair of real and imaginary parts."""
    for path in [p[:-1] for p in pieces if p[-1:] == _PARTS[1:] and p not in named]:
        pieces[path] = lax.complex(*(pieces.pop((*path, part)) for part in _PARTS))
    return pieces


def _unflattened(vector: Array, named: dict[Any, Any]) -> dict[Any, Array]:
    """Cuts a vector into the leaves that were joined in it."""
    is_real = not jnp.iscomplexobj(vector)  # Then a complex leaf in it is two real ones.
    sizes = {
        path: jnp.size(leaf) * (1 + (is_real and jnp.iscomplexobj(leaf)))
        for path, leaf in named.items()
        if _is_array(leaf) and jnp.size(leaf)
    }
    pieces, start = {}, 0
    for path in _only_subset(sizes, vector.size):
        piece, leaf = vector.ravel()[start : start + sizes[path]], named[path]
        if not jnp.iscomplexobj(leaf):
            piece = piece.real
        elif is_real:
            piece = lax.complex(*jnp.split(piece, 2))
        pieces[path], start = piece.reshape(jnp.shape(leaf)), start + sizes[path]
    return pieces


def _only_subset(sizes: dict[Any, int], total: int) -> list[Any]:
    """The leaves whose sizes sum to `total`. A mask leaves no other mark on the state."""
    ways: dict[int, list[list[Any]]] = {0: [[]]}  # At most two ways to reach each sum.
    remaining = sum(sizes.values())
    for path, size in sizes.items():
        for reached, subsets in list(ways.items()):
            grown = [[*subset, path] for subset in subsets]
            ways[reached + size] = (ways.get(reached + size, []) + grown)[:2]
        remaining -= size
        ways = {k: v for k, v in ways.items() if total - remaining <= k <= total}
        if len(ways) > _MAX_PARTIAL_SUMS:
            raise _ambiguous(total, "many choices of leaves")
    found = ways.get(total, [])
    if not found:
        raise ValueError(
            f"The state holds one vector of {total} numbers, which fits no choice of the "
            "params' leaves. Pass the params that this state was made for."
        )
    if len(found) > 1:
        first, second = (", ".join(map(keystr, subset)) for subset in found)
        raise _ambiguous(total, f"params{first} or params{second}")
    return found[0]


def _ambiguous(total: int, choices: str) -> ValueError:
    return ValueError(
        f"The state holds one vector of {total} numbers, which could be {choices}. Pass "
        "only the leaves that the mask selects, or leave out optax.flatten."
    )
