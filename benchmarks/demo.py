"""Fits logistic and softmax regression on real data, with four methods."""

import jax
import optax

import jaxrna
from benchmarks import peers
from benchmarks.problems import objectives
from benchmarks.report import available, plot, print_table, race

PROBLEMS = {name: objectives.CONVEX[name] for name in ("cancer", "digits", "madelon")}
SOLVERS = {k: peers.MINIMIZERS[k] for k in ("jaxrna", "optax.lbfgs")} | peers.FIRST_ORDER


def _plot_convergence(problems: dict[str, objectives.Problem]) -> None:
    with plot("demo", columns=len(problems)) as axes:
        for ax, (name, p) in zip(axes, problems.items(), strict=True):
            methods = {
                "jaxrna": None,
                "optax.lbfgs": optax.lbfgs(),
                "Nesterov": peers.nesterov(p),
                "gradient descent": optax.sgd(1 / p.smoothness),
            }
            options = {"args": p.args, "rtol": p.rtol, "max_steps": 2000, "trace": True}
            runs = {
                k: jaxrna.minimize(p.fun, p.x0, method=m, **options)
                for k, m in methods.items()
            }
            jaxrna.plot.convergence(runs, ax=ax)
            ax.set_title(name)
            ax.get_legend().remove()
        legend = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*legend, loc="outside lower center", ncols=4)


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
    _plot_convergence(found)


if __name__ == "__main__":
    main()
