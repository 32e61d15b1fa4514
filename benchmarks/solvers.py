"""`minimize` and `fixed_point` beside their peers, in evaluations and on the clock."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import optax

import jaxrna
from benchmarks import peers
from benchmarks.problems import held_out, objectives
from benchmarks.problems.maps import MAPS
from benchmarks.problems.objectives import Problem, Table
from benchmarks.report import available, geometric_mean, print_table, race, save


def compare(
    title: str, problems: Table, solvers: Mapping[str, peers.Solver], counts: bool = True
) -> None:
    """A dash is a failure. In a mean it counts as the cap, and as the time it took."""
    runs = {
        name: race({k: s(p.on_device()) for k, s in solvers.items()}, 15, patience=0.7)
        for name, p in available(problems)
    }

    def show(what: str, columns: list[str], measure: Callable[[Any, float], Any]) -> None:
        rows = [
            [name, *(measure(*row[k]) if _solved(row[k][0]) else None for k in columns)]
            for name, row in runs.items()
        ]
        means = [geometric_mean(measure(*r[k]) for r in runs.values()) for k in columns]
        rows += [
            ["geometric mean", *means],
            ["over jaxrna's", *(m / means[0] for m in means)],
        ]
        print_table(f"{title}: {what}", ["problem", *columns], rows)

    counting = [k for k in solvers if all(r[k][0].num_evals for r in runs.values())]
    if counts:
        show(
            "evaluations",
            counting,
            lambda r, _: int(r.num_evals) if _solved(r) else peers.CAP,
        )
    show("milliseconds", list(solvers), lambda _, seconds: 1e3 * seconds)


def _solved(result: peers.Result) -> bool:
    return bool(result.success and (result.num_evals or 0) <= peers.CAP)


def first_order_methods(p: Problem) -> dict[str, Any]:
    return {
        "jaxrna": None,
        "L-BFGS": optax.lbfgs(),
        "Nesterov": peers.nesterov(p),
        "gradient descent": optax.sgd(1 / p.smoothness),
    }


def plot(
    file: str,
    solver: Callable[..., jaxrna.Solution],
    problems: dict[str, Problem],
    methods: Callable[[Problem], dict[str, Any]],
) -> None:
    columns = min(len(problems), 4)
    rows = -(-len(problems) // columns)
    figure = plt.figure(figsize=(3.4 * columns, 3 * rows), layout="constrained")
    for index, (name, p) in enumerate(problems.items(), 1):
        options = {"args": p.args, "rtol": p.rtol, "max_steps": 2000, "trace": True}
        runs = {k: solver(p.fun, p.x0, method=m, **options) for k, m in methods(p).items()}
        ax = jaxrna.plot.convergence(runs, ax=figure.add_subplot(rows, columns, index))
        ax.set_title(name)
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, file)


def _in_float32(solver: Callable[..., jaxrna.Solution], problems: Table) -> None:
    with jax.enable_x64(False):
        found = {k: solver(p.fun, p.x0, args=p.args) for k, p in available(problems)}
        failed = [name for name, solution in found.items() if not solution.success]
    print(f"In float32 at the default tolerance, of {len(found)} these failed: {failed}")


def minimize() -> None:
    compare("Convex", objectives.CONVEX, peers.MINIMIZERS | peers.FIRST_ORDER)
    compare("Nonconvex", objectives.NONCONVEX, peers.MINIMIZERS)
    pair = {name: peers.MINIMIZERS[name] for name in ("jaxrna", "optax.lbfgs")}
    compare("Small nonconvex", objectives.SMALL, pair)
    compare("Further", objectives.FURTHER, pair)
    compare("Held out", held_out.OBJECTIVES, pair)
    _in_float32(jaxrna.minimize, objectives.CONVEX | objectives.NONCONVEX)
    convex = dict(available(objectives.CONVEX))
    plot("minimize.png", jaxrna.minimize, convex, first_order_methods)


def fixed_point() -> None:
    compare("Fixed points", MAPS, peers.ITERATORS)
    compare("Held out", held_out.MAPS, peers.ITERATORS)
    _in_float32(jaxrna.fixed_point, MAPS)
    methods = {"jaxrna": None, "plain": optax.sgd(1.0)}
    plot("fixed_point.png", jaxrna.fixed_point, dict(available(MAPS)), lambda _: methods)
