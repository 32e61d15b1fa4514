"""The graphs, kernels, library calls and waits in a step on a GPU: `make plans`."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxrna
from benchmarks import gpu_compiler
from benchmarks.gpu_compiler import Plan
from benchmarks.problems.objectives import logistic_loss
from benchmarks.report import print_table

SIZE, RTOL = 100_000, 1e-4
COLUMNS = "graphs", "kernels", "copies", "library calls"


def floats(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, "float32")


def _smooth(u: Array) -> Array:
    return (jnp.roll(u, 1) + jnp.roll(u, -1)) / 2.1


def _minimum(b: Array, **options: Any) -> Array:
    def energy(u: Array) -> Array:
        return jnp.sum(jnp.cosh(u - b) - u * _smooth(u) / 4)

    return jaxrna.minimize(energy, b, rtol=RTOL, **options).x


def _fixed_point(b: Array, **options: Any) -> Array:
    return jaxrna.fixed_point(lambda u: _smooth(u) + b, b, rtol=RTOL, **options).x


def _root(b: Array) -> Array:
    return jaxrna.root(lambda u: jnp.sinh(u) - _smooth(u) - b, b, rtol=RTOL).x


def _linear(b: Array, **options: Any) -> Array:
    return jaxrna.solve_linear(lambda u: u - _smooth(u), b, rtol=RTOL, **options).x


def _saddle(b: Array) -> Array:
    proxes = jaxrna.prox.l1(0.1), jaxrna.prox.squared_l2(center=b)
    return jaxrna.primal_dual(lambda u: u - jnp.roll(u, 1), *proxes, b, rtol=RTOL).x


def _fit(a: Array, y: Array, **options: Any) -> Array:
    x0 = jnp.zeros(a.shape[1], a.dtype)
    return jaxrna.minimize(logistic_loss, x0, args=(a, y, 1e-3), rtol=RTOL, **options).x


def _sweep(a: Array, y: Array, momenta: Array) -> Array:
    def run(momentum: Array) -> Array:
        return _fit(a, y, method=jaxrna.accelerate(optax.sgd(0.1, momentum)))

    return jax.vmap(run)(momenta)


def _single(solve: Callable[..., Any], size: int = SIZE, **options: Any) -> tuple[Any, ...]:
    return functools.partial(solve, **options), floats(size)


# A function, and the shapes of its arguments.
SOLVES = {
    "minimize": _single(_minimum),
    "minimize, 1,000 unknowns": _single(_minimum, 1000),
    "minimize, bounds": _single(_minimum, bounds=(0, 1)),
    "fixed_point, stride=1": _single(_fixed_point, stride=1),
    "fixed_point, 1,000 unknowns": _single(_fixed_point, 1000),
    "fixed_point, a round": _single(_fixed_point),
    "root": _single(_root),
    "solve_linear, stride=1": _single(_linear, stride=1),
    "solve_linear, a round": _single(_linear),
    "primal_dual, a round": _single(_saddle),
    "a sweep of 4,096": (_sweep, floats(208, 60), floats(208), floats(4096)),
    "65,536 fits of 8 unknowns": (jax.vmap(_fit), floats(2**16, 64, 8), floats(2**16, 64)),
}
METHODS = {
    "anderson": jaxrna.anderson(),
    "anderson(attracting=True)": jaxrna.anderson(attracting=True),
    "rna": jaxrna.rna(),
    "rna(rescale=True)": jaxrna.rna(rescale=True),
    "accelerate": jaxrna.accelerate(optax.sgd(0.1)),
    "online_rna": jaxrna.online_rna(optax.sgd(0.1)),
    "offline_rna": jaxrna.offline_rna(optax.sgd(0.1), every=10),
    "chebyshev": jaxrna.chebyshev(0.1, 1.0),
}


def of_step(name: str) -> Plan:
    """One step of a solve."""
    return gpu_compiler.plan(*SOLVES[name]).step()


def of_update(name: str) -> Plan:
    """One update of a transformation."""
    method, x = METHODS[name], floats(SIZE)
    return gpu_compiler.plan(method.update, x, jax.eval_shape(method.init, x), x)


def _row(name: str, plan: Plan) -> list[Any]:
    return [name, *(plan.counts[c] for c in COLUMNS), len(plan.loops), plan.waits]


def main(names: list[str]) -> None:
    rows = []
    for name in names or [*SOLVES, *METHODS]:
        plan = of_step(name) if name in SOLVES else of_update(name)
        rows.append(_row(name, plan))
        rows += [_row("… a turn of an inner loop", loop) for loop in plan.all_loops()]
    title = f"A step on an H100, in float32, on {SIZE:,} unknowns unless stated"
    print_table(title, ["", *COLUMNS, "inner loops", "waits"], rows)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}")
    main(sys.argv[1:])
