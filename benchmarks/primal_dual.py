"""`primal_dual` where the operator is a dense matrix: Madelon, and a linear program."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxrna
from benchmarks.problems import data, saddles
from benchmarks.report import available, print_table, race

PLAIN = optax.sgd(1.0)


def _to_success(dataset: data.Data, mu: float = 100.0) -> None:
    problem = saddles.logistic(dataset, mu)
    least = saddles.least_logistic_loss(dataset, mu)
    first = problem.objective(problem.x0) - least
    known = {k: v for k, v in problem.settings.items() if k != "theta"}
    settings = {
        "default": {},
        "default, with curvatures": known,
        "default, stride 10": {"stride": 10},
        "anderson(), equal steps": {"method": jaxrna.anderson()},
        "anderson(), with curvatures": {"method": jaxrna.anderson(), **known},
        "θ = 0, with curvatures": problem.settings,
    }
    calls = {k: problem._replace(settings=s).solve for k, s in settings.items()}
    rows = [
        [
            k,
            jaxrna.Status(int(s.status)).name,
            int(s.num_steps),
            int(s.num_evals),
            seconds,
            f"{(problem.objective(s.x) - least) / first:.2g}",
        ]
        for k, (s, seconds) in race(calls, rounds=2).items()
    ]
    header = ["settings", "status", "steps", "evaluations", "seconds", "relative gap"]
    print_table(f"Logistic regression on Madelon, μ = {mu:g}: to success", header, rows)


def _figure_7(dataset: data.Data) -> None:
    methods = {"plain": PLAIN, "online_rna": jaxrna.online_rna(PLAIN), "anderson": None}
    rows = []
    for mu, steps in ((100.0, 500), (0.01, 1500)):
        problem = saddles.logistic(dataset, mu)
        least = saddles.least_logistic_loss(dataset, mu)
        first = problem.objective(problem.x0) - least
        calls = {
            k: functools.partial(problem.solve, method=m, rtol=0.0, max_steps=steps)
            for k, m in methods.items()
        }
        cells = [
            f"{(problem.objective(s.x) - least) / first:.2g} in {t:.2g} s"
            for s, t in race(calls, rounds=2).values()
        ]
        rows.append([mu, steps, *cells])
    title = "Logistic regression on Madelon, θ = 0: relative gap"
    print_table(title, ["μ", "steps", *methods], rows)


def _linear_program(rows: int = 60, columns: int = 40) -> None:
    rng = np.random.default_rng(0)
    a, cost = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    top = abs(rng.normal(size=rows))
    exact = scipy.optimize.linprog(cost, a, top, bounds=(-1, 1))
    f, g = jaxrna.prox.box(-np.inf, top), jaxrna.prox.linear(cost, jaxrna.prox.box(-1, 1))
    table = []
    for name, method in {"default": None, "plain": PLAIN}.items():
        s = jaxrna.primal_dual(a, f, g, jnp.zeros(columns), method=method)
        errors = abs(cost @ s.x / exact.fun - 1), abs(s.x - exact.x).max()
        status = jaxrna.Status(int(s.status)).name
        table.append([name, status, int(s.num_steps), *map(float, errors)])
    header = [
        "method",
        "status",
        "steps",
        "relative error of the cost",
        "largest error in x",
    ]
    print_table(f"A linear program of {rows} x {columns}, against linprog", header, table)


def main() -> None:
    for _, dataset in available({"madelon": data.madelon}):
        _to_success(dataset)
        _figure_7(dataset)
    _linear_program()
