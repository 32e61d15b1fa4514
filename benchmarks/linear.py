"""`solve_linear`: the price of not knowing the bounds, and conjugate gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

import jaxrna
from benchmarks.problems.maps import neighbour_sum
from benchmarks.report import print_table, race

MAX_STEPS = 100_000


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


def with_and_without_bounds(system: System) -> list[jaxrna.Solution]:
    return [
        jaxrna.solve_linear(*system[:2], bounds=bounds, max_steps=MAX_STEPS)
        for bounds in (system.bounds, None)
    ]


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


def main() -> None:
    rows = []
    for name, build in SYSTEMS.items():
        exact, unknown = (
            int(s.num_evals) if s.success else np.nan
            for s in with_and_without_bounds(build())
        )
        rows.append([name, exact, unknown, unknown / exact])
    header = ["system", "exact bounds", "unknown bounds", "ratio"]
    print_table("Operator calls of solve_linear to rtol 1e-8", header, rows)
    _against_cg()
