"""Loops and branches that work inside `shard_map`, and on a mesh with explicit axes.

There a type says along which axes a value differs, and on which mesh it lies. A carry must
keep its type, and two branches must agree on theirs. So a leaf that starts as a constant
is marked here, as differing wherever any array in `reads` does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax

from jaxrna._internal import axes, platforms
from jaxrna._internal.tree import PyTree, dimension

T = TypeVar("T")

_WORTH_SKIPPING = 4096  # Entries. With fewer, a branch costs more than a pass.


def marked(tree: T, reads: PyTree) -> T:
    """The same values, with the type that they would have if computed from `reads`."""
    return axes.vary(axes.on_mesh(tree), axes.varying_in(reads))


def while_loop(
    goes_on: Callable[[T], Array], step: Callable[[T], T], carry: T, *, reads: PyTree
) -> T:
    """`lax.while_loop`."""
    return lax.while_loop(goes_on, lambda c: marked(step(c), reads), marked(carry, reads))


def fori_loop(count: int, step: Callable[[Array, T], T], carry: T, *, reads: PyTree) -> T:
    """`lax.fori_loop` from 0."""
    return lax.fori_loop(0, count, step, marked(carry, reads))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any, *, reads: PyTree
) -> tuple[T, Any]:
    """`lax.scan`."""
    return lax.scan(step, marked(carry, reads), xs)


def cond(flag: Array, yes: Callable[[], T], no: Callable[[], T], *, reads: PyTree) -> T:
    """`lax.cond`."""
    return lax.cond(flag, lambda: marked(yes(), reads), lambda: marked(no(), reads))


def if_any(is_needed: Array, compute: Callable[[], T], known: T, *, reads: PyTree) -> T:
    """`compute()`, or `known` if no element of a batch needs more.

    `compute` must give `known` too, for the elements that do not need it.
    """
    reads = is_needed, known, reads
    return cond(axes.max_over_batch(is_needed), compute, lambda: known, reads=reads)


def skipping(is_needless: Array, compute: Callable[[], T], known: T, x: PyTree) -> T:
    """As `if_any`, for a few passes over `x`. It branches only where they cost more."""
    if dimension(x) < _WORTH_SKIPPING:
        return compute()
    is_wanted = axes.max_over_batch(~is_needless) | platforms.is_launch_bound(dimension(x))
    return cond(is_wanted, compute, lambda: known, reads=(is_needless, known, x))


def only_if(needed: Array, test: Callable[[], Array], x: PyTree) -> Array:
    """`needed & test()`, for a test that reads `x`."""
    return skipping(~needed, lambda: needed & test(), needed, x)
