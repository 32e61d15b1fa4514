"""Linear algebra on pytrees, leaf by leaf.

This adds to `optax.tree` what the methods need: norms that do not overflow, and
arithmetic that is exact about dtypes and shardings. A leaf keeps its dtype, but is
multiplied and summed in float32 or better.

What is done to one leaf is jitted, so that leaves of one shape are traced only once.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrna._internal import buffers, platforms

PyTree = Any

# From this size on, a leaf is bound by memory traffic, so we choose the form that moves
# the fewest bytes. Below it, the form with the fewest kernels compiles and runs faster.
LARGE = 2**15
MANY_LEAVES = 8  # Beyond this, compile time decides the form.


def as_inexact(tree: PyTree) -> PyTree:
    """Turns every leaf into a strongly typed float or complex array."""

    def convert(leaf: ArrayLike) -> Array:
        dtype = jnp.result_type(leaf)
        is_inexact = jnp.issubdtype(dtype, jnp.inexact)
        return jnp.asarray(buffers.copied(leaf), dtype if is_inexact else float)

    return jax.tree.map(convert, tree)


def _formats(tree: PyTree) -> list[Any]:
    dtypes = (jnp.result_type(leaf) for leaf in jax.tree.leaves(tree))
    inexact = (d if jnp.issubdtype(d, jnp.inexact) else float for d in dtypes)
    return [jnp.finfo(jnp.result_type(d)) for d in inexact] or [jnp.finfo("float32")]


def real_dtype(tree: PyTree) -> np.dtype:
    """The dtype of scalars and small matrices: the finest leaf's, at least float32."""
    return np.dtype(f"float{max(32, *(f.bits for f in _formats(tree)))}")


def eps(tree: PyTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(f.eps) for f in _formats(tree))


def dimension(tree: PyTree) -> int:
    """How many real numbers the tree holds."""
    return sum(x.size * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(tree))


def as_real(number: ArrayLike, dtype: DTypeLike) -> Array:
    """Casts a setting, which `optax.inject_hyperparams` may have made complex."""
    return jnp.asarray(jnp.real(jnp.asarray(number)), dtype)


def one_if_zero(x: Array) -> Array:
    """Replaces zeros and non-finite entries by 1, to make a safe divisor."""
    return jnp.where(jnp.isfinite(x) & (x != 0), x, 1)


def widen(leaf: ArrayLike) -> Array:
    """Casts half precision to float32."""
    leaf = jnp.asarray(leaf)
    return leaf.astype("float32") if leaf.dtype.itemsize < 4 else leaf


def squared_modulus(leaf: Array) -> Array:
    """|leaf|², in float32 or better."""
    leaf = widen(leaf)
    return (leaf.conj() * leaf).real


def zeros(tree: PyTree, rows: int | None = None) -> PyTree:
    """Zeros sharded like `tree`, or a stack of `rows` of them. Its values do not count."""
    # A product takes its operand's sharding under jit; a constant would be replicated.
    blank = jax.tree.map(lambda x: x * 0, finite_or_zero(as_inexact(tree)))
    if rows is None:
        return blank
    return jax.tree.map(lambda x: lax.broadcast(x, (rows,)), blank)


def reciprocal(scale: Array) -> Array:
    """About 1 / `scale`, and never rounded to zero or infinity."""
    tiny = float(jnp.finfo(scale.dtype).tiny)
    return 1 / jnp.clip(scale, tiny, 1 / tiny)


def reciprocal_or_one(scale: Array) -> Array:
    """The factor that normalises a vector of this size: 1 if it is zero or not finite."""
    return reciprocal(one_if_zero(scale))


@jax.jit
def _combine(weights: list[Array], *leaves: Array) -> Array:
    dtype = widen(leaves[0]).dtype
    parts = [
        jnp.asarray(w, dtype) * jnp.asarray(x, dtype)
        for w, x in zip(weights, leaves, strict=True)
    ]
    return sum(parts[1:], parts[0]).astype(jnp.result_type(leaves[0]))


def combine(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """Sums `weight * tree` over (weight, tree) terms, in the first tree's dtypes."""
    weights, trees = zip(*terms, strict=True)
    return jax.tree.map(functools.partial(_combine, list(weights)), *trees)


def add(x: PyTree, updates: PyTree) -> PyTree:
    """`x + updates`, in the dtypes of `x`."""
    return combine((1, x), (1, updates))


def gathered(parts: PyTree, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> Array:
    """Stacks one result a leaf. XLA would copy a chain of sums into each of its users."""
    leaves = [x if x.dtype == dtype else x.astype(dtype) for x in jax.tree.leaves(parts)]
    stack = jnp.stack(leaves or [jnp.zeros(shape, dtype)])
    return lax.optimization_barrier(stack) if len(stack) > MANY_LEAVES else stack


@jax.jit
def _inners(*leaves: Array) -> Array:
    pairs = zip(map(widen, leaves[::2]), leaves[1::2], strict=True)
    terms = [(a.conj() * b.astype(a.dtype)).real for a, b in pairs]
    if leaves[0].size >= LARGE:
        return _sums(*terms)
    return jnp.stack(terms).sum(range(1, leaves[0].ndim + 1))


@jax.jit
def _sums(*terms: Array) -> Array:
    """The sum of each of several arrays of one shape, with no stack of them in memory."""

    def apart() -> Array:
        return jnp.stack([term.sum() for term in terms])

    def together() -> Array:
        # A GPU takes two kernels for a long sum. It fuses selects into one, but no stack.
        axes = range(1, terms[0].ndim + 1)
        rows = np.expand_dims(np.arange(len(terms)), tuple(axes))
        parts = (jnp.where(rows == k, x[None], 0) for k, x in enumerate(terms))
        return functools.reduce(jnp.add, parts).sum(axes)

    if len(terms) == 1 or not LARGE <= terms[0].size <= platforms.LAUNCH_BOUND:
        return apart()
    return platforms.choose(cpu=apart, accelerator=together)


def inners(*pairs: tuple[PyTree, PyTree]) -> Array:
    """The real inner product of each pair of trees."""
    parts = jax.tree.map(_inners, *itertools.chain(*pairs))
    return gathered(parts, real_dtype(pairs), (len(pairs),)).sum(0)


def totals(*trees: PyTree) -> Array:
    """The sum of all the entries of each real tree."""
    parts = jax.tree.map(_sums, *trees)
    return gathered(parts, real_dtype(trees), (len(trees),)).sum(0)


def inner(a: PyTree, b: PyTree) -> Array:
    """The real inner product over all leaves."""
    return inners((a, b))[0]


@jax.jit
def _max_abs(leaf: Array) -> Array:
    return widen(jnp.abs(leaf).max(initial=0))


def max_abs(tree: PyTree) -> Array:
    """The largest modulus of any entry."""
    return gathered(jax.tree.map(_max_abs, tree), real_dtype(tree)).max()


@jax.jit
def _moduli(factor: Array, leaf: Array) -> Array:
    size = abs(widen(leaf))
    limits = jnp.finfo(size.dtype)
    low, high = 2 * float(limits.tiny) ** 0.5, float(limits.max) ** 0.5 / 2**20
    clipped = jnp.clip(size * factor.astype(size.dtype), low, high)
    return jnp.where((size > 0) & (size < jnp.inf), clipped, size)


def moduli(tree: PyTree, factor: Array) -> PyTree:
    """|tree| times `factor`, clipped so that no square is rounded to zero or infinity.

    This lets a loop take a norm in one pass, with 1 over the last norm as the factor. If
    the norm has changed by a dozen orders of magnitude or more, the clipping understates
    the change, but a huge fall still reads as a huge fall, and a huge rise as a rise.
    """
    return jax.tree.map(functools.partial(_moduli, factor), tree)


def norms(*trees: PyTree, scales: Array | None = None) -> Array:
    """The Euclidean norm of each tree. Without `scales` (see `moduli`), in two passes."""
    factors = reciprocal(jnp.stack([*map(max_abs, trees)]) if scales is None else scales)
    scaled = (moduli(tree, factors[i]) for i, tree in enumerate(trees))
    return jnp.sqrt(inners(*((x, x) for x in scaled))) / factors


def norm(tree: PyTree) -> Array:
    """The Euclidean norm, with no overflow or underflow in its square."""
    return norms(tree)[0]


@jax.jit
def _finite_or_zero(leaf: Array) -> Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 0)


def finite_or_zero(tree: PyTree) -> PyTree:
    """Zeroes NaNs and infinities, which a weight of zero would not hide."""
    return jax.tree.map(_finite_or_zero, tree)


def where_changed(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """Selects only among the leaves that have changed, and so never over a history."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), new, old)


def once(*flags: ArrayLike) -> tuple[Array, ...]:
    """The same flags, each computed only once.

    XLA copies a chain of cheap operations into every kernel that uses its result, and on a
    CPU it ignores barriers. It does not copy a square root. On an accelerator the copies
    are free, and the root would take kernels of its own.
    """

    def by_roots(*flags: Array) -> tuple[Array, ...]:
        roots = jnp.sqrt(jnp.stack(flags).astype("float32"))
        return tuple(roots[i] > 0 for i in range(len(flags)))

    arrays = (jnp.asarray(flag, bool) for flag in flags)
    return platforms.choose(*arrays, cpu=by_roots, accelerator=lambda *same: same)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def spread(setting: PyTree, like: PyTree) -> PyTree:
    """Gives each leaf of `like` its part of `setting`: one value for all, or a pytree."""
    if isinstance(like, Array):
        return jnp.asarray(setting)
    return jax.tree.broadcast(setting, like)


def multiply(factors: PyTree, tree: PyTree) -> PyTree:
    """Multiplies entry by entry, in the dtypes of `tree`. See `spread` for `factors`."""
    return jax.tree.map(lambda x, w: combine((w, x)), tree, spread(factors, tree))
