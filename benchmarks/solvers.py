"""`minimize` and `fixed_point` beside their peers, in evaluations and on the clock."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

import jaxrna
from benchmarks import peers
from benchmarks.problems import held_out, objectives
from benchmarks.problems.maps import MAPS
from benchmarks.problems.objectives import Table
from benchmarks.report import available, geometric_mean, plot_table, print_table, race


def compare(
    title: str,
    problems: Table,
    solvers: Mapping[str, peers.Solver],
    counts: bool = True,
    figure: str | None = None,
) -> None:
    """A dash is a failure. A ratio is a geometric mean over the problems that both solve.

    With the name of a `figure`, the evaluations are plotted too.
    """
    runs = {
        name: race({k: s(p.on_device()) for k, s in solvers.items()}, 15, patience=0.7)
        for name, p in available(problems)
    }

    def show(
        what: str,
        columns: list[str],
        measure: Callable[[Any, float], Any],
        figure: str | None = None,
    ) -> None:
        rows = [
            [name, *(measure(*row[k]) if _solved(row[k][0]) else None for k in columns)]
            for name, row in runs.items()
        ]
        if figure:
            plot_table(figure, f"{what}, if solved", ["problem", *columns], rows)
        cells = list(zip(*rows, strict=True))[1:]
        ratios = [
            [b / a for a, b in zip(cells[0], c, strict=True) if a and b] for c in cells
        ]
        rows += [
            ["solved", *(sum(map(bool, column)) for column in cells)],
            ["over jaxrna's", *(geometric_mean(r) if r else None for r in ratios)],
        ]
        print_table(f"{title}: {what}", ["problem", *columns], rows)

    counting = [k for k in solvers if all(r[k][0].num_evals for r in runs.values())]
    if counts:
        show("evaluations", counting, lambda r, _: int(r.num_evals), figure)
    show("milliseconds", list(solvers), lambda _, seconds: 1e3 * seconds)


def _solved(result: peers.Result) -> bool:
    return bool(result.success and (result.num_evals or 0) <= peers.CAP)


def _in_float32(solver: Callable[..., jaxrna.Solution], problems: Table) -> None:
    with jax.enable_x64(False):
        found = {k: solver(p.fun, p.x0, args=p.args) for k, p in available(problems)}
        failed = [name for name, solution in found.items() if not solution.success]
    print(f"In float32 at the default tolerance, of {len(found)} these failed: {failed}")


def minimize() -> None:
    compare(
        "Convex", objectives.CONVEX, peers.MINIMIZERS | peers.FIRST_ORDER, figure="minimize"
    )
    compare("Nonconvex", objectives.NONCONVEX, peers.MINIMIZERS)
    few = {k: peers.MINIMIZERS[k] for k in ("jaxrna", "SciPy, memory 100", "optax.lbfgs")}
    compare("Small nonconvex", objectives.SMALL, few)
    compare("Further", objectives.FURTHER, few)
    compare("Held out", held_out.OBJECTIVES, few)
    _in_float32(jaxrna.minimize, objectives.CONVEX | objectives.NONCONVEX)


def fixed_point() -> None:
    compare("Fixed points", MAPS, peers.ITERATORS, figure="fixed_point")
    compare("Held out", held_out.MAPS, peers.ITERATORS)
    _in_float32(jaxrna.fixed_point, MAPS)
