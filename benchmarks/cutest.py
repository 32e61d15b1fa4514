"""`minimize` beside its peers on CUTEst: evaluations, and whether a success is true.

Each objective is compiled once, and every solver calls it from the host. A solver in JAX
is then compiled once for each size, and not once for each problem. That needs two cores:
with one, XLA's only thread would wait for itself.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxrna
from benchmarks import meter, peers, report, solvers
from benchmarks.meter import CAP, Function, Meter
from benchmarks.problems import cutest
from benchmarks.problems.objectives import Problem

MAX_DENSE = 200  # Unknowns, for BFGS.


class Case(NamedTuple):
    """A problem whose `rtol` gives a gradient norm of max(1e-6, 1e-12 of the first)."""

    problem: Problem
    function: Function
    passes: Callable[..., bool]
    curvature: Callable[[np.ndarray, np.ndarray], Array]  # A product with the Hessian.


@functools.cache
def _cases(load: Callable[[], dict[str, Problem]]) -> dict[str, Case]:
    def case(p: Problem) -> Case:
        function = meter.compiled(p)
        value, gradient = function(p.x0)
        norm = meter.residual_norm(p, p.x0, gradient)
        tolerance = max(1e-6, 1e-12 * norm)
        passes = meter.residual_test(p, tolerance, value)
        curvature = jax.jit(lambda x, v: jax.jvp(jax.grad(p.fun), (x,), (v,))[1])
        return Case(p._replace(rtol=tolerance / (norm or 1)), function, passes, curvature)

    return {name: case(p) for name, p in sorted(load().items())}


Run = Callable[..., Any]


def _ours(p: Problem, **options: Any) -> jaxrna.Solution:
    return jaxrna.minimize(p.fun, p.x0, bounds=p.bounds, **options)


def _scipy_at_defaults(p: Problem, function: Function, _: Any) -> Any:
    bounds = p.bounds and scipy.optimize.Bounds(*p.bounds)
    with np.errstate(all="ignore"):
        return scipy.optimize.minimize(function, p.x0, (), "L-BFGS-B", True, bounds=bounds)


def _through_callbacks(solve: Callable[[Problem], Any], pad: bool = False) -> Run:
    """A solver in JAX. Padding x with unknowns that have no effect saves compilations."""
    current: list[Any] = []

    def on_host(x: Array) -> tuple[np.ndarray, np.ndarray]:
        function, size, _ = current
        value, gradient = function(np.asarray(x)[:size])
        return np.asarray(value), np.pad(gradient, (0, len(x) - size))

    @jax.custom_jvp
    def evaluate(x: Array) -> tuple[Array, Array]:
        return jax.pure_callback(on_host, (x[0], x), x)

    def curvature(x: Array, v: Array) -> np.ndarray:
        return np.asarray(current[-1](np.asarray(x), np.asarray(v)))

    @evaluate.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
        (x,), (v,), found = primals, tangents, evaluate(*primals)
        product = jax.pure_callback(curvature, x, x, v, vmap_method="sequential")
        return found, (found[1] @ v, product)

    @jax.custom_jvp
    def fun(x: Array) -> Array:
        return evaluate(x)[0]

    @fun.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    @jax.jit
    def program(x0: Array, rtol: Array, bounds: Any) -> Any:
        return solve(Problem(fun, x0, rtol=rtol, bounds=bounds))

    def run(p: Problem, function: Function | Meter, curvature: Any = None) -> Any:
        size = len(p.x0)
        current[:] = (
            function.record if isinstance(function, Meter) else function,
            size,
            curvature,
        )
        room = next(n for n in (200, 5000, cutest.MAX_UNKNOWNS) if n >= size)
        x0 = np.pad(p.x0, (0, room - size if pad else 0))
        return jax.block_until_ready(program(x0, jnp.float64(p.rtol), p.bounds))

    return run


RUNS: dict[str, Run] = {
    "jaxrna": _through_callbacks(lambda p: _ours(p, rtol=p.rtol, max_steps=CAP)),
    "L-BFGS-B": peers.scipy_lbfgsb,
    "BFGS": lambda p, f: scipy.optimize.minimize(
        f, p.x0, method="BFGS", jac=True, options={"gtol": 0, "maxiter": CAP}
    ),
    "L-BFGS-B, memory 100": functools.partial(peers.scipy_lbfgsb, memory=100),
    "optax.lbfgs": _through_callbacks(peers.optax_lbfgs, pad=True),
    "optimistix LBFGS": _through_callbacks(peers.optimistix_lbfgs, pad=True),
    "jaxopt LBFGSB": _through_callbacks(peers.jaxopt_lbfgsb),
}
AT_DEFAULTS = {"jaxrna": _through_callbacks(_ours), "L-BFGS-B": _scipy_at_defaults}
Counts = dict[str, int | None]


@functools.cache
def _counts(load: Callable[[], dict[str, Problem]], solver: str) -> Counts:
    """The evaluations on each problem that the solver takes on; None for a failure."""
    counts: Counts = {}
    for name, case in _cases(load).items():
        if solver != "BFGS" or len(case.problem.x0) <= MAX_DENSE:
            solve = functools.partial(RUNS[solver], case.problem)
            found = Meter(case.function, case.passes).run(solve)
            counts[name] = found.num_evals if found.success else None
    return counts


def _print_counts(title: str, counts: Mapping[str, Counts]) -> None:
    ours = counts["jaxrna"]
    rows = [[name, *(c.get(name, "") for c in counts.values())] for name in ours]
    report.print_table(f"{title}: evaluations", ["problem", *counts], rows)

    def summary(peer: Counts) -> list[Any]:
        ratios = [n / m for name, n in peer.items() if n and (m := ours[name])]
        solved = (sum(bool(c[name]) for name in peer) for c in (peer, ours))
        return [len(peer), *solved, len(ratios), report.geometric_mean(ratios)]

    header = [
        "peer",
        "problems",
        "it solves",
        "jaxrna solves",
        "both",
        "evaluations / ours",
    ]
    rows = [[name, *summary(c)] for name, c in counts.items() if c is not ours]
    report.print_table(f"{title}: summary", header, rows)


def _is_false(case: Case, x: np.ndarray) -> bool:
    """Whether going on from x, with either solver, lowers the value by a clear amount.

    A value at the edge of overflow cannot be lowered, but is no minimum either.
    """
    reached = float(case.function(x)[0])
    target = reached - 1e-5 * max(1, abs(reached))
    return not np.isfinite(target) or any(
        Meter(case.function, lambda _, value, __: value < target)
        .run(functools.partial(RUNS[solver], case.problem._replace(x0=x, rtol=0.0)))
        .success
        for solver in ("L-BFGS-B", "jaxrna")
    )


def _print_successes(title: str, cases: Mapping[str, Case]) -> None:
    rows = []
    for solver, solve in AT_DEFAULTS.items():
        found = {
            name: solve(c.problem, c.function, c.curvature) for name, c in cases.items()
        }
        claimed = [name for name, result in found.items() if result.success]
        false = [
            name for name in claimed if _is_false(cases[name], np.array(found[name].x))
        ]
        rows.append(
            [solver, len(claimed) - len(false), len(false), len(cases) - len(claimed)]
        )
        print(f"False successes of {solver}: {', '.join(false) or 'none'}")
        print(f"Failures of {solver}: {', '.join(n for n in cases if n not in claimed)}")
    header = ["solver", "true successes", "false successes", "failures"]
    report.print_table(f"{title}: default settings", header, rows)


def _draw_profile(ax: Any, counts: Mapping[str, Counts], names: list[str]) -> None:
    """Dolan and Moré's profile: the share solved within a factor of the best solver."""
    table = np.array([[c[name] or np.inf for name in names] for c in counts.values()])
    factors = np.geomspace(1, 16, 200)
    for solver, row in zip(counts, table, strict=True):
        within = np.isfinite(row) & (row <= factors[:, None] * table.min(0))
        ax.plot(factors, within.mean(1), label=solver, color=f"C{list(RUNS).index(solver)}")
    ax.set(xscale="log", xlim=(1, 16), ylim=(0, 1), ylabel="share of problems solved")
    ax.set_xlabel("evaluations over the best solver's")
    ax.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
    ax.minorticks_off()


def unconstrained() -> None:
    """Against SciPy's two methods."""
    names = "jaxrna", "L-BFGS-B, memory 100", "L-BFGS-B", "BFGS"
    _print_counts("CUTEst", {s: _counts(cutest.unconstrained, s) for s in names})
    _print_successes("CUTEst", _cases(cutest.unconstrained))


def profile() -> None:
    """Against all peers, with a performance profile. This one is slow."""
    counts = {s: _counts(cutest.unconstrained, s) for s in RUNS if s != "jaxopt LBFGSB"}
    _print_counts("CUTEst, all peers", counts)
    limited = {solver: c for solver, c in counts.items() if solver != "BFGS"}
    with report.plot("cutest", columns=2) as (left, right):
        _draw_profile(left, limited, list(counts["jaxrna"]))
        _draw_profile(right, counts, list(counts["BFGS"]))
        left.set_title(f"all {len(counts['jaxrna'])} problems")
        right.set_title(f"the {len(counts['BFGS'])} with up to {MAX_DENSE} unknowns")
        right.legend(loc="lower right")


def bounded() -> None:
    """With bounds. Times need a compilation for each problem, so they take every fifth."""
    names = "jaxrna", "L-BFGS-B, memory 100", "L-BFGS-B", "jaxopt LBFGSB"
    counts = {s: _counts(cutest.bounded, s) for s in names}
    cases = _cases(cutest.bounded)
    _print_counts("Bounded CUTEst", counts)
    _print_successes("Bounded CUTEst", cases)
    with report.plot("bounded") as ax:
        _draw_profile(ax, counts, list(cases))
        ax.legend(loc="lower right")
    solved = [name for name in cases if all(c[name] for c in counts.values())]
    timed = {name: lambda name=name: cases[name].problem for name in solved[::5]}
    title = "Bounded CUTEst, every fifth that all solve"
    solvers.compare(title, timed, peers.BOUNDED, counts=False)
