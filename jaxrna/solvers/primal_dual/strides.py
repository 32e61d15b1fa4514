"""How many iterations to take between extrapolations, and a method that takes them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import cost, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop.problem import Problem
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.transforms import nesting

# An extrapolation costs about this many multiplications for each entry of (x, y).
_EXTRAPOLATION_COST = 100
_MAX_STRIDE = 10  # A longer one would leave a short run too few extrapolations.
_TINY = 100  # With so few entries, the history spans enough to end the run in a few steps.


def choose(split: Splitting, pair: Pair) -> int:
    """The stride at which extrapolating takes about as long as the iterations between."""
    size = max(1, sum(leaf.size for leaf in jax.tree.leaves(pair)))
    if size <= _TINY:
        return 1
    work = cost.of_jaxpr(jax.make_jaxpr(lambda: split.iterate(pair))().jaxpr, size)
    return min(max(round(_EXTRAPOLATION_COST * size / max(work, 1)), 1), _MAX_STRIDE)


class _State(NamedTuple):
    inner: optax.OptState
    origin: PyTree  # Where the present stride began.
    num_steps: Array
    num_extra_evals: Array  # The last update took one step more than this.


def with_stride(
    problem: Problem, limits: Limits, stride: int, single_steps: bool
) -> Problem:
    """Has the problem's method extrapolate the map's power, as the paper suggests.

    Args:
        problem: A fixed-point problem.
        limits: The last stride ends early if `max_steps` says so.
        stride: The power.
        single_steps: Whether the loop must see each step, and not only each stride.
    """
    method = nesting.wrap(problem.method)

    def init(params: PyTree) -> _State:
        zero = jnp.zeros((), jnp.int32)
        return _State(method.init(params), params, zero, zero)

    def iterate(_: Array, z: PyTree) -> PyTree:
        return optax.tree.sub(z, problem.evaluate(z).residual)

    def extrapolate(z: PyTree, state: _State) -> tuple[PyTree, _State]:
        residual = optax.tree.sub(state.origin, z)
        updates, inner = method.update(residual, state.inner, state.origin)
        z = tree.combine((1, state.origin), (1, updates))
        return z, state._replace(inner=inner, origin=z)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, _State]:
        left = jnp.asarray(limits.max_steps, jnp.int32) - state.num_steps
        more = jnp.clip(left, 1, 1 if single_steps else stride) - 1
        z = lax.fori_loop(
            jnp.zeros_like(more), more, iterate, optax.tree.sub(params, updates)
        )
        state = state._replace(num_steps=state.num_steps + more + 1, num_extra_evals=more)
        return lax.cond(state.num_steps % stride == 0, extrapolate, lambda *a: a, z, state)

    return problem._replace(
        method=optax.GradientTransformation(init, update),
        move=lambda _, z, __: z,
        steps_taken=lambda state: state.num_extra_evals + 1,
    )
