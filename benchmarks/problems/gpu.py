"""The work for a GPU. Each suite takes `is_small`, and gives the programs to be raced.

A peer is imported when its program is traced, so one that is missing spoils no other.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxrna
from benchmarks.problems import batches, data, large, objectives, saddles
from benchmarks.problems.maps import neighbour_sum
from benchmarks.problems.objectives import Problem
from benchmarks.report import available

_MAX_PLAIN_STEPS = 300_000  # A few seconds on a GPU. The error shows if that was too few.


class Entry(NamedTuple):
    """A program and its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    aim: float | None = None  # For our speed over its speed.
    repeats: int = 1  # The work takes so many calls, of which one is timed.
    is_solver: bool = True  # Or else it only shows what the device can do.


class Work(NamedTuple):
    """Programs that do the same. Ours is the first."""

    title: str
    entries: dict[str, Entry]
    error: Callable[[Any], Any]  # Of a result, found outside the timing.
    goal: float | None = None  # If given, each program also takes a number of steps.


def _relative_gradient(p: Problem, x: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        now, first = (jnp.linalg.norm(jax.grad(p.fun)(v, *p.args)) for v in (x, p.x0))
    return now / first


def _relative_residual(p: Problem, x: Array) -> Array:
    now, first = (jnp.linalg.norm(p.fun(v, *p.args) - v) for v in (x, p.x0))
    return now / first


def _normal(seed: int, *shape: int) -> Array:
    return jax.random.normal(jax.random.key(seed), shape)


def _sweep(name: str, p: Problem, size: int, steps: int) -> Work:
    """Every setting takes all the steps. The error is that of the median one."""

    def solve(args: Any, regularization: Array, momentum: Array) -> Array:
        inner = optax.sgd(1 / p.smoothness, momentum, nesterov=True)
        method = jaxrna.accelerate(inner, regularization=regularization)
        options = {"method": method, "rtol": 0.0, "max_steps": steps}
        return jaxrna.minimize(p.fun, p.x0, args=args, **options).x

    def swept(args: Any, grid: dict[str, Array]) -> Array:
        return jaxrna.sweep(solve, grid, args=(args,)).results

    def gradients(args: Any, xs: Array) -> Array:
        gradient = jax.vmap(lambda x: jax.grad(p.fun)(x, *args))
        return lax.fori_loop(0, steps + 1, lambda _, x: x - gradient(x) / p.smoothness, xs)

    def error(xs: Array) -> Array:
        xs = xs.reshape(-1, p.x0.size)
        return jnp.median(jax.vmap(functools.partial(_relative_gradient, p))(xs))

    grid = {
        "regularization": jnp.logspace(-10, -2, 8),
        "momentum": jnp.linspace(0, 0.95, size // 8),
    }
    middle, starts = map(jnp.median, grid.values()), jnp.zeros((size, p.x0.size))
    entries = {
        "sweep": Entry(swept, (p.args, grid)),
        "a loop": Entry(solve, (p.args, *middle), 20 if size == 1024 else None, size),
        "bare gradients": Entry(
            gradients, (p.args, starts), 0.5 if name == "madelon" else None, is_solver=False
        ),
    }
    return Work(f"{size:,} settings on {name}, {steps} steps", entries, jax.jit(error))


def sweeps(is_small: bool) -> Iterator[Work]:
    for name, p in available({k: objectives.CONVEX[k] for k in ("sonar-1e4", "madelon")}):
        for size in (64,) if is_small else (64, 1024, 4096):
            yield _sweep(name, p.on_device(), size, 40 if is_small else 200)


def _minimum(p: Problem) -> Array:
    return jaxrna.minimize(p.fun, p.x0, args=p.args, rtol=p.rtol).x


def _by_optax(p: Problem) -> Array:
    return importlib.import_module("benchmarks.peers").optax_lbfgs(p).x


def _by_bfgs(p: Problem) -> Array:
    optimistix = importlib.import_module("optimistix")
    solver, fun = optimistix.BFGS(p.rtol, p.rtol), lambda x, args: p.fun(x, *args)
    return optimistix.minimise(fun, solver, p.x0, p.args, throw=False).value


def _batch(title: str, build: Callable[..., Problem], in_axes: Any, *args: Array) -> Work:
    """The error is the largest relative gradient."""

    def entry(solve: Callable[[Problem], Array], aim: float | None) -> Entry:
        return Entry(jax.vmap(lambda *args: solve(build(*args)), in_axes), args, aim)

    errors = jax.vmap(lambda x, *args: _relative_gradient(build(*args), x), (0, *in_axes))
    entries = {
        "minimize": entry(_minimum, None),
        "optax.lbfgs": entry(_by_optax, 1),
        "optimistix BFGS": entry(_by_bfgs, 1),
    }
    return Work(title, entries, lambda x: jax.jit(errors)(x, *args).max())


def fits(is_small: bool) -> Iterator[Work]:
    def loss(x: Array, a: Array, y: Array, weight: Array) -> Array:
        return jnp.mean((a @ x - y) ** 2) + weight * x @ x

    def ridge(*args: Array) -> Problem:
        return Problem(loss, jnp.zeros(args[0].shape[1]), args, batches.RTOL)

    size, rows, columns = (64, 200, 20) if is_small else (4096, 2000, 100)
    a = _normal(0, rows, columns) * jnp.logspace(0, -1, columns)
    y, weights = a @ _normal(1, columns) + _normal(2, rows), jnp.logspace(-4, 0, size)
    yield _batch(f"a ridge path of {size:,}", ridge, (None, None, 0), a, y, weights)
    size = 512 if is_small else 65_536
    yield _batch(f"{size:,} logistic fits", batches.fit, (0, 0), *batches.tables(size))


def kepler(is_small: bool) -> Iterator[Work]:
    """The error is the largest residual."""

    def equation(angle: Array, orbit: Array) -> Array:
        return angle - orbit[0] * jnp.sin(angle) - orbit[1]

    def ours(orbit: Array) -> Array:
        return jaxrna.root(equation, orbit[1], args=(orbit,), rtol=0.0, atol=1e-5).x

    def newton(orbit: Array) -> Array:
        optimistix = importlib.import_module("optimistix")
        solver = optimistix.Newton(0.0, 1e-5)
        return optimistix.root_find(equation, solver, orbit[1], orbit, throw=False).value

    size = 10**4 if is_small else 10**6
    orbits = jnp.asarray(np.random.default_rng(0).uniform(0, (0.9, np.pi), (size, 2)))
    entries = {
        "root": Entry(jax.vmap(ours), (orbits,)),
        "optimistix Newton": Entry(jax.vmap(newton), (orbits,), 0.5),
    }
    title = f"{size:,} of Kepler's equations"
    yield Work(title, entries, lambda x: abs(equation(x, orbits.T)).max())


def softmax(is_small: bool) -> Iterator[Work]:
    """The peer multiplies at the device's default precision, and we at the highest."""
    rows, columns, classes = (2000, 64, 10) if is_small else (200_000, 1024, 100)
    a = _normal(0, rows, columns) * jnp.logspace(0, -1.5, columns)
    y = jax.random.categorical(jax.random.key(1), a @ _normal(2, columns, classes) / 4)
    p = Problem(objectives.softmax_loss, jnp.zeros((columns, classes)), (a, y, 1e-5), 1e-3)
    entries = {
        "minimize": Entry(lambda *args: _minimum(p._replace(args=args)), p.args),
        "optax.lbfgs": Entry(lambda *args: _by_optax(p._replace(args=args)), p.args, 1),
    }
    title = f"softmax on {rows:,} × {columns:,}, {classes} classes"
    yield Work(title, entries, functools.partial(_relative_gradient, p))


def _map(title: str, p: Problem) -> Work:
    def ours(x0: Array, args: Any) -> Array:
        return jaxrna.fixed_point(p.fun, x0, args=args, rtol=p.rtol, max_steps=10**5).x

    def plain(x0: Array, args: Any) -> Array:
        def residual(x: Array) -> Array:
            return jnp.linalg.norm(p.fun(x, *args) - x)

        def block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x = lax.fori_loop(0, 100, lambda _, x: p.fun(x, *args), carry[0], unroll=10)
            return x, carry[1] + 100

        goal = p.rtol * residual(x0)
        return lax.while_loop(
            lambda c: (residual(c[0]) > goal) & (c[1] < _MAX_PLAIN_STEPS), block, (x0, 0)
        )[0]

    inputs = p.x0, p.args
    entries = {"fixed_point": Entry(ours, inputs), "a plain loop": Entry(plain, inputs, 10)}
    return Work(title, entries, functools.partial(_relative_residual, p))


def maps(is_small: bool) -> Iterator[Work]:
    side = 64 if is_small else 1024
    for name in "bratu", "ising", "values":
        yield _map(f"{name}, {side}²", large.MAPS[name](side).on_device())


def poisson(is_small: bool) -> Iterator[Work]:
    def apply(u: Array) -> Array:
        return 4 * u - neighbour_sum(u)

    side = 128 if is_small else 1024
    b, rtol, cg = _normal(0, side, side), 1e-8, jax.scipy.sparse.linalg.cg
    entries = {
        "solve_linear": Entry(lambda b: jaxrna.solve_linear(apply, b, rtol=rtol).x, (b,)),
        "JAX's CG": Entry(lambda b: cg(apply, b, tol=rtol)[0], (b,), 2),
    }
    title, size = f"Poisson's equation, {side}²", jnp.linalg.norm(b)
    yield Work(title, entries, lambda x: jnp.linalg.norm(apply(x) - b) / size)


def picture(is_small: bool) -> Iterator[Work]:
    """The error is the relative gap in the objective, to the end of a long run."""
    weight = saddles.DENOISING_WEIGHT

    def ours(b: Array, steps: Array) -> Array:
        proxes = jaxrna.prox.l21(weight, 0), jaxrna.prox.squared_l2(1.0, b)
        return jaxrna.primal_dual(saddles.gradient, *proxes, b, rtol=0.0, max_steps=steps).x

    def by_hand(b: Array, steps: Array) -> Array:
        """Chambolle and Pock's Algorithm 2, told 0.7 of the curvature."""
        adjoint = jax.linear_transpose(saddles.gradient, b)

        def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, ahead, y, tau = carry
            y += saddles.gradient(ahead) / (8 * tau)
            y /= jnp.maximum(1, jnp.linalg.norm(y, axis=0) / weight)
            new = (x + tau * (b - adjoint(y)[0])) / (1 + tau)
            theta = lax.rsqrt(1 + 1.4 * tau)
            return new, new + theta * (new - x), y, theta * tau

        start = b, b, 0 * saddles.gradient(b), jnp.float32(8**-0.5)
        return lax.fori_loop(0, steps, step, start)[0]

    @jax.jit
    def value(x: Array, b: Array) -> Array:
        return jnp.sum((x - b) ** 2) / 2 + weight * saddles.variation(x)

    b = saddles.noisy(
        data.photo(128) if is_small else np.tile(data.photo(512), (2, 2)), 0.1
    )
    least = value(jax.jit(by_hand)(b, 6000), b)
    entries = {"primal_dual": Entry(ours, (b,)), "by hand": Entry(by_hand, (b,), 1.5)}
    yield Work(f"denoising, {len(b)}²", entries, lambda x: value(x, b) / least - 1, 1e-4)


def equilibrium(is_small: bool) -> Iterator[Work]:
    """The error is that of the gradient, against one through 100 plain steps."""
    size, width = (32, 32) if is_small else (512, 1024)
    args = 0.9 * _normal(0, width, width) / width**0.5, 0.3 * _normal(1, size, width)
    tolerance, steps = 1e-3, 100

    def layer(z: Array, args: tuple[Array, Array]) -> Array:
        return jnp.tanh(z @ args[0] + args[1])

    def ours(z: Array, args: Any) -> Array:
        return jaxrna.fixed_point(layer, z, args=(args,), rtol=tolerance, max_steps=steps).x

    def by_jaxopt(z: Array, args: Any) -> Array:
        tol = tolerance * lax.stop_gradient(jnp.linalg.norm(layer(z, args)))
        kind = importlib.import_module("jaxopt").AndersonAcceleration
        return kind(layer, maxiter=steps, tol=tol).run(z, args).params

    def by_optimistix(z: Array, args: Any) -> Array:
        optimistix, lineax = map(importlib.import_module, ("optimistix", "lineax"))
        solver = optimistix.FixedPointIteration(tolerance, tolerance)
        # Its default adjoint would form the whole Jacobian.
        adjoint = optimistix.ImplicitAdjoint(lineax.GMRES(tolerance, tolerance))
        options = {"max_steps": steps, "adjoint": adjoint, "throw": False}
        return optimistix.fixed_point(layer, solver, z, args, **options).value

    def plain(z: Array, args: Any) -> Array:
        return lax.fori_loop(0, steps, lambda _, z: layer(z, args), z)

    def gradient(solve: Callable[..., Array]) -> Callable[..., Array]:
        return jax.grad(lambda w, b: jnp.sum(solve(jnp.zeros_like(b), (w, b)) ** 2))

    with jax.default_matmul_precision("highest"):
        exact = jax.jit(gradient(plain))(*args)
    entries = {
        "fixed_point": Entry(gradient(ours), args),
        "jaxopt": Entry(gradient(by_jaxopt), args, 1),
        "optimistix": Entry(gradient(by_optimistix), args, 1),
    }
    title = f"an equilibrium layer of {size} × {width:,}, with its gradient"
    yield Work(
        title, entries, lambda g: jnp.linalg.norm(g - exact) / jnp.linalg.norm(exact)
    )


def _steps(name: str, size: int, rows_read: int, steps: int = 60) -> Work:
    """Beside the history, a step moves about ten vectors."""
    method = getattr(jaxrna, name)(10)

    def ours(curvatures: Array) -> Array:
        def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            move, state = method.update(curvatures * (carry[0] - 1), carry[1], carry[0])
            return carry[0] + move, state

        return lax.fori_loop(0, steps, step, (0 * curvatures, method.init(curvatures)))[0]

    def copies(curvatures: Array) -> Array:
        rows = jnp.outer(jnp.arange((rows_read + 10) / 2), curvatures)
        return lax.fori_loop(0, steps, lambda _, x: 1 - x, rows).sum()

    args = (jnp.logspace(-4, 0, size),)
    entries = {name: Entry(ours, args), "a copy": Entry(copies, args, 1 / 1.5, 1, False)}
    title = f"{steps} steps on {size:,} unknowns"
    return Work(title, entries, lambda x: abs(args[0] * (x - 1)).max())


def steps(is_small: bool) -> Iterator[Work]:
    for name, rows_read in ("rna", 40), ("anderson", 20):
        yield _steps(name, 10**5 if is_small else 3 * 10**7, rows_read)


# Each suite, and whether it runs in float64.
SUITES = (
    (sweeps, True),
    (fits, False),
    (kepler, False),
    (softmax, False),
    (maps, True),
    (poisson, True),
    (picture, False),
    (equilibrium, False),
    (steps, False),
)
