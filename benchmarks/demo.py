"""Fits logistic and softmax regression on real data, with four methods."""

import jax

import jaxrna
from benchmarks import peers, solvers
from benchmarks.problems import objectives
from benchmarks.report import available, print_table, race

PROBLEMS = {name: objectives.CONVEX[name] for name in ("cancer", "digits", "madelon")}
SOLVERS = {k: peers.MINIMIZERS[k] for k in ("jaxrna", "optax.lbfgs")} | peers.FIRST_ORDER


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    found = dict(available(PROBLEMS))
    for name, problem in found.items():
        p = problem.on_device()
        runs = race({k: solver(p) for k, solver in SOLVERS.items()}, patience=0.5)
        rows = [
            [k, int(r.num_evals), 1e3 * t, f"{p.fun(r.x, *p.args):.10f}", bool(r.success)]
            for k, (r, t) in runs.items()
        ]
        header = ["method", "evaluations", "milliseconds", "final loss", "converged"]
        print_table(f"{name}, until the gradient has fallen by {p.rtol:g}", header, rows)
    solvers.plot("demo.png", jaxrna.minimize, found, solvers.first_order_methods)


if __name__ == "__main__":
    main()
