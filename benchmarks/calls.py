"""What a direct call costs beyond the solve, and what `jit=False` adds to a step."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxrna
from benchmarks.problems import objectives
from benchmarks.report import print_table, race

SIZE = 100
FEW, MANY = 20, 320
TOLERANCE = 1e-6  # In the Euclidean norm, but in the looser maximum norm for L-BFGS-B.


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


def _break_even() -> None:
    """The cost of a function from which our fewer calls repay our slower steps."""
    rates, x0 = np.linspace(0, 0.99, SIZE), np.zeros(SIZE)
    rosen = lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x))  # noqa: E731
    scales = np.logspace(-3, 0, SIZE)

    def bowl(x: np.ndarray) -> tuple[float, np.ndarray]:
        return scales @ np.cosh(x - 1) - scales.sum(), scales * np.sinh(x - 1)

    def plain() -> int:
        x, calls = x0, 1
        while np.linalg.norm((image := rates * x + 1) - x) > TOLERANCE:
            x, calls = image, calls + 1
        return calls

    def lbfgs(fun: Callable[..., Any]) -> int:
        options = {"gtol": TOLERANCE, "ftol": 0}
        return scipy.optimize.minimize(
            fun, x0, jac=True, method="L-BFGS-B", options=options
        ).nfev

    def ours(solve: Callable[..., Any], fun: Callable[..., Any], **options: Any) -> int:
        return int(solve(fun, x0, rtol=0, atol=TOLERANCE, jit=False, **options).num_evals)

    contests = {
        "a map of rate 0.99, against plain iteration": (
            lambda: ours(jaxrna.fixed_point, lambda x: rates * x + 1),
            plain,
        ),
        **{
            f"{name}, against L-BFGS-B": (
                functools.partial(ours, jaxrna.minimize, fun, jac=True),
                functools.partial(lbfgs, fun),
            )
            for name, fun in (("a badly scaled bowl", bowl), ("Rosenbrock", rosen))
        },
    }
    rows = []
    for name, calls in contests.items():
        (few, slow), (many, fast) = race(dict(enumerate(calls))).values()
        cost = 1e6 * max(slow - fast, 0) / (many - few) if many > few else "never"
        rows.append([name, few, many, 1e3 * slow, 1e3 * fast, cost])
    header = ["problem", "our calls", "their calls", "our ms", "their ms", "break-even µs"]
    print_table("From what added cost of a call jit=False wins on the clock", header, rows)


def _many_sizes() -> None:
    def seconds(sizes: range) -> float:
        start = time.perf_counter()
        for size in sizes:
            jaxrna.fixed_point(np.cos, np.zeros(size), jit=False)
        return time.perf_counter() - start

    row = [seconds(range(70, 71)), seconds(range(74, 154, 4))]
    print_table("Seconds with jit=False", ["the first size", "20 more sizes"], [row])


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
    _break_even()
    _many_sizes()
