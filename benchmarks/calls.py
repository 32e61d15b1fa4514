"""What a direct call costs beyond the solve, and what `jit=False` adds to a step."""

import functools

import jax
import numpy as np

import jaxrna
from benchmarks.problems import objectives
from benchmarks.report import print_table, race

SIZE = 100
FEW, MANY = 20, 320


def _repeated_call(p: objectives.Problem) -> list[float]:
    def trace() -> None:
        jax.make_jaxpr(jax.value_and_grad(lambda *args: p.fun(*args)))(p.x0, *p.args)

    calls = {
        "call": lambda: jaxrna.minimize(p.fun, p.x0, args=p.args, max_steps=0),
        "trace": trace,
    }
    return [1e3 * seconds for _, seconds in race(calls, rounds=50).values()]


def _python_loop() -> None:
    curvatures, x0 = np.logspace(-6, 0, SIZE), np.zeros(SIZE)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    matrix = rotation * curvatures @ rotation.T

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        image = matrix @ x
        return x @ image / 2 - x.sum(), image - 1

    solvers = {
        "minimize": functools.partial(jaxrna.minimize, both, jac=True),
        "fixed_point": functools.partial(jaxrna.fixed_point, lambda x: x - both(x)[1]),
    }
    calls = {
        (name, steps): functools.partial(solve, x0, rtol=0, max_steps=steps, jit=False)
        for name, solve in solvers.items()
        for steps in (FEW, MANY)
    }
    runs = race(calls, rounds=15)

    def microseconds(name: str) -> float:
        (short, before), (long, after) = runs[name, FEW], runs[name, MANY]
        return 1e6 * (after - before) / int(long.num_steps - short.num_steps)

    title = f"Microseconds a step with jit=False, {SIZE} unknowns, the function included"
    print_table(title, list(solvers), [list(map(microseconds, solvers))])


def main() -> None:
    problems = {
        "Rosenbrock": objectives.NONCONVEX["rosenbrock-20"],
        "logistic loss": objectives.CONVEX["cancer"],
    }
    print_table(
        "Milliseconds for a repeated call outside jit, without its steps",
        ["function", "minimize", "one trace of the value and gradient"],
        [[name, *_repeated_call(build().on_device())] for name, build in problems.items()],
    )
    _python_loop()
