"""The other solvers, each in its own loop and held to the stopping rule of ours.

An entry takes a `Problem` and returns a function that solves it.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxrna
from benchmarks import meter
from benchmarks.meter import CAP, Function, Meter
from benchmarks.problems.objectives import Problem

MEMORY = 10


class Result(NamedTuple):
    x: Any
    num_evals: Any
    success: Any


Solver = Callable[[Problem], Callable[[], Result]]


def _jitted(solve: Callable[[Problem], Result]) -> Solver:
    """Start and data are arguments, so that XLA cannot fold them into the program."""

    def prepare(p: Problem) -> Callable[[], Result]:
        run = jax.jit(lambda x0, args: solve(p._replace(x0=x0, args=args)))
        return lambda: run(p.x0, p.args)

    return prepare


def ours(solver: Callable[..., Any], method: Callable[[Problem], Any]) -> Solver:
    def solve(p: Problem) -> Result:
        options = {"method": method(p), "rtol": p.rtol, "max_steps": CAP}
        given = {"bounds": p.bounds, "l1": p.l1}
        options |= {name: value for name, value in given.items() if value is not None}
        found = solver(p.fun, p.x0, args=p.args, **options)
        return Result(found.x, found.num_evals, found.success)

    return _jitted(solve)


def nesterov(p: Problem) -> optax.GradientTransformation:
    root = (p.strong_convexity / p.smoothness) ** 0.5
    return optax.sgd(1 / p.smoothness, (1 - root) / (1 + root), nesterov=True)


def optax_lbfgs(p: Problem, memory: int = MEMORY) -> Result:
    """The loop of optax's manual, which takes each gradient from the line search."""
    optimizer = optax.lbfgs(memory_size=memory)

    def fun(x: Any) -> Array:
        return p.fun(x, *p.args)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, value, grad, count = carry
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=fun
        )
        search = state[-1]
        count += search.info.num_linesearch_steps
        return optax.apply_updates(x, updates), state, search.value, search.grad, count

    value, grad = jax.value_and_grad(fun)(p.x0)
    tolerance = p.rtol * optax.tree.norm(grad)
    x, _, _, grad, count = lax.while_loop(
        lambda carry: (optax.tree.norm(carry[3]) > tolerance) & (carry[4] < CAP),
        step,
        (p.x0, optimizer.init(p.x0), value, grad, 1),
    )
    return Result(x, count, optax.tree.norm(grad) <= tolerance)


def _gradient_norm(p: Problem, x: Any) -> Array:
    return optax.tree.norm(jax.grad(p.fun)(x, *p.args))


def _jaxopt_lbfgs(p: Problem) -> Result:
    tolerance = p.rtol * _gradient_norm(p, p.x0)
    solver = jaxopt.LBFGS(
        p.fun, tol=tolerance, maxiter=CAP, history_size=MEMORY, implicit_diff=False
    )
    x, state = solver.run(p.x0, *p.args)
    return Result(x, state.num_fun_eval, state.error <= tolerance)


def jaxopt_lbfgsb(p: Problem) -> Result:
    """Its own test is on another norm, so its steps are driven from here."""
    solver = jaxopt.LBFGSB(p.fun, history_size=MEMORY, implicit_diff=False)
    bounds: Any = jax.tree.map(jnp.asarray, p.bounds)

    def norm(x: Array, state: Any) -> Array:
        held = jnp.where(state.grad > 0, x <= bounds[0], x >= bounds[1])
        return jnp.linalg.norm(jnp.where(held, 0, state.grad))

    start = jaxopt.OptStep(p.x0, solver.init_state(p.x0, bounds, *p.args))
    tolerance = p.rtol * norm(*start)
    x, state = lax.while_loop(
        lambda now: (norm(*now) > tolerance) & (now.state.num_fun_eval < CAP),
        lambda now: solver.update(*now, bounds, *p.args),
        start,
    )
    return Result(x, state.num_fun_eval, norm(x, state) <= tolerance)


def _jaxopt_anderson(p: Problem, ridge: float) -> Result:
    """Its history is real, so it gets a complex array as a stack of two."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(p.x0))):

        def parts(z: Array) -> Array:
            return jnp.stack([z.real, z.imag])

        def step(x: Array, *args: Any) -> Array:
            return parts(p.fun(lax.complex(*x), *args))

        found = _jaxopt_anderson(p._replace(fun=step, x0=parts(p.x0)), ridge)
        return found._replace(x=lax.complex(*found.x))
    tolerance = p.rtol * optax.tree.norm(optax.tree.sub(p.fun(p.x0, *p.args), p.x0))
    solver = jaxopt.AndersonAcceleration(
        p.fun, MEMORY, maxiter=CAP, tol=tolerance, ridge=ridge, implicit_diff=False
    )
    x, state = solver.run(p.x0, *p.args)
    return Result(x, state.iter_num, state.error <= tolerance)


def optimistix_lbfgs(p: Problem) -> Result:
    """Its own test is on the change in x, so its steps are driven from here."""
    solver = optimistix.LBFGS(0.0, 0.0, history_length=MEMORY)
    tolerance = p.rtol * _gradient_norm(p, p.x0)

    def fun(x: Any, args: Any) -> tuple[Array, None]:
        return p.fun(x, *args), None

    shapes = jax.eval_shape(fun, p.x0, p.args)
    first = solver.init(fun, p.x0, p.args, {}, *shapes, frozenset())
    first, static = equinox.partition(first, equinox.is_array)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state = equinox.combine(carry[1], static)
        x, state, _ = solver.step(fun, carry[0], p.args, {}, state, frozenset())
        return x, equinox.filter(state, equinox.is_array), carry[2] + 1

    def unsolved(carry: tuple[Any, ...]) -> Array:
        return (carry[2] == 0) | ~(optax.tree.norm(carry[1].f_info.grad) <= tolerance)

    start = p.x0, first, 0
    end = lax.while_loop(lambda carry: unsolved(carry) & (carry[2] < CAP), step, start)
    return Result(end[0], end[2], ~unsolved(end))


def scipy_lbfgsb(p: Problem, function: Function, memory: int = MEMORY) -> None:
    """Runs until `function` stops it, or until it can make no progress."""
    bounds = p.bounds and scipy.optimize.Bounds(*p.bounds)
    options = {"maxcor": memory, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(
        function, p.x0, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )


def _scipy_anderson(
    p: Problem, function: Function, line_search: str | None, memory: int = MEMORY
) -> None:
    options = {"alpha": 1, "M": memory, "maxiter": CAP, "line_search": line_search}
    with contextlib.suppress(ValueError):  # It raises on a NaN.
        scipy.optimize.anderson(lambda x: function(x)[1], p.x0, f_tol=0, **options)


def relative_test(p: Problem, function: Function) -> Callable[..., bool]:
    """Whether a point passes `p.rtol`, for a `Meter`. `p.x0` must be flat."""
    x0 = np.asarray(p.x0)
    first_value, first_vector = function(x0)
    tolerance = p.rtol * meter.residual_norm(p, x0, first_vector)
    return meter.residual_test(p, tolerance, first_value)


def result(counter: Meter) -> Result:
    return Result(counter.x, counter.num_evals, counter.success)


def _from_host(solve: Callable[..., None], is_map: bool = False, **options: Any) -> Solver:
    """SciPy calls a jitted function, which stops it as soon as the residual passes."""

    def prepare(p: Problem) -> Callable[[], Result]:
        def residual(x: Any, *args: Any) -> tuple[float, Any]:
            return 0.0, optax.tree.sub(p.fun(x, *args), x)

        function = meter.compiled(p, residual if is_map else None)
        flat = p._replace(x0=np.array(ravel_pytree(p.x0)[0]))
        passes = relative_test(flat, function)
        run = functools.partial(solve, flat, **options)
        return lambda: result(Meter(function, passes).run(run))

    return prepare


MINIMIZERS: dict[str, Solver] = {
    "jaxrna": ours(jaxrna.minimize, lambda _: None),
    "SciPy, memory 100": _from_host(scipy_lbfgsb, memory=100),
    "optax.lbfgs": _jitted(optax_lbfgs),
    "SciPy L-BFGS-B": _from_host(scipy_lbfgsb),
    "jaxopt LBFGS": _jitted(_jaxopt_lbfgs),
    "optimistix LBFGS": _jitted(optimistix_lbfgs),
}
BOUNDED: dict[str, Solver] = {
    "jaxrna": MINIMIZERS["jaxrna"],
    "SciPy L-BFGS-B": MINIMIZERS["SciPy L-BFGS-B"],
    "jaxopt LBFGSB": _jitted(jaxopt_lbfgsb),
}
# These are told the curvatures, and run in our loop.
FIRST_ORDER: dict[str, Solver] = {
    "Nesterov": ours(jaxrna.minimize, nesterov),
    "gradient descent": ours(jaxrna.minimize, lambda p: optax.sgd(1 / p.smoothness)),
}
ITERATORS: dict[str, Solver] = {
    "jaxrna": ours(functools.partial(jaxrna.fixed_point, stride=1), lambda _: None),
    "SciPy, memory 20": _from_host(
        _scipy_anderson, is_map=True, line_search=None, memory=20
    ),
    "SciPy anderson": _from_host(_scipy_anderson, is_map=True, line_search="armijo"),
    "SciPy, no line search": _from_host(_scipy_anderson, is_map=True, line_search=None),
    "jaxopt": _jitted(lambda p: _jaxopt_anderson(p, 1e-5)),
    "jaxopt, ridge 1e-14": _jitted(lambda p: _jaxopt_anderson(p, 1e-14)),
    "plain": ours(jaxrna.fixed_point, lambda _: optax.sgd(1.0)),
}
