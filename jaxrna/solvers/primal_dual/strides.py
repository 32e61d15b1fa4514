"""How many iterations to take between extrapolations, and a method that takes them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.problem import Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.transforms import nesting

# An extrapolation costs about this many multiplications for each entry of (x, y).
_EXTRAPOLATION_COST = 100
_MAX_STRIDE = 10  # A longer one would leave a short run too few extrapolations.
_TINY = 100  # With so few entries, the history spans enough to end the run in a few steps.
_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
# The cost of these is not known when tracing, and is seldom small.
_UNKNOWN_COST = {"while", "pure_callback", "io_callback", "ffi_call", "pallas_call"}


def choose(split: Splitting, pair: Pair) -> int:
    """The stride at which extrapolating takes about as long as the iterations between."""
    size = max(1, sum(leaf.size for leaf in jax.tree.leaves(pair)))
    if size <= _TINY:
        return 1
    cost = _cost(jax.make_jaxpr(lambda: split.iterate(pair))().jaxpr, size)
    return min(max(round(_EXTRAPOLATION_COST * size / max(cost, 1)), 1), _MAX_STRIDE)


def _cost(jaxpr: Jaxpr, size: int) -> float:
    """Roughly, the multiplications that do not fuse into a pass over `size` entries."""
    return sum(_equation_cost(equation, size) for equation in jaxpr.eqns)


def _equation_cost(equation: JaxprEqn, size: int) -> float:
    name, params = equation.primitive.name, equation.params
    shapes: Any = [
        getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)
    ]
    sizes: list[int] = [math.prod(shape) for shape in shapes]
    largest = max(sizes, default=0)
    if name in _UNKNOWN_COST:
        return math.inf
    if inner := [_cost(jaxpr, size) for jaxpr in jaxprs_in_params(params)]:
        return max(inner) * max(params.get("length", 1), 1)
    if name == "dot_general":
        contracted = params["dimension_numbers"][0][0]
        return sizes[-1] * math.prod(shapes[0][axis] for axis in contracted)
    if name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * min(sizes[1], sizes[0]) / max(features, 1)
    if name in ("fft", "sort"):
        return largest * math.log2(largest + 1)
    if name in _FACTORISATIONS:
        return largest * min(shapes[0][-2:])
    return largest if largest > size else 0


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
