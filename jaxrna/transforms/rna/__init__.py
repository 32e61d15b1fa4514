"""`rna`: the secant window as a whole optimizer.

`stepping` holds one whole update. It calls `trials` to judge the last step,
`directions` to choose the next, and `metric`, `scaling` and `clipping` for options.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, tree
from jaxrna._internal.operators import Operator
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import constraints, layouts, secants
from jaxrna.transforms.rna import scaling, stepping
from jaxrna.transforms.rna.metric import Metric
from jaxrna.transforms.rna.states import RescaledRNAState, RNAState

_REGULARIZATION = 1e-6  # The documented default, for pairs that are nearly parallel.
# A trial may be as high as any of this many accepted values, since in a badly scaled
# least-squares fit a good step often rises. These two also fix the shape of stored states.
_RECENT_VALUES = 20
_RECENT_VALUES_RESCALED = 5


class _ReachedError(Exception):
    """What `takes_constraints` passes as the constraints, and `update` answers with."""


def rna(
    memory_size: int = 10,
    *,
    regularization: ArrayLike | None = None,
    rescale: bool = False,
) -> optax.GradientTransformationExtraArgs:
    r"""Minimises a smooth function from its full-batch gradients, with no tuning.

    Use it where you would use L-BFGS. It moves to the combination of recent points with
    the smallest predicted gradient, then takes a gradient step. With the recent steps and
    changes of the gradient $g$ as the columns of $S$ and $D$,

    $$
    \theta = \arg\min_\theta \|g - D\theta\|_M^2
        + \sum_j \lambda_j \|d_j\|_M^2 \theta_j^2, \qquad
    x^+ = x - S\theta - h M (g - D\theta),
    $$

    where $h$ is a Barzilai-Borwein step size, and $M$ is the identity, the learned scale
    or the preconditioner. This is online RNA (Bollapragada, Scieur and d'Aspremont,
    "Nonlinear Acceleration of Momentum and Primal-Dual Algorithms", equation 48), written
    in differences. Where no quadratic fits the points, it takes the L-BFGS step from the
    same memory.

    There is no inner line search: a bad trial is reversed by the next update, so `params`
    may be a trial, and `eval_params` gives the last accepted point. Put it last in a
    chain, since the reversal fails if that update is then clipped or scaled. Do not wrap it
    in `optax.apply_if_finite`, which hides the NaN trial that it would have reversed. It
    does not suit minibatch gradients; see `offline_rna`.

    `update` takes these extra arguments. Give the last three at every update or at none.

    - `value`: the objective. Pass it if you can; without it, changes in value are
      estimated from the gradients.
    - `bounds`: as for `minimize`. `params + updates` stays within them, at most a rounding
      error from a bound that it meets, and `eval_params` is exactly on that bound. From a
      start outside, the first update goes to the nearest point inside.
    - `l1`: adds `sum(l1 * |x|)` to the objective, with exact zeros. The gradient and
      `value` are still those of the smooth part.
    - `preconditioner`: a matrix or a linear function that approximates the inverse Hessian,
      and is positive definite. It takes the place of the learned scale. It is applied twice
      a step, and with `bounds` or `l1` once more for each pair.

    Args:
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: Ridge on the weights of the normalised pairs. Default 1e-6.
        rescale: Whether to learn a scale for each unknown, and to correct each pair's
            curvature from the values. It saves evaluations on most problems, and costs two
            more copies of the params. `minimize` does this by default.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3.0)))
        >>> optimizer, params = jaxrna.rna(), jnp.zeros(3)
        >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
        >>> for _ in range(15):
        ...     value, grads = jax.value_and_grad(loss)(params)
        ...     updates, state = update(grads, state, params, value=value)
        ...     params = optax.apply_updates(params, updates)
        >>> print(abs(jaxrna.eval_params(state, params)).round(3))
        [0. 1. 2.]
    """
    size = checks.memory_size(memory_size)
    rescale = checks.flag("rescale", rescale)
    checks.require_nonnegative(regularization=regularization)
    ridge = _REGULARIZATION if regularization is None else regularization

    def init(params: PyTree) -> RNAState | RescaledRNAState:
        dtype = tree.real_dtype(params)
        recent = _RECENT_VALUES_RESCALED if rescale else _RECENT_VALUES
        base = RNAState(
            window=secants.empty(params, size),
            curvatures=jnp.zeros((size, size), dtype),
            slopes=jnp.zeros(size, dtype),
            step_products=jnp.zeros(size, dtype),
            step_size=jnp.zeros((), dtype),
            objective=jnp.zeros((), dtype),
            excesses=jnp.zeros(recent, dtype),
        )
        if not rescale:
            return base
        return RescaledRNAState(
            base=base,
            scale=scaling.start(params),
            weights=scaling.start(params).diagonal,
            corrections=jnp.ones(size, dtype),
            phase=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        bounds: Any = None,
        l1: PyTree = None,
        preconditioner: Operator | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, RNAState | RescaledRNAState]:
        del extra_args
        checks.has_params(params)
        params = tree.as_inexact(params)
        if isinstance(bounds, _ReachedError) and bounds is l1:
            raise _ReachedError(params)
        limits = constraints.parse(params, bounds, l1)
        lam = tree.as_real(ridge, tree.real_dtype(params))
        metric = Metric()
        if preconditioner is not None:
            metric = Metric(None, operators.as_square(preconditioner, "preconditioner"))
        return stepping.update(state, params, updates, value, lam, metric, limits)

    return optax.GradientTransformationExtraArgs(init, update)


def is_within(method: optax.GradientTransformation, x0: PyTree) -> bool:
    """Whether `method` is `rna`, or a chain or wrapper that holds it."""
    state = jax.eval_shape(method.init, x0)
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, RNAState))
    return any(isinstance(node, RNAState) for node in nodes)


def takes_constraints(method: optax.GradientTransformationExtraArgs, x0: PyTree) -> bool:
    """Whether `bounds` and `l1` reach an `rna` in `method` that sees `x0` as it is.

    A wrapper may drop them, or show `rna` only some leaves. Only a call can tell.
    """

    def call(x: PyTree) -> None:
        probe, zero = _ReachedError(), jnp.zeros((), tree.real_dtype(x))
        extra_args = {"value": zero, "grad": x, "value_fn": lambda _: zero}
        method.update(x, method.init(x), x, bounds=probe, l1=probe, **extra_args)

    try:
        if is_within(method, x0):
            jax.eval_shape(call, x0)
    except _ReachedError as reached:
        return layouts.has_layout_of(reached.args[0], x0)
    return False
