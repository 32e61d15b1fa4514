"""`primal_dual` at several memories, beside the plain method and pyproximal's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import pylops
import pyproximal
import scipy.ndimage
from pyproximal.optimization.primaldual import PrimalDual

import jaxrna
from benchmarks.problems import data, saddles
from benchmarks.report import available, print_table, race

RTOL = 1e-5
PLAIN = optax.sgd(1.0)
METHODS = {"plain": PLAIN, **{f"memory {m}": jaxrna.anderson(m) for m in (3, 5, 10)}}


def _gradient(size: int) -> Any:
    return pylops.Gradient((size, size), kind="forward", dtype="float32")


def _peer_denoising(b: np.ndarray) -> tuple[Any, Any, Any, float]:
    f = pyproximal.L21(2, saddles.TV_WEIGHT)
    return pyproximal.L2(b=b.ravel()), f, _gradient(len(b)), 8.0


def _peer_deblurring(b: np.ndarray) -> tuple[Any, Any, Any, float]:
    def blur(x: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(x.reshape(b.shape), 5, mode="constant").ravel()

    blurring = pylops.FunctionOperator(blur, blur, b.size, b.size, dtype="float32")
    parts = [pyproximal.L2(b=b.ravel()), pyproximal.L21(2, saddles.DEBLURRING_WEIGHT)]
    f = pyproximal.VStack(parts, nn=[b.size, 2 * b.size])
    return pyproximal.Box(0, 1), f, pylops.VStack([blurring, _gradient(len(b))]), 8.01


def _imaging(name: str, problem: saddles.Saddle, peer: Callable[..., Any]) -> list[Any]:
    """pyproximal has no stopping rule, so it takes the steps of our plain method."""
    calls = {
        k: functools.partial(problem.solve, method=m, rtol=RTOL, max_steps=50_000)
        for k, m in METHODS.items()
    }
    for call in calls.values():
        jax.block_until_ready(call(max_steps=1))  # Compiles it.
    runs = race(calls, rounds=3, patience=5.0, compiled=False)
    b, steps = np.asarray(problem.x0), int(runs["plain"][0].num_steps)
    *terms, squared_norm = peer(b)
    step = squared_norm**-0.5
    run = functools.partial(PrimalDual, *terms, b.ravel(), step, step, niter=steps)
    x, seconds = race({"": run}, rounds=1, compiled=False)[""]
    apart = abs(x.reshape(b.shape) - runs["memory 10"][0].x).max()
    cells = [
        f"{int(s.num_steps)}{'' if s.success else ' (failed)'} in {t:.3g} s"
        for s, t in runs.values()
    ]
    return [name, f"{steps} in {seconds:.3g} s", *cells, float(apart)]


def _figure_7(dataset: data.Data) -> None:
    methods = {"plain": PLAIN, "online_rna": jaxrna.online_rna(PLAIN), "default": None}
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


def main(sizes: tuple[int, ...] = (128, 256, 512)) -> None:
    for _, dataset in available({"madelon": data.madelon}):
        _figure_7(dataset)
    kinds = {
        "denoising": (saddles.denoising, _peer_denoising),
        "deblurring": (saddles.deblurring, _peer_deblurring),
    }
    with jax.enable_x64(False):
        rows = [
            _imaging(f"{name} {size}²", build(size), peer)
            for name, (build, peer) in kinds.items()
            for size in sizes
        ]
    header = ["problem", "pyproximal", *METHODS, "largest difference in a pixel"]
    print_table(f"Steps and seconds to rtol {RTOL:g}, float32", header, rows)
