"""`solve_linear` beside the iterative solvers of SciPy, `jax.scipy` and lineax."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax import Array
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

import jaxrna
from benchmarks.problems import large
from benchmarks.problems.maps import neighbour_sum
from benchmarks.problems.objectives import Problem
from benchmarks.report import plot_table, print_table, race

MAX_STEPS = 100_000
PEER_STEPS = 5000  # For each solver in a race.
RTOL = 1e-8


class System(NamedTuple):
    operator: Callable[[Array], Array]
    b: Array
    bounds: tuple[float, float]


class Linear(NamedTuple):
    operator: Callable[..., Array]  # operator(v, *args)
    b: Array
    args: tuple[Any, ...] = ()


def laplacian(u: Array) -> Array:
    return 4 * u - neighbour_sum(u)


def poisson(side: int) -> System:
    lowest = 8 * np.sin(np.pi / (2 * side + 2)) ** 2
    b = np.random.default_rng(0).normal(size=(side, side))
    return System(laplacian, jnp.asarray(b), (lowest, 8 - lowest))


def diagonal(spacing: Callable[..., np.ndarray], kappa: float) -> System:
    eigenvalues = jnp.asarray(spacing(1 / kappa, 1.0, 2000))
    b = jnp.asarray(np.random.default_rng(0).normal(size=2000))
    return System(jax.tree_util.Partial(jnp.multiply, eigenvalues), b, (1 / kappa, 1.0))


SYSTEMS = {
    **{f"Poisson {n} × {n}": functools.partial(poisson, n) for n in (32, 128)},
    **{
        f"{name}, κ = 1e{digits}": functools.partial(diagonal, spacing, 10.0**digits)
        for name, spacing in (("uniform", np.linspace), ("log-uniform", np.geomspace))
        for digits in (2, 4, 6)
    },
}


def solve(system: System, bounds: Any) -> jaxrna.Solution:
    """For counts, so with no polynomial around conjugate gradients."""
    options = {"stride": 1} if bounds is None else {"bounds": bounds}
    return jaxrna.solve_linear(*system[:2], rtol=RTOL, max_steps=MAX_STEPS, **options)


def with_and_without_bounds(system: System) -> list[jaxrna.Solution]:
    return [solve(system, bounds) for bounds in (system.bounds, None)]


def cg_calls(system: System) -> int | None:
    """The operator calls of SciPy's conjugate gradients, to the same true residual."""
    apply, b, calls = jax.jit(system.operator), np.ravel(system.b), 0

    def product(v: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return np.array(apply(v.reshape(system.b.shape))).ravel()

    operator = scipy.sparse.linalg.LinearOperator((b.size, b.size), product, dtype=b.dtype)
    x, _ = scipy.sparse.linalg.cg(operator, b, rtol=RTOL, maxiter=MAX_STEPS)
    solved = np.linalg.norm(product(x) - b) <= 1.01 * RTOL * np.linalg.norm(b)
    return calls - 1 if solved else None


def operator_calls() -> None:
    rows = []
    for name, build in SYSTEMS.items():
        system = build()
        runs = (solve(system, b) for b in (system.bounds, (0.0, system.bounds[1]), None))
        ours = (int(s.num_evals) if s.success else None for s in runs)
        rows.append([name, cg_calls(system), *ours])
    header = [
        "system",
        "conjugate gradients",
        "exact bounds",
        "upper bound only",
        "no bounds",
    ]
    plot_table("linear", "operator calls", header, rows)
    for row in rows:
        row.append(row[4] / row[1] if row[4] and row[1] else None)
    title = f"Operator calls to rtol {RTOL:g}: conjugate gradients, and solve_linear"
    print_table(title, [*header, "no bounds over CG"], rows)


def _laplacian_system(side: int, shift: float = 0.0) -> Linear:
    return Linear(lambda u: laplacian(u) + shift * u, poisson(side).b)


def _rock(side: int) -> Linear:
    """Diffusion with a conductivity that varies 55-fold."""

    def diffuse(u: Array, k: Array) -> Array:
        near, conductivities = jnp.pad(u, 1), jnp.pad(k, 1, "edge")
        shifts = ((0, 1), (2, 1), (1, 0), (1, 2))
        views = (np.s_[i : i + side, j : j + side] for i, j in shifts)
        return sum(((k + conductivities[v]) * (u - near[v]) for v in views), 0 * u)

    x, y = (1 + np.indices((side, side))) / (side + 1)
    return Linear(diffuse, poisson(side).b, (np.exp(2 * np.sin(9 * x) * np.sin(13 * y)),))


def _kernel(size: int, noise: float) -> Linear:
    """The regression of a Gaussian process."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.random(size))
    kernel = np.exp(-((t[:, None] - t) ** 2) / 0.08) + noise * np.eye(size)
    b = np.sin(6 * t) + 0.1 * rng.normal(size=size)
    return Linear(lambda v, k: k @ v, jnp.asarray(b), (kernel,))


def _of_map(problem: Problem) -> Linear:
    """The system that an affine map's fixed point solves."""
    g, zero, args = problem.fun, jnp.asarray(problem.x0), problem.args

    def operator(v: Array, *args: Array) -> Array:
        return v - jax.jvp(lambda x: g(x, *args), (zero,), (v,))[1]

    return Linear(operator, g(zero, *args), args)


def _ours(a: Any, b: Array, rtol: float, **options: Any) -> Array:
    return jaxrna.solve_linear(a, b, rtol=rtol, max_steps=PEER_STEPS, **options).x


def _by_lineax(kind: Any, a: Any, b: Array, rtol: float, **options: Any) -> Array:
    tags = lineax.positive_semidefinite_tag if kind is lineax.CG else ()
    # Its test is entry by entry. With a Euclidean norm and atol alone, it is like ours,
    # but for a further test of the last step's length.
    solver = kind(0.0, rtol * jnp.linalg.norm(b), jnp.linalg.norm, **options)
    operator = lineax.FunctionLinearOperator(a, b, tags)
    return lineax.linear_solve(operator, b, solver, throw=False).value


_HERMITIAN = {
    "jax.scipy cg": lambda a, b, rtol: cg(a, b, tol=rtol, maxiter=PEER_STEPS)[0],
    "lineax CG": functools.partial(
        _by_lineax, lineax.CG, stabilise_every=None, max_steps=PEER_STEPS
    ),
    "solve_linear": _ours,
}
_GENERAL = {
    "jax.scipy bicgstab": lambda a, b, rtol: bicgstab(a, b, tol=rtol, maxiter=PEER_STEPS)[
        0
    ],
    "jax.scipy gmres": lambda a, b, rtol: gmres(a, b, tol=rtol, maxiter=PEER_STEPS // 20)[
        0
    ],
    "lineax BiCGStab": functools.partial(_by_lineax, lineax.BiCGStab, max_steps=PEER_STEPS),
    "lineax GMRES": functools.partial(_by_lineax, lineax.GMRES, max_steps=PEER_STEPS // 20),
    "solve_linear": functools.partial(_ours, hermitian=False),
}


def _products(solve: Callable[..., Array], system: Linear, rtol: float) -> int:
    """The calls of the operator that a solver really makes."""
    calls = []

    def counted(v: Array) -> Array:
        jax.debug.callback(lambda: calls.append(1))
        return system.operator(v, *system.args)

    run = jax.jit(lambda b: solve(counted, b, rtol)).lower(system.b).compile()
    jax.effects_barrier()
    calls.clear()  # Transposing the operator runs the counter.
    jax.block_until_ready(run(system.b))
    jax.effects_barrier()
    return len(calls)


def _compare(
    title: str, systems: dict[str, Linear], solvers: dict[str, Any], rtol: float
) -> None:
    rows = []
    for name, system in systems.items():

        def run(solve: Any, b: Array, *args: Array, system: Linear = system) -> Array:
            return solve(lambda v: system.operator(v, *args), b, rtol)

        data = system.b, *map(jnp.asarray, system.args)
        jitted = {k: jax.jit(functools.partial(run, f)) for k, f in solvers.items()}
        found = race({k: functools.partial(f, *data) for k, f in jitted.items()}, 5, 0.5)
        peer = found[next(iter(solvers))][1]
        for solver, (x, seconds) in found.items():
            residual = system.operator(x, *system.args) - system.b
            relative = float(jnp.linalg.norm(residual) / jnp.linalg.norm(system.b))
            products = _products(solvers[solver], system, rtol)
            rows.append([name, solver, products, 1e3 * seconds, peer / seconds, relative])
    header = ["system", "solver", "products", "ms", "speed over the first", "residual"]
    print_table(f"{title}, float64, rtol {rtol:g}", header, rows)


def hermitian() -> None:
    systems = {
        "Poisson 256²": _laplacian_system(256),
        "rock 256²": _rock(256),
        "heat step 256², κ = 270": _laplacian_system(256, 0.03),
        "heat step 256², κ = 28": _laplacian_system(256, 0.3),
        "kernel 1,000": _kernel(1000, 1e-3),
    }
    _compare("Hermitian systems", systems, _HERMITIAN, RTOL)


def general() -> None:
    systems = {f"{f.__name__} 128²": _of_map(f(128)) for f in (large.swirl, large.links)}
    _compare("Other systems", systems, _GENERAL, 1e-6)
