"""`solve_linear` against conjugate gradients, with and without knowing the bounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax import Array
from jax.scipy.sparse.linalg import cg

import jaxrna
from benchmarks.problems.maps import neighbour_sum
from benchmarks.report import plot_table, print_table, race

MAX_STEPS = 100_000
RTOL = 1e-8


class System(NamedTuple):
    operator: Callable[[Array], Array]
    b: Array
    bounds: tuple[float, float]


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
    return jaxrna.solve_linear(*system[:2], bounds=bounds, rtol=RTOL, max_steps=MAX_STEPS)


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


def _solvers(bounds: Any, rtol: float, steps: int) -> dict[str, Callable[[Array], Array]]:
    def ours(b: Array, bounds: Any = None) -> Array:
        return jaxrna.solve_linear(
            laplacian, b, bounds=bounds, rtol=rtol, max_steps=steps
        ).x

    def by_lineax(b: Array) -> Array:
        tag = lineax.positive_semidefinite_tag
        operator = lineax.FunctionLinearOperator(laplacian, b, tag)
        # Its test is entry by entry. With a Euclidean norm and atol alone, it is ours.
        atol = rtol * b.size**0.5
        solver = lineax.CG(0.0, atol, jnp.linalg.norm, None, max_steps=steps)
        return lineax.linear_solve(operator, b, solver, throw=False).value

    return {
        "solve_linear, exact bounds": functools.partial(ours, bounds=bounds),
        "solve_linear": ours,
        "jax.scipy cg": lambda b: cg(laplacian, b, tol=rtol, maxiter=steps)[0],
        "lineax CG": by_lineax,
    }


def _against_cg(side: int = 1000, rtol: float = 1e-6, fixed_steps: int = 300) -> None:
    system = poisson(side)

    def times(rtol: float, steps: int, rounds: int) -> dict[str, tuple[Any, float]]:
        solvers = _solvers(system.bounds, rtol, steps).items()
        return race(
            {k: functools.partial(jax.jit(f), system.b) for k, f in solvers}, rounds
        )

    short, whole = times(1e-30, fixed_steps, 5), times(rtol, MAX_STEPS, 1)
    rows = []
    for name, (x, total) in whole.items():
        residual = jnp.linalg.norm(laplacian(x) - system.b) / jnp.linalg.norm(system.b)
        step, ratio = (
            short[name][1] / fixed_steps,
            short[name][1] / short["jax.scipy cg"][1],
        )
        rows.append([name, 1e3 * step, ratio, total, float(residual)])
    header = ["solver", "ms a step", "over cg's", "seconds in all", "relative residual"]
    print_table(f"Poisson {side} × {side}, float64, rtol {rtol:g}", header, rows)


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


def main() -> None:
    operator_calls()
    _against_cg()
