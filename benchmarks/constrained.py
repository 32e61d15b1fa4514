"""`minimize` with an ℓ1 penalty, and with a preconditioner."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from jax import Array, lax
from sklearn import linear_model

import jaxrna
from benchmarks import meter, peers, report, solvers
from benchmarks.meter import Meter
from benchmarks.peers import Result
from benchmarks.problems import structured
from benchmarks.problems.objectives import Problem
from jaxrna.transforms import constraints


def _proximal_gradient(p: Problem) -> Callable[[], Result]:
    """With acceleration and its line search, of which only the gradients are counted.

    A first run finds how many steps pass our test, so that the timed run is free of it.
    """
    solver = jaxopt.ProximalGradient(p.fun, jaxopt.prox.prox_lasso, implicit_diff=False)
    penalty: Any = constraints.parse(p.x0, l1=p.l1)

    @jax.jit
    def run(x0: Array, args: Any, steps: int, test: bool) -> tuple[Any, ...]:
        def norm(x: Array) -> Array:
            return jnp.linalg.norm(penalty.subgradient(x, jax.grad(p.fun)(x, *args)))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, state = solver.update(*carry[:2], p.l1, *args)
            return x, state, lax.cond(test, lambda: norm(x) <= tolerance, lambda: False)

        tolerance = p.rtol * norm(x0)
        start = x0, solver.init_state(x0, p.l1, *args), False
        return lax.while_loop(lambda c: ~c[2] & (c[1].iter_num < steps), step, start)

    _, state, success = run(p.x0, p.args, meter.CAP, True)
    steps = int(state.iter_num)
    return lambda: Result(run(p.x0, p.args, steps, False)[0], steps, success)


def _split_lbfgsb(p: Problem, memory: int = peers.MEMORY) -> Callable[[], Result]:
    """L-BFGS-B on x = u - v, with u and v not negative."""
    function, size = meter.compiled(p), len(p.x0)
    passes = peers.relative_test(p, function)
    split = Problem(p.fun, np.zeros(2 * size), bounds=(0, np.inf))

    def solve(smooth: Meter) -> None:
        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = smooth(z[:size] - z[size:])
            return value + p.l1 * z.sum(), np.append(p.l1 + gradient, p.l1 - gradient)

        peers.scipy_lbfgsb(split, objective, memory)

    return lambda: peers.result(Meter(function, passes).run(solve))


def _scikit_learn(p: Problem) -> Callable[[], Result]:
    """Coordinate descent, at the loosest tolerance that passes our test."""
    a, y = map(np.asarray, p.args)
    a, function = np.asfortranarray(a), meter.compiled(p)
    passes = peers.relative_test(p, function)

    def fit(tol: float) -> np.ndarray:
        options = {"tol": tol, "fit_intercept": False, "random_state": 0}
        if p.fun is structured.least_squares:
            model = linear_model.Lasso(p.l1 / len(a), max_iter=10**5, **options)
        else:
            model = linear_model.LogisticRegression(
                C=1 / p.l1, l1_ratio=1, solver="liblinear", max_iter=100, **options
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(a, y).coef_.ravel()

    for tol in np.logspace(-5, -12, 8):
        x = fit(tol)
        if success := passes(x, *function(x)):
            break
    return lambda: Result(fit(tol), None, success)


def sparse() -> None:
    contenders = {
        "jaxrna": peers.MINIMIZERS["jaxrna"],
        "L-BFGS-B on u - v": _split_lbfgsb,
        "the same, memory 100": functools.partial(_split_lbfgsb, memory=100),
        "jaxopt ProximalGradient": _proximal_gradient,
        "scikit-learn": _scikit_learn,
    }
    solvers.compare("Sparse fits", structured.SPARSE, contenders, figure="sparse")


def poisson(sizes: tuple[int, ...] = (10**2, 10**3, 10**4, 10**5)) -> None:
    def count(p: Problem, preconditioner: Any) -> int | None:
        solve = functools.partial(jaxrna.minimize, preconditioner=preconditioner)
        found = solve(p.fun, p.x0, args=p.args, rtol=p.rtol, max_steps=meter.CAP)
        return int(found.num_evals) if found.success else None

    rows = [
        [len(p.x0), count(p, structured.inverse_laplacian), count(p, None) if small else ""]
        for p in map(structured.poisson_energy, sizes)
        for small in [len(p.x0) <= 1000]
    ]
    header = ["mesh points", "with the inverse Laplacian", "without"]
    report.print_table("Nonlinear Poisson energy: evaluations", header, rows)
