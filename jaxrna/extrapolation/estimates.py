"""RNA and CNA as pure functions of a recorded run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, control, sizes, stacks, staging, tree
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.extrapolation import weights
from jaxrna.extrapolation.history import History

_MAX_DOUBLINGS = 30  # Of the step, in case the objective falls for ever.


def _residuals(history: History) -> PyTree:
    if not isinstance(history, History):
        raise TypeError(
            f"history must be a History, got {type(history).__name__}. For a list of "
            "iterates, pass History.from_iterates(iterates)."
        )
    return tree.combine(
        (1, jax.tree.map(tree.widen, history.outputs)), (-1, history.inputs)
    )


@jax.jit
def _path(history: History) -> weights.RidgePath:
    r = _residuals(history)
    reason = "record fewer points, or take a stride"
    sizes.require_at_most("len(history)", len(history), sizes.MAX_MATRIX_SIDE, reason)
    r = tree.combine((tree.reciprocal_or_one(tree.max_abs(lax.stop_gradient(r))), r))
    dtype = tree.real_dtype(r)
    if all(map(jnp.iscomplexobj, jax.tree.leaves(r))):
        dtype = jnp.dtype(f"c{2 * dtype.itemsize}")
    gram = stacks.gram(r, dtype)

    # RᴴR has lost half the digits of the small singular values. Turned to its
    # eigenvectors, the residuals are nearly orthogonal, and a second pass finds them.
    vectors = jnp.linalg.eigh(lax.stop_gradient(gram))[1]
    turned = jax.vmap(stacks.weighted_sum, (1, None))(vectors, lax.stop_gradient(r))
    second = stacks.gram(turned, dtype)
    norms = jnp.sqrt(jnp.diagonal(second))
    safe = tree.one_if_zero(norms)
    root = weights.square_root(second / safe[None] / safe[:, None])
    root = matmul(root * norms[None], vectors.conj().T)
    return weights.factorise(gram, root, weights.NOISE_ULPS * tree.eps(r), len(history))


@jax.jit
def _weights(history: History, regularization: Any, tau: Any) -> Array:
    return weights.choose(_path(history), regularization, tau, tree.eps(history))


def _point(history: History, c: Array, mixing: ArrayLike) -> PyTree:
    """(Y + mixing R) c."""
    last = jax.tree.map(lambda x: x[-1], history.outputs)
    return tree.combine(
        (1, last),
        (1, stacks.offset(c, history.outputs, last)),
        (jnp.asarray(mixing) - 1, stacks.weighted_sum(c, _residuals(history))),
    )


def rna_weights(history: History, regularization: ArrayLike | None = None) -> Array:
    r"""The weights of Regularized Nonlinear Acceleration.

    $$c = \operatorname*{arg\,min}_{\mathbf 1^T c = 1}
    \|R c\|^2 + \lambda \|R\|_2^2 \|c\|^2$$

    This is Algorithm 1 of Bollapragada, Scieur and d'Aspremont, "Nonlinear Acceleration of
    Momentum and Primal-Dual Algorithms".

    R holds the residuals `outputs - inputs`. If every leaf is complex then so is c, which
    suits a map that is complex-differentiable. Record any other, such as a gradient step,
    as real and imaginary parts.

    Args:
        history: The recorded run, of at most 10,000 points.
        regularization: λ. Default 1e-10 in float64 and 1e-7 in float32. At 0, where
            several c are best, the shortest is returned.
    """
    checks.require_nonnegative(regularization=regularization)
    return _weights(history, regularization, None)


def cna_weights(history: History, tau: ArrayLike) -> Array:
    r"""The N weights of Constrained Nonlinear Acceleration.

    $$c = \operatorname*{arg\,min}_{\mathbf 1^T c = 1} \|R c\|
    \quad \text{subject to} \quad \|c\| \le (1 + \tau) / \sqrt N$$

    This is Algorithm 2 of the paper cited at `rna_weights`.

    Args:
        history: The recorded run.
        tau: τ. At 0 the weights are equal, which is best under heavy noise.
    """
    checks.require_nonnegative(tau=tau)
    return _weights(history, None, tau)


def regularization_to_tau(history: History, regularization: ArrayLike) -> Array:
    """The τ at which `cna_weights` equals `rna_weights` on this history."""
    checks.require_nonnegative(regularization=regularization)
    return weights.to_tau(_path(history), regularization)


def tau_to_regularization(history: History, tau: ArrayLike) -> Array:
    """The λ at which `rna_weights` equals `cna_weights`; 0 if the bound is slack."""
    checks.require_nonnegative(tau=tau)
    return weights.to_regularization(_path(history), tau)


def extrapolate(
    history: History,
    *,
    regularization: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    mixing: ArrayLike = 1.0,
) -> PyTree:
    r"""Estimates the limit of a recorded run, with no further step.

    The estimate is $(Y + \eta R) c$, for the inputs $Y$, the residuals $R$, the mixing
    $\eta$ and the weights $c$. Nothing checks that it is better than the last output;
    `extrapolate_best` does.

    Args:
        history: The recorded run.
        regularization: For the weights of `rna_weights`, the default.
        tau: For those of `cna_weights`.
        mixing: 1 combines the outputs, and 0 the inputs.

    Examples:
        >>> checkpoints = [{"w": 10 * (1 - 0.5**k)} for k in range(3)]
        >>> history = jaxrna.History.from_iterates(checkpoints)
        >>> print(checkpoints[-1]["w"], f"{jaxrna.extrapolate(history)['w']:.3f}")
        7.5 10.000
    """
    checks.one_penalty(regularization, tau)
    return _extrapolate(history, regularization, tau, mixing)


@jax.jit
def _extrapolate(history: History, regularization: Any, tau: Any, mixing: Any) -> PyTree:
    return _point(history, _weights(history, regularization, tau), mixing)


def extrapolate_best(
    history: History,
    objective: Callable[..., Array],
    *,
    args: tuple[Any, ...] = (),
    regularizations: ArrayLike | None = None,
) -> PyTree:
    """Extrapolates with the regularization that suits an objective best.

    It tries each regularization, then doubles the winner's distance from the last output
    while the objective falls. The result is never worse than the last output.

    Args:
        history: The recorded run.
        objective: `objective(x, *args)` returns a real scalar.
        args: More arguments for `objective`.
        regularizations: The values to try. Default: 13, from rounding level up to 0.1.
    """
    if regularizations is None:
        regularizations = jnp.geomspace(tree.eps(history) ** 1.5, 0.1, 13)
    grid = jnp.ravel(jnp.asarray(regularizations))
    checks.require_nonnegative(regularizations=regularizations)
    checks.count("len(regularizations)", len(grid))
    return _best(history, checks.argument_tuple(args), grid, objective=objective)


@staging.compiled
def _best(
    history: History,
    args: tuple[Any, ...],
    grid: Array,
    *,
    objective: Callable[..., Any],
) -> PyTree:
    path = _path(history)
    last = jax.tree.map(lambda x: x[-1], history.outputs)

    def point(ridge: Array, length: ArrayLike) -> PyTree:
        estimate = _point(history, weights.at_regularization(path, ridge), 1.0)
        return tree.combine((1, last), (length, optax.tree.sub(estimate, last)))

    def score(x: PyTree) -> Array:
        value = checks.real_scalar(objective(x, *args))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def search() -> tuple[Array, Array, Array]:
        scores = lax.map(lambda ridge: score(point(ridge, 1.0)), grid)
        winner = jnp.argmin(scores)

        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, _, value = state
            return 2 * length, value, score(point(grid[winner], 4 * length))

        def falling(state: tuple[Array, Array, Array]) -> Array:
            return (state[2] < state[1]) & (state[0] < 2.0**_MAX_DOUBLINGS)

        start = (
            jnp.full((), 0.5, "float32"),
            jnp.full_like(scores[0], jnp.inf),
            scores.min(),
        )
        length, value, _ = control.while_loop(falling, double, start, reads=scores)
        return winner, length, value < score(last)

    winner, length, improved = staging.detached(search)
    return optax.tree.where(improved, point(grid[winner], length), last)
