"""Proxes made from other proxes."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.prox.leafwise import (
    Leafwise,
    Prox,
)
from jaxrna.prox.penalties import CONJUGATE_RULES, zero


def _as_pytree(prox: Prox) -> Prox:
    if not callable(prox):
        raise TypeError(f"Expected a function prox(v, step), got {prox!r}.")
    return jax.tree_util.Partial(prox) if jax.tree_util.all_leaves([prox]) else prox


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    cost: PyTree
    prox: Prox

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        moved = Leafwise(lambda v, t, cost: v - t * cost, 1.0, (self.cost,))(v, step)
        return self.prox(moved, step)


def linear(cost: PyTree, plus: Prox | None = None) -> Prox:
    r"""The prox of $f(x) = \mathrm{Re}\langle c, x \rangle + h(x)$.

    Args:
        cost: The vector $c$.
        plus: The prox of $h$. Default `zero()`.

    Examples:
        A linear program's cost, on x ≥ 0:

        >>> cost = jaxrna.prox.linear(jnp.array([1.0, 3.0]), jaxrna.prox.box(0, jnp.inf))
        >>> print(cost(jnp.array([2.0, 2.0]), 1.0))
        [1. 0.]
    """
    return _Linear(tree.as_inexact(cost), zero() if plus is None else _as_pytree(plus))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Separable:
    proxes: PyTree

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        proxes, structure = jax.tree.flatten(self.proxes, is_leaf=callable)
        try:
            blocks = structure.flatten_up_to(v)
        except ValueError:
            raise ValueError(
                f"prox.separable has proxes for the blocks {structure}, but got the point "
                f"{jax.tree.map(jnp.shape, v)}. Nest them as the operator nests its output."
            ) from None
        steps = [step] * len(blocks)
        if not jax.tree_util.all_leaves([step]):
            steps = structure.flatten_up_to(tree.spread(step, v))
        parts = zip(proxes, blocks, steps, strict=True)
        return structure.unflatten(prox(block, t) for prox, block, t in parts)


def separable(proxes: PyTree) -> Prox:
    r"""The prox of $f(x_1, \dots, x_n) = f_1(x_1) + \dots + f_n(x_n)$.

    Args:
        proxes: One for each block, in a tuple, a dict or any pytree. For a stacked
            operator, nest them as it nests its output.

    Examples:
        >>> f = jaxrna.prox.separable((jaxrna.prox.l1(1.0), jaxrna.prox.box(0, 1)))
        >>> print(*f((3.0, 3.0), 1.0))
        2.0 1.0
    """
    return _Separable(jax.tree.map(_as_pytree, proxes, is_leaf=callable))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Conjugate:
    prox: Prox

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        if isinstance(self.prox, Leafwise) and self.prox.rule in CONJUGATE_RULES:
            return self.prox.map(CONJUGATE_RULES[self.prox.rule], v, step)
        v = tree.as_inexact(v)
        inverse = jax.tree.map(lambda s: 1 / s, step)
        inner = self.prox(tree.multiply(inverse, v), inverse)
        inner = checks.cast_like("The prox's output", inner, "its input", v)
        return tree.combine((1, v), (-1, tree.multiply(step, inner)))


def conjugate(prox: Prox) -> Prox:
    r"""The prox of $f^*(y) = \sup_x \mathrm{Re}\langle x, y \rangle - f(x)$.

    By Moreau's identity it is $v - t\,\mathrm{prox}_f(v/t, 1/t)$. `primal_dual` takes the
    prox of $f$ itself. Use this if you know only that of $f^*$.
    """
    if isinstance(prox, _Conjugate):
        return prox.prox
    if isinstance(prox, _Separable):
        return _Separable(jax.tree.map(conjugate, prox.proxes, is_leaf=callable))
    return _Conjugate(_as_pytree(prox))
