"""`primal_dual`: the driver on one iteration of Chambolle and Pock's method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna import prox
from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.prox import Prox
from jaxrna.solvers.loop import accuracy, driver, implicit, reporting, stopping
from jaxrna.solvers.loop.problem import Evaluation, Problem
from jaxrna.solvers.loop.reporting import Options
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual import step_sizes
from jaxrna.solvers.primal_dual.step_sizes import Moduli, Steps
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import nesting
from jaxrna.transforms.anderson import anderson

Pair = tuple[PyTree, PyTree]

_FIRST_RESTART = 512


def primal_dual(
    operator: Operator,
    prox_f: Prox,
    prox_g: Prox,
    x0: PyTree,
    *,
    y0: PyTree = None,
    sigma: PyTree = None,
    tau: PyTree = None,
    theta: ArrayLike | None = None,
    smoothness_f: ArrayLike | None = None,
    strong_convexity_g: ArrayLike | None = None,
    method: optax.GradientTransformation | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    trace: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimises `f(operator(x)) + g(x)` for convex f and g, given their proxes.

    It accelerates the map from (x, y) to (x⁺, y⁺), where A is the operator:

        x⁺ = prox_g(x - τ Aᴴy, τ)
        y⁺ = conjugate(prox_f)(y + σ A(x⁺ + θ(x⁺ - x)), σ)

    The residual is that of the scaled pair (x/√τ, y/√σ), and the stopping rule is that of
    `fixed_point`. After a success `x` is an output of `prox_g`, with its exact zeros and
    bounds, unless that point would miss the tolerance.

    Declare the curvatures that you know: they set the steps, and often save most of them.
    With just one declared, no `theta` and the plain method, the steps change as it runs.

    Args:
        operator: A matrix, a `jax.experimental.sparse` matrix, or a linear function.
        prox_f: The prox of f. See `jaxrna.prox`.
        prox_g: The prox of g.
        x0: The start, any pytree. If it is real, so is the solution.
        y0: The dual start. Default zeros.
        sigma: The dual step: a number, or arrays like y for a diagonal step. By default
            it comes from an estimate of the operator's norm.
        tau: The primal step, likewise.
        theta: The momentum. 0 is the Arrow-Hurwicz method. Default 1, or the best
            constant if both curvatures are declared and neither step is given.
        smoothness_f: An upper bound on the curvature of f.
        strong_convexity_g: A lower bound on the curvature of g.
        method: Default `anderson()`. `optax.sgd(1.0)` is the plain method, which is
            faster on the clock for large images with a cheap operator.
        rtol: Default 1e-8 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most updates to make.
        trace: Whether to record each step in `Solution.trace`.
        progress: Whether to show a progress bar.

    Examples:
        The lasso, ‖Ax - b‖²/2 + ‖x‖₁:

        >>> a, b = jnp.diag(jnp.array([1.0, 2.0])), jnp.array([0.5, 4.0])
        >>> f, g = jaxrna.prox.squared_l2(center=b), jaxrna.prox.l1(1.0)
        >>> print(jaxrna.primal_dual(a, f, g, jnp.zeros(2)).x.round(2))
        [0.   1.75]
    """
    checks.require_positive(sigma=sigma, tau=tau, smoothness_f=smoothness_f)
    checks.require_nonnegative(theta=theta, strong_convexity_g=strong_convexity_g)
    for name, given in (("prox_f", prox_f), ("prox_g", prox_g)):
        if not callable(given):
            raise TypeError(f"{name} must be a function prox(v, step), got {given!r}.")
    if checks.is_concrete(strong_convexity_g) and not strong_convexity_g:
        strong_convexity_g = None
    steps = Steps(sigma, tau, theta)
    moduli = Moduli(None if smoothness_f is None else 1 / smoothness_f, strong_convexity_g)
    step_sizes.check(operator, x0, steps, moduli)
    return _primal_dual(
        (x0, y0),
        steps,
        moduli,
        stopping.limits(rtol, atol, max_steps),
        operator=operator,
        proxes=(prox_g, prox.conjugate(prox_f)),
        method=method,
        options=reporting.options(trace, progress, max_steps),
    )


class _Side(NamedTuple):
    """The primal or the dual half of the saddle-point problem."""

    prox: Prox
    push: Linear  # The gradient of the coupling term, from the other half's point.
    step: PyTree

    def descend(self, point: PyTree, other: PyTree, ratio: ArrayLike = 1) -> PyTree:
        step = jax.tree.map(lambda s: s * ratio, self.step)
        moved = tree.combine((1, point), (-1, tree.multiply(step, self.push(other))))
        return checks.cast_like(
            "The prox's output", self.prox(moved, step), "its input", point
        )


def _iteration(
    sides: tuple[_Side, _Side],
    pair: Pair,
    theta: Array,
    ratios: tuple[Any, Any] = (1, 1),
) -> Pair:
    first = sides[0].descend(pair[0], pair[1], ratios[0])
    ahead = tree.combine((1, first), (theta, optax.tree.sub(first, pair[0])))
    return first, sides[1].descend(pair[1], ahead, ratios[1])


class _Splitting(NamedTuple):
    """The iteration, and the coordinates in which extrapolating it works."""

    sides: tuple[_Side, _Side]
    theta: Array

    def scaled(self, pair: Pair) -> Pair:
        roots = (step_sizes.roots(side.step) for side in self.sides)
        return tree.multiply(jax.tree.map(jnp.reciprocal, tuple(roots)), pair)

    def unscaled(self, z: Pair) -> Pair:
        return tree.multiply(tuple(step_sizes.roots(side.step) for side in self.sides), z)

    def residual(self, pair: Pair) -> Pair:
        return self.scaled(optax.tree.sub(pair, _iteration(self.sides, pair, self.theta)))

    def evaluate(self, z: Pair) -> Evaluation:
        return Evaluation(self.residual(self.unscaled(z)))


def _with_changing_steps(problem: Problem, split: _Splitting, moduli: Moduli) -> Problem:
    """The strongly convex side goes first, and its step shrinks as the other grows.

    The residual is divided by those changes, so that a shrinking step cannot pass for
    convergence, and a transformation that tracks them multiplies them back in. Left
    alone the error falls only as 1/k, so the steps start afresh whenever k has doubled.
    """
    order = slice(None, None, -1 if moduli.gamma is None else 1)
    sides: Any = split.sides[order]
    (modulus,) = jax.tree.leaves(moduli)
    one = jnp.ones_like(split.theta)

    def changes(ratio: Array) -> tuple[Array, tuple[Array, Array]]:
        theta = step_sizes.damping(sides[0].step, modulus, ratio)
        return theta, (ratio, 1 / (ratio * theta))

    def evaluate(z: Pair, ratio: Array = one) -> Evaluation:
        pair: Any = split.unscaled(z)[order]
        theta, ratios = changes(ratio)
        change = optax.tree.sub(pair, _iteration(sides, pair, theta, ratios))
        rates = tree.multiply((1 / ratios[0], 1 / ratios[1]), change)
        return Evaluation(split.scaled(rates[order]))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        del params
        ratio, k = state[0], state[1] + 1
        theta, ratios = changes(ratio)
        restart = (k >= _FIRST_RESTART) & (k & (k - 1) == 0)
        ratio = jnp.where(restart, 1, ratio * theta)
        return tree.multiply(ratios[order], updates), (ratio, k)

    tracker = optax.GradientTransformation(lambda params: (one, jnp.int32(0)), update)
    return problem._replace(
        method=optax.chain(tracker, problem.method),
        evaluate=evaluate,
        evaluate_next=lambda z, state: evaluate(z, state[0][0]),
    )


def _polished(split: _Splitting, found: Solution, tolerance: Array) -> Solution:
    """Takes one more plain step, since only a prox's output is sparse or feasible."""
    pair = split.unscaled(found.x)
    after = _iteration(split.sides, pair, split.theta)
    norm = tree.norm(split.residual(after))
    passes = found.success & (norm <= tolerance)
    pair, norm = optax.tree.where(passes, (after, norm), (pair, found.residual_norm))
    found = dataclasses.replace(found, x=split.scaled(pair), aux=pair, residual_norm=norm)
    return reporting.with_evals(found, after=2)


@staging.compiled
def _primal_dual(
    start: Pair,
    given: Steps,
    moduli: Moduli,
    limits: Limits,
    *,
    operator: Operator,
    proxes: tuple[Prox, Prox],
    method: optax.GradientTransformation | None,
    options: Options,
) -> Solution:
    apply, x0 = operators.as_function(operator), tree.as_inexact(start[0])
    back = operators.adjoint(apply, x0)
    image = jax.eval_shape(lambda v: apply(v), x0)
    y0 = optax.tree.zeros_like(image) if start[1] is None else start[1]
    y0 = checks.cast_like("y0", y0, "operator(x0)", image)
    optimizer = nesting.wrap(anderson() if method is None else method)
    # Changing steps are no fixed map, so only a method with no memory can take them.
    is_plain = not jax.tree.leaves(jax.eval_shape(optimizer.init, (x0, y0)))
    changing = is_plain and given.theta is None and len(jax.tree.leaves(moduli)) == 1

    steps, calls = staging.detached(
        lambda: step_sizes.choose(apply, x0, given, moduli, changing)
    )
    primal = _Side(proxes[0], back, steps.tau)
    dual = _Side(proxes[1], lambda x: tree.combine((-1, apply(x))), steps.sigma)
    split = _Splitting((primal, dual), steps.theta)

    def solve() -> tuple[Solution, Pair]:
        problem = Problem(
            split.scaled((x0, y0)),
            optimizer,
            split.evaluate,
            accuracy.for_map(limits),
            finish=lambda found, tolerance: _polished(split, found, tolerance),
        )
        if changing:
            problem = _with_changing_steps(problem, split, moduli)
        found = driver.iterate(problem, limits, options)
        return dataclasses.replace(found, aux=None), found.aux

    found, pair = staging.detached(solve)
    evaluate, inverse = staging.hoisted(split.evaluate, found.x), implicit.general_inverse
    found = implicit.differentiable(found, evaluate, jax.tree_util.Partial(inverse), limits)
    # The values are those of `pair`, to the last bit, and the derivatives those of z.
    moving = split.unscaled(optax.tree.sub(found.x, lax.stop_gradient(found.x)))
    x, y = optax.tree.add(pair, moving)
    return dataclasses.replace(reporting.with_evals(found, before=calls), x=x, dual=y)
