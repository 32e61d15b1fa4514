"""`primal_dual`: reads the user's problem, chooses its steps and hands it to the loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.dtypes import canonicalize_dtype
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna import prox
from jaxrna._internal import axes, checks, control, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.prox import Prox
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.loop import reporting, running, stopping
from jaxrna.solvers.loop.driver import Solver
from jaxrna.solvers.loop.reporting import Observer
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import implicit
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.primal_dual import (
    balanced_steps,
    balancing,
    fixed_steps,
    optimality,
    step_sizes,
    strides,
)
from jaxrna.solvers.primal_dual.splitting import Pair, Side, Splitting
from jaxrna.solvers.primal_dual.step_sizes import Moduli, Steps
from jaxrna.solvers.solution import Solution, marked
from jaxrna.transforms import nesting
from jaxrna.transforms.anderson import anderson

# If the first weight is further than this from 1, a residual under equal steps would all
# but ignore x or y. A relative tolerance is then applied under the first balanced steps.
_MAX_WEIGHT_FOR_EQUAL_STEPS = 300.0

_Sides = tuple[Side, Side]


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
    trace: bool | Observer = False,
    progress: bool = False,
    callback: Observer | None = None,
    stride: int | None = None,
) -> Solution:
    r"""Minimises $f(Ax) + g(x)$ for convex $f$ and $g$, given their proxes.

    It accelerates the iteration of Chambolle and Pock (2011):

    $$x^+ = \mathrm{prox}_g(x - \tau A^H y, \tau), \qquad
    y^+ = \mathrm{prox}_{f^*}(y + \sigma A (x^+ + \theta (x^+ - x)), \sigma)$$

    With no `method`, `sigma`, `tau` or `theta`, there is nothing to tune. The steps are
    $\tau = 1 / (w \|A\|)$ and $\sigma = w / \|A\|$, and the weight $w$ follows
    $\|\Delta y\| / \|\Delta x\|$ as the run goes. The iteration is over-relaxed, and is
    extrapolated as often as the operator's cost makes worthwhile. Success is tested about
    every ten steps. Give any of those four, and the steps are no longer balanced.

    The residual is what one iteration changes in $(x / \sqrt\tau, y / \sqrt\sigma)$, under
    steps that are fixed at the start if there is a tolerance, and else the present ones.
    After a success `x` is an output of `prox_g`, with its exact zeros and bounds, unless
    the start passed or that output would not.

    Args:
        operator: $A$: a matrix, a `jax.experimental.sparse` matrix, or a linear function.
        prox_f: The prox of $f$. See `jaxrna.prox`.
        prox_g: The prox of $g$.
        x0: The start, any pytree. If it is real, so is the solution.
        y0: The dual start. Default zeros.
        sigma: The dual step: a number, or arrays like y for a diagonal step. By default
            it comes from an estimate of the operator's norm.
        tau: The primal step, likewise.
        theta: The momentum. 0 is the Arrow-Hurwicz method. Default 1, or the best
            constant for a `method` with both curvatures declared and neither step given.
        smoothness_f: An upper bound on the curvature of $f$.
        strong_convexity_g: A lower bound on the curvature of $g$. These two set the steps
            where those are neither given nor balanced. With just one, no `theta` and the
            plain method, the steps change as it runs.
        method: What extrapolates the iteration. `optax.sgd(1.0)` is the plain method. With
            given steps, the default is `anderson()`.
        rtol: Stop once the residual norm is within `atol + rtol * (its first value)`. By
            default, once `x` is accurate and the pair is a saddle point.
        atol: A residual norm within this always passes.
        max_steps: The most iterations to take.
        trace: Whether to record each step in `Solution.trace`. A function of `now` is
            also recorded, in `Solution.recorded`.
        progress: Whether to show a progress bar.
        callback: Called as `callback(now)` at the start and after each step, in Python.
            A true result stops the run.
        stride: The iterations from one extrapolation to the next. For balanced steps the
            default comes from the operator's cost. Otherwise it is 1.

    Examples:
        The lasso, ‖Ax - b‖²/2 + ‖x‖₁:

        >>> a, b = jnp.diag(jnp.array([1.0, 2.0])), jnp.array([0.5, 4.0])
        >>> f, g = jaxrna.prox.squared_l2(center=b), jaxrna.prox.l1(1.0)
        >>> print(jaxrna.primal_dual(a, f, g, jnp.zeros(2)).x.round(2))
        [0.   1.75]
    """
    checks.require_positive(sigma=sigma, tau=tau, smoothness_f=smoothness_f)
    checks.require_nonnegative(theta=theta, strong_convexity_g=strong_convexity_g)
    checks.require_finite(
        sigma=sigma, tau=tau, theta=theta, strong_convexity_g=strong_convexity_g
    )
    for name, function in (("prox_f", prox_f), ("prox_g", prox_g)):
        if not callable(function):
            raise TypeError(f"{name} must be a function prox(v, step), got {function!r}.")
    stride = None if stride is None else checks.count("stride", stride)
    limits = stopping.limits(rtol, atol, max_steps)
    options = reporting.options(trace, progress, max_steps, callback)

    dtype = tree.real_dtype(x0)
    given, (smoothness, gamma) = jax.tree.map(
        lambda setting: tree.as_real(setting, dtype),
        (Steps(sigma, tau, theta), (smoothness_f, strong_convexity_g)),
    )
    moduli = Moduli(None if smoothness is None else 1 / smoothness, gamma)
    sides, start, given = _traced(
        operator,
        (prox_g, prox.conjugate(prox_f)),
        (x0, y0),
        given,
        (moduli, limits),
        method,
    )
    if not callable(operator):
        _check_steps(sides, start[0], given, moduli)

    balanced = method is None and not jax.tree.leaves(given)
    changing = stride in (None, 1) and _takes_changing_steps(method, start, given, moduli)
    setup = _setup(
        *staging.detach((start, given, moduli, limits)),
        sides=staging.detach(sides),
        balanced=balanced,
        changing=changing,
    )
    build = Partial(_solver, method=method, stride=stride, changing=changing)
    found = running.solve(build, sides, (start, setup, moduli), limits, options)
    split = setup.splitting(sides)
    if balanced:
        split = split.weighted(found.aux)
    found = dataclasses.replace(found, x=(found.x, found.dual), aux=None)
    x, y = _differentiable(found, split, start, limits).x
    return marked(dataclasses.replace(found, x=x, dual=y), "primal_dual")


def _traced(
    operator: Operator,
    proxes: tuple[Prox, Prox],
    start: Pair,
    given: Steps,
    settings: PyTree,
    method: optax.GradientTransformation | None,
) -> tuple[_Sides, Pair, Steps]:
    """The user's functions as they are now, and the start and steps that fit them."""
    apply, x = _as_function(operator), tree.as_inexact(start[0])

    def trace(x: PyTree, given: Steps, names: frozenset[Any]) -> tuple[_Sides, Pair, Steps]:
        x, given = axes.vary((x, given), names)
        forward = staging.hoisted(lambda x: tree.combine((-1, apply(x))), x)
        y = optax.tree.zeros_like(forward.outputs) if start[1] is None else start[1]
        y = axes.vary(checks.cast_like("y0", y, "operator(x0)", forward.outputs), names)
        couplings = staging.hoisted(operators.adjoint(apply, x), y), forward
        one = axes.vary(jnp.ones((), tree.real_dtype(x)), names)
        steps = (one if step is None else step for step in (given.tau, given.sigma))
        primal, dual = map(Side, map(_traced_prox, proxes, (x, y), steps), couplings)
        return (primal, dual), (x, y), given

    if not axes.in_shard_map():
        return trace(x, given, frozenset())
    # The pair comes to differ between shards wherever any part of the problem does.
    x = running.traced(apply, x, settings=(start, given, settings), method=method)[1]
    sides = trace(x, given, axes.varying_in(x))[0]
    return trace(x, given, axes.varying_in((x, sides)))


def _as_function(operator: Operator) -> Linear:
    """A sparse product of mixed dtypes has the wrong transpose, so x is promoted first."""
    apply = operators.as_function(operator)
    if callable(operator):
        return apply

    def promoted(x: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return x.astype(jnp.result_type(x, canonicalize_dtype(operator.dtype)))

    return lambda x: apply(jax.tree.map(promoted, x))


def _traced_prox(function: Prox, like: PyTree, step: PyTree) -> Prox:
    def call(v: PyTree, step: PyTree) -> PyTree:
        return checks.cast_like("The prox's output", function(v, step), "its input", v)

    return staging.hoisted(call, like, step)


def _check_steps(sides: _Sides, x: PyTree, given: Steps, moduli: Moduli) -> None:
    """Raises if the steps given for a matrix are too long for the standard method."""
    couplings = tuple(side._replace(prox=None) for side in sides)
    if given.sigma is None or given.tau is None:
        return
    if not checks.is_concrete(couplings, given, moduli):
        return
    if (given.theta is None or given.theta == 1) and not any(jax.tree.leaves(moduli)):
        like = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), x)
        step_sizes.require_short(float(_least_product(like, given, sides=couplings)))


@staging.compiled
def _least_product(x: PyTree, given: Steps, *, sides: _Sides) -> Array:
    return step_sizes.step_product(sides, x, given).highest


def _takes_changing_steps(
    method: optax.GradientTransformation | None, start: Pair, given: Steps, moduli: Moduli
) -> bool:
    """Changing steps are no fixed map, so only a method with no memory can take them."""
    if method is None or given.theta is not None or not jax.tree.leaves(moduli):
        return False
    init = nesting.wrap(method).init
    return not jax.tree.leaves(jax.eval_shape(lambda pair: init(pair), start))


class _Setup(NamedTuple):
    """The steps, as they are chosen before the run."""

    steps: Pair
    theta: Array
    scales: optimality.Scales | None  # None if an `rtol` decides on success.
    num_evals: Array  # The calls of the operator that it took to choose them.
    first_weight: Array | None = None  # These are for balanced steps.
    measure: tuple[Pair, Array] | None = None  # The steps and θ that define the residual.
    has_tolerance: Array | None = None

    def splitting(self, sides: _Sides) -> Splitting:
        return Splitting(sides, self.steps, self.theta)


@staging.compiled
def _setup(
    start: Pair,
    given: Steps,
    moduli: Moduli,
    limits: Limits,
    *,
    sides: _Sides,
    balanced: bool,
    changing: bool,
) -> _Setup:
    """Chooses the steps."""
    equal, calls = step_sizes.complete(sides, start[0], given)
    split = step_sizes.for_curvatures(equal, given, moduli, changing)
    scales = None
    if limits.rtol is None:
        longest, more = step_sizes.longest(equal, start[0], given)
        scales = optimality.scales(longest, start)
        calls += more + optimality.NUM_PROBES
    setup = _Setup(split.steps, split.theta, scales, jnp.int32(calls))
    if balanced:
        weight = balancing.first_weight(equal, start)
        is_extreme = balancing.exceeds(weight, _MAX_WEIGHT_FOR_EQUAL_STEPS)
        relative = equal.weighted(jnp.where(is_extreme, weight, 1))
        # An absolute tolerance needs units that the user can know.
        has_atol = jnp.asarray(limits.atol) > 0
        measure = optax.tree.where(has_atol, split[1:], relative[1:])
        has_tolerance = has_atol | (limits.rtol is not None)
        calls = setup.num_evals + balancing.PROBE_EVALS
        setup = _Setup(
            equal.steps, equal.theta, scales, calls, weight, measure, has_tolerance
        )
    return control.marked(setup, start)


def _solver(
    sides: _Sides,
    data: tuple[Pair, _Setup, Moduli],
    limits: Limits,
    *,
    method: optax.GradientTransformation | None,
    stride: int | None,
    changing: bool,
) -> Solver:
    start, setup, moduli = data
    split, method = setup.splitting(sides), method or anderson()

    def measured(weight: Array) -> Splitting:
        present = split.weighted(weight)[1:]
        return Splitting(
            sides, *optax.tree.where(setup.has_tolerance, setup.measure, present)
        )

    if setup.first_weight is not None:
        stride = stride or strides.choose(split, start)
        solver = balanced_steps.solver(
            split, measured, setup.scales, limits, start, setup.first_weight, stride
        )
    else:
        z0, stride = split.scaled(start), stride or 1
        bound = (
            fixed_steps.changing(split, z0, method, moduli)
            if changing
            else fixed_steps.constant(split, z0, method, stride)
        )
        solver = fixed_steps.solver(split, setup.scales, limits, z0, bound, stride)
    return solver._replace(
        start=lambda: solver.start()._replace(extra_evals=setup.num_evals)
    )


def _evaluate(split: Splitting, z: Pair) -> Output:
    return Output(split.residual(split.unscaled(z)))


def _differentiable(
    found: Solution, split: Splitting, start: Pair, limits: Limits
) -> Solution:
    """Gives the pair its derivatives, which are found in the scaled coordinates."""
    if checks.is_concrete(split.sides, start):
        return found
    scaled = dataclasses.replace(found, x=split.scaled(found.x))
    equation = Equation(Kind.ROOT, Partial(_evaluate, split))
    z = implicit.differentiable(scaled, equation, split.scaled(start), limits).x
    # This adds zeros, so the values stay those of the pair to the last bit.
    moving = split.unscaled(optax.tree.sub(z, lax.stop_gradient(z)))
    return dataclasses.replace(found, x=optax.tree.add(found.x, moving))
