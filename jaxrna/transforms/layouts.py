"""Maps between the user's params and a point in an optimizer's state.

Wrappers show their inner optimizer another layout of the params. `optax.masked` hides
leaves, `optax.flatten` joins them into one vector, `split_real_and_imaginary` makes two of
each complex one, and NNX and Equinox keep only the arrays of a model.
"""

import sys
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import GetAttrKey, keystr
from jax.typing import ArrayLike

from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree

_PARTS = GetAttrKey("real"), GetAttrKey("imaginary")  # Of a complex leaf that was split.


def without_variables(tree: PyTree) -> PyTree:
    """Replaces each NNX variable by the array in it."""
    variable = getattr(sys.modules.get("flax.nnx"), "Variable", ())
    return jax.tree.map(
        lambda node: jax.tree.leaves(node)[0] if isinstance(node, variable) else node,
        tree,
        is_leaf=lambda node: isinstance(node, variable),
    )


def overlay(point: PyTree, use: ArrayLike, params: PyTree) -> PyTree:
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


def in_any_layout(operator: Linear, params: PyTree) -> Linear:
    """A linear function of the params, as one of what a wrapper shows of them."""

    def lift(v: PyTree) -> PyTree:
        return overlay(v, True, optax.tree.zeros_like(params))

    def apply(v: PyTree) -> PyTree:
        if has_layout_of(v, params):
            return operator(v)
        return jax.linear_transpose(lift, v)(operator(lift(v)))[0]

    return apply


def has_layout_of(point: PyTree, params: PyTree) -> bool:
    """Whether the two have the same structure and shapes."""
    ours, theirs = (
        (jax.tree.structure(x), [*map(jnp.shape, jax.tree.leaves(x))])
        for x in (point, params)
    )
    return ours == theirs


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
    for path in _selected(sizes, vector.size):
        piece, leaf = vector.ravel()[start : start + sizes[path]], named[path]
        if not jnp.iscomplexobj(leaf):
            piece = piece.real
        elif is_real:
            piece = lax.complex(*jnp.split(piece, 2))
        pieces[path], start = piece.reshape(jnp.shape(leaf)), start + sizes[path]
    return pieces


def _selected(sizes: dict[Any, int], total: int) -> list[Any]:
    """The leaves in a vector of `total` numbers: those without which it cannot be filled.

    A mask around `optax.flatten` leaves no mark on a state but the length of this vector.
    Nor does a filter that keeps only the arrays of a model.
    """
    if sum(sizes.values()) == total:
        return list(sizes)
    counts = Counter(sizes.values())
    if not _can_fill(total, counts):
        raise ValueError(
            f"The state holds one vector of {total} numbers, which fits no choice of the "
            "params' leaves. Pass the params that this state was made for."
        )
    needed = {size for size in counts if not _can_fill(total, counts - Counter([size]))}
    if sum(size * counts[size] for size in needed) != total:
        raise ValueError(
            f"The state holds one vector of {total} numbers, which fits several choices of "
            "the params' leaves. Pass only the leaves that the mask selects, or leave out "
            "optax.flatten."
        )
    return [path for path, size in sizes.items() if size in needed]


def _can_fill(total: int, sizes: Counter[int]) -> bool:
    """Whether some of the sizes add up to `total`."""
    sums = 1  # Bit k is set if some of the sizes so far add up to k.
    for size in sizes.elements():
        sums |= sums << size
    return bool(sums >> total & 1)
