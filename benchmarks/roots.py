"""`root` beside SciPy and optimistix: CUTEst's square systems, and large implicit steps."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
from jax import Array, lax

import jaxrna
from benchmarks import meter
from benchmarks.meter import CAP, Meter
from benchmarks.problems import cutest, equations
from benchmarks.problems.objectives import Problem
from benchmarks.report import geometric_mean, print_table, race

MAX_DENSE = 500  # Unknowns, for hybr.
MAX_JACOBIANS, MAX_ON_A_GRID = 100, 20
_SCIPY = {  # With no limit or tolerance of their own.
    "hybr": {"xtol": 0, "maxfev": CAP},
    "krylov": {"fatol": 0, "maxiter": CAP},
    "anderson": {"fatol": 0, "maxiter": CAP, "jac_options": {"M": 20}},
    "df-sane": {"ftol": 0, "fatol": 0, "maxfev": CAP},
}
_LIMITS = {"BiCGStab": 1000, "GMRES": 50, "CG": 1000}  # A step of GMRES is 20 products.

Equation = Callable[[np.ndarray], np.ndarray]


def by_scipy(method: str, f: Equation, x0: np.ndarray) -> None:
    # They give up by raising, and on a NaN.
    with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
        scipy.optimize.root(f, x0, method=method, options=_SCIPY[method])


def by_root(f: Equation, x0: np.ndarray) -> None:
    jaxrna.root(f, x0, rtol=0, max_steps=CAP, jit=False)


def _by_optimistix(
    solver: Any, p: Problem, tolerance: float, most: int = MAX_JACOBIANS, tags: Any = ()
) -> Callable[[], Array]:
    """A call that gives the steps to a norm within the tolerance, or 0 for a failure."""

    @jax.jit
    def run(x0: Array, args: Any) -> Array:
        fn = equinox.filter_closure_convert(lambda x, _: (p.fun(x, *args), None), x0, None)
        like, known = jax.eval_shape(lambda: x0), frozenset(tags)
        state = solver.init(fn, x0, None, {}, like, None, known)
        state, static = equinox.partition(state, equinox.is_array)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, x, state, _ = carry
            x, state, _ = solver.step(
                fn, x, None, {}, equinox.combine(state, static), known
            )
            norm = jnp.linalg.norm(p.fun(x, *args))
            return count + 1, x, equinox.filter(state, equinox.is_array), norm

        count, _, _, norm = lax.while_loop(
            lambda carry: (carry[0] < most) & (carry[-1] > tolerance),
            step,
            (0, x0, state, jnp.inf),
        )
        return jnp.where(norm <= tolerance, count, 0)

    return functools.partial(run, *p.on_device()[1:3])


def _on_host(p: Problem) -> meter.Function:
    return meter.compiled(p, lambda x, *args: (0.0, p.fun(x, *args)))


def evaluations(
    solve: Callable[[Equation, np.ndarray], None],
    function: meter.Function,
    x0: np.ndarray,
    tolerance: float,
) -> int | None:
    counter = Meter(function, lambda x, _, f: np.linalg.norm(f) <= tolerance)
    counter.run(lambda count: solve(lambda x: count(x)[1], x0.ravel()))
    return counter.num_evals if counter.success else None


def square_systems() -> None:
    """A step of optimistix takes a dense Jacobian, so its columns count steps.

    For `root`, a product with the Jacobian counts as an evaluation.
    """
    solves = {"root, jit=False": by_root} | {
        m: functools.partial(by_scipy, m) for m in _SCIPY
    }
    newtons = {"Newton": optimistix.Newton(0, 0), "dogleg": optimistix.Dogleg(0, 0)}
    rows, claimed, false = [], [], []
    for name, p in sorted(cutest.square_systems().items()):
        function, size = _on_host(p), len(p.x0)
        tolerance = 1e-6 * max(float(np.linalg.norm(function(p.x0)[1])), 0.01)
        counts = [
            ""
            if method == "hybr" and size > MAX_DENSE
            else evaluations(solve, function, p.x0, tolerance)
            for method, solve in solves.items()
        ]
        steps = [int(_by_optimistix(s, p, tolerance)()) or None for s in newtons.values()]
        solve = functools.partial(jaxrna.root, p.fun, p.x0, args=p.args, max_steps=CAP)
        found = solve(rtol=0.0, atol=tolerance)
        is_solved = found.success and found.num_evals <= CAP
        rows.append(
            [name, size, int(found.num_evals) if is_solved else None, *counts, *steps]
        )
        found = solve()
        claimed += [name] * bool(found.success)
        false += [name] * bool(found.success and found.residual_norm > tolerance)

    ours, *_ = columns = list(zip(*rows, strict=True))[2:]
    ratios = [
        geometric_mean(n / m for n, m in zip(column, ours, strict=True) if n and m)
        for column in columns[: 1 + len(solves)]
    ]
    rows.append(["solved", "", *(sum(map(bool, column)) for column in columns)])
    rows.append(["over root's", "", *ratios, "", ""])
    header = ["problem", "size", "root", *solves, *(f"{name}, steps" for name in newtons)]
    print_table("Square systems of CUTEst: evaluations", header, rows)
    print(f"At default settings root has {len(claimed)} successes. False ones: {false}")


def _one_step(p: Problem, is_symmetric: bool) -> list[Any]:
    """Milliseconds to rtol 1e-8. Newton's is the best over linear solvers and settings."""
    function, (x0, args) = _on_host(p), p.on_device()[1:3]
    tolerance = 1e-8 * float(np.linalg.norm(function(p.x0.ravel())[1]))

    @functools.partial(jax.jit, static_argnums=0)
    def ours(rtol: float | None, x0: Array, args: Any) -> Array:
        found = jaxrna.root(p.fun, x0, args=args, rtol=rtol)
        return jnp.where(found.success, found.num_evals, 0)

    calls: dict[Any, Any] = {r: functools.partial(ours, r, x0, args) for r in (1e-8, None)}
    krylov = functools.partial(by_scipy, "krylov")
    calls["krylov"] = functools.partial(evaluations, krylov, function, p.x0, tolerance)
    for name in ["BiCGStab", "GMRES", *["CG"] * is_symmetric]:
        tags = [lineax.positive_semidefinite_tag] * (name == "CG")
        # lineax divides each entry of a residual by atol + rtol · that entry of F.
        for rtol in (1.0, 0.1, 0.001)[: 1 if name == "GMRES" else None]:
            settings = rtol, tolerance / 2 / x0.size**0.5, optimistix.rms_norm
            linear = getattr(lineax, name)(*settings, max_steps=_LIMITS[name])
            newton = optimistix.Newton(0, 0, linear_solver=linear)
            calls[f"{name}, {rtol:g}"] = _by_optimistix(
                newton, p, tolerance, MAX_ON_A_GRID, tags
            )
    runs = race(calls, patience=1.0)
    times = {
        key: 1e3 * seconds if count else None for key, (count, seconds) in runs.items()
    }
    best = min(list(calls)[3:], key=lambda key: times[key] or np.inf)
    return [int(runs[1e-8][0]), *list(times.values())[:3], times[best], best]


def implicit_steps() -> None:
    kinds = {"Allen-Cahn": equations.allen_cahn, "conduction": equations.conduction}
    rows = [
        [f"{name}, {n}²", *_one_step(build((n, n)), build is equations.allen_cahn)]
        for n in (64, 256)
        for name, build in kinds.items()
    ]
    header = ["step", "root's evaluations", "root", "root, no rtol", "SciPy krylov"]
    print_table("An implicit step, in ms", [*header, "Newton", "its linear solver"], rows)
