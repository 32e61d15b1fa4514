"""How often a step on a GPU waits for the host, counted from its traced program.

XLA copies a predicate to the host for each branch, and for each turn of a loop whose count
is not a constant.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.extend.core import jaxprs_in_params

import jaxrna
from benchmarks.report import print_table

_SIZE = 100_000


def _on_a_gpu(equation: Any) -> tuple[list[Any], bool]:
    """The jaxprs that an equation may run there, and whether the host must decide."""
    inner = list(jaxprs_in_params(equation.params))
    if platforms := equation.params.get("branches_platforms"):
        return [inner[platforms.index(None)]], False
    return inner, equation.primitive.name in ("cond", "while")


def count(jaxpr: Any) -> int:
    """The least number of waits: a loop takes no turn, and a branch the cheaper way."""
    total = 0
    for equation in jaxpr.eqns:
        inner, waits = _on_a_gpu(equation)
        turns = equation.params.get("length", 1) * (equation.primitive.name != "while")
        total += waits + turns * min(map(count, inner), default=0)
    return total


def _equations(jaxpr: Any, name: str) -> Iterator[Any]:
    """Those of one primitive, the outermost first."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == name:
            yield equation
        for inner in _on_a_gpu(equation)[0]:
            yield from _equations(inner, name)


def _step(solve: Any) -> Any:
    """The body of the inner loop, in a solver's loop over legs."""
    loops = list(_equations(solve, "while"))
    legs = max(loops, key=lambda loop: len(loop.outvars)).params["body_jaxpr"]
    return next(_equations(legs, "while")).params["body_jaxpr"]


def blocks(solve: Any) -> list[tuple[int, int]]:
    """For each loop of constant length in a solver's step, that length and its waits."""
    scans = (scan.params for scan in _equations(_step(solve), "scan"))
    return [(scan["length"], count(scan["jaxpr"])) for scan in scans]


def _smooth(u: jax.Array) -> jax.Array:
    return (jnp.roll(u, 1) + jnp.roll(u, -1)) / 2.1


def main() -> None:
    x, sgd = jnp.ones(_SIZE), optax.sgd(0.1)
    methods = {
        "anderson": jaxrna.anderson(),
        "anderson(attracting=True)": jaxrna.anderson(attracting=True),
        "rna": jaxrna.rna(),
        "rna(rescale=True)": jaxrna.rna(rescale=True),
        "accelerate": jaxrna.accelerate(sgd),
        "online_rna": jaxrna.online_rna(sgd),
        "offline_rna": jaxrna.offline_rna(sgd, every=10),
        "chebyshev": jaxrna.chebyshev(0.1, 1.0),
    }
    rows = [
        [name, count(jax.make_jaxpr(method.update)(x, method.init(x), x))]
        for name, method in methods.items()
    ]
    solves = {
        "minimize": lambda: jaxrna.minimize(lambda u: u @ _smooth(u), x),
        "fixed_point, stride=1": lambda: jaxrna.fixed_point(_smooth, x, stride=1),
        "fixed_point, a round": lambda: jaxrna.fixed_point(_smooth, x),
        "solve_linear, stride=1": lambda: jaxrna.solve_linear(_smooth, x, stride=1),
        "solve_linear, a round": lambda: jaxrna.solve_linear(_smooth, x),
    }
    rows += [[name, 1 + count(_step(jax.make_jaxpr(f)()))] for name, f in solves.items()]
    print_table(f"Waits for the host in a step, on {_SIZE:,} unknowns", ["", "waits"], rows)
