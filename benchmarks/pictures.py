"""`primal_dual` on pictures: steps and seconds to a gap in the objective, beside its peers.

Residuals under different steps cannot be compared, so no solver uses its stopping rule.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import pylops
import pyproximal
import scipy.ndimage
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual
from skimage.restoration import denoise_tv_chambolle

from benchmarks.problems import saddles
from benchmarks.report import plot_table, print_table, race

GAP = 1e-4
MAX_STEPS = 2500
MAX_SCALED_STEPS = 500  # On a scaled objective, where equal steps would run on for ever.
REFERENCE_STEPS = 600  # Of the default, which is then within about 1e-6 of the least value.
GRID = 1.12  # The steps that a solver needs are found to within this factor, or to 10.
PATIENCE = 1.0  # Seconds, after which pyproximal is given up if it is far behind in steps.
MAX_PIXELS_FOR_SLOWEST = 128**2  # pyproximal's `PrimalDual` takes our plain method's steps.
PLAIN = optax.sgd(1.0)
SOLVERS = [
    "default",
    "plain, with curvature",
    "plain",
    "scikit-image",
    "pyproximal adaptive",
    "pyproximal",
]


class Result(NamedTuple):
    """What it took to reach the gap, or how far a solver got without reaching it."""

    steps: int
    seconds: float
    reached: bool

    def shown(self, field: str) -> str:
        value = getattr(self, field)
        text = str(value) if field == "steps" else f"{value:.3g}"
        return text if self.reached else f"> {text}"


def _gradient(b: np.ndarray) -> Any:
    return pylops.Gradient(b.shape, kind="forward", dtype="float32")


def _peer_denoising(b: np.ndarray, scale: float) -> tuple[Any, Any, Any, float]:
    f = pyproximal.L21(2, scale * saddles.DENOISING_WEIGHT)
    return pyproximal.L2(b=b.ravel(), sigma=scale), f, _gradient(b), 8.0


def _peer_deblurring(b: np.ndarray, _: float) -> tuple[Any, Any, Any, float]:
    def blur(x: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(x.reshape(b.shape), 5, mode="constant").ravel()

    blurring = pylops.FunctionOperator(blur, blur, b.size, b.size, dtype="float32")
    parts = [pyproximal.L2(b=b.ravel()), pyproximal.L21(2, saddles.DEBLURRING_WEIGHT)]
    f = pyproximal.VStack(parts, nn=[b.size, 2 * b.size])
    return pyproximal.Box(0, 1), f, pylops.VStack([blurring, _gradient(b)]), 8.01


def _peer_l1_fit(b: np.ndarray, _: float) -> tuple[Any, Any, Any, float]:
    f = pyproximal.L21(2, saddles.L1_FIT_WEIGHT)
    return pyproximal.L1(g=b.ravel()), f, _gradient(b), 8.0


# Our problem at a size and a scale, pyproximal's, and the scales of the objective.
KINDS = {
    "denoising": (saddles.denoising, _peer_denoising, (1.0, 1e-4, 1e4)),
    "deblurring": (lambda size, _: saddles.deblurring(size), _peer_deblurring, (1.0,)),
    "ℓ1 fit": (lambda size, _: saddles.l1_fit(size), _peer_l1_fit, (1.0,)),
}


def _search(
    run: Callable[[int], Any], passes: Callable[[Any], bool], guess: int, limit: int
) -> Result:
    """The fewest steps on a grid after which the solver's answer passes, near a guess."""
    grid = sorted({min(limit, 10 * math.ceil(GRID**k)) for k in range(60)})

    @functools.cache
    def attempt(index: int) -> Result:
        x, seconds = race({"": lambda: run(grid[index])}, 1, compiled=False)[""]
        return Result(grid[index], seconds, passes(x))

    low, high, index, stride = (
        -1,
        len(grid),
        int(np.searchsorted(grid, min(guess, limit))),
        1,
    )
    while high - low > 1:  # Widens the bracket around the guess, then halves it.
        if attempt(index).reached:
            high, index = index, max(index - stride, (low + index + 1) // 2)
        else:
            low, index = index, min(index + stride, (index + high) // 2)
        stride *= 2
    return attempt(min(high, len(grid) - 1))


def _pyproximal(
    solver: Callable[..., Any],
    terms: tuple[Any, Any, Any, float],
    b: np.ndarray,
    passes: Callable[[Any], bool],
    our_steps: int,
) -> Result:
    """It is given the exact norm. The clock stops while its iterates are checked."""
    result, step = Result(0, 0.0, False), terms[3] ** -0.5

    def watch(x: np.ndarray) -> None:
        nonlocal result, start
        steps, seconds = result.steps + 1, result.seconds + time.perf_counter() - start
        result = Result(steps, seconds, steps % 10 == 0 and passes(x.reshape(b.shape)))
        if result.reached or (steps >= 4 * our_steps and seconds > PATIENCE):
            raise StopIteration
        start = time.perf_counter()

    start = time.perf_counter()
    try:
        solver(*terms[:3], b.flatten(), step, step, niter=MAX_STEPS, callback=watch)
    except StopIteration:
        return result
    return result


def _compare(
    problem: saddles.Saddle,
    runs: dict[str, Callable[[int], Any]],
    terms: tuple[Any, Any, Any, float],
    least: float,
    guesses: dict[str, Result],
    limit: int,
) -> dict[str, Result]:
    objective = jax.jit(problem.objective)

    def passes(x: Any) -> bool:
        return bool(objective(np.float32(x)) <= least * (1 + GAP))

    results = {
        name: _search(run, passes, guesses[name].steps if name in guesses else 200, limit)
        for name, run in runs.items()
    }
    quick = {k: r for k, r in results.items() if r.reached and r.seconds < 1.5}
    calls = {k: functools.partial(runs[k], r.steps) for k, r in quick.items()}
    for name, (_, seconds) in race(calls, rounds=5, patience=0.5, compiled=False).items():
        results[name] = quick[name]._replace(seconds=min(seconds, quick[name].seconds))
    ours, b = results["default"].steps, np.asarray(problem.x0)
    results["pyproximal adaptive"] = _pyproximal(AdaptivePrimalDual, terms, b, passes, ours)
    if results["plain"].reached and b.size <= MAX_PIXELS_FOR_SLOWEST:
        results["pyproximal"] = _pyproximal(PrimalDual, terms, b, passes, ours)
    return results


def _kind(name: str, size: int, guesses: dict[Any, Any]) -> tuple[dict[str, Any], float]:
    """The results at each scale, and the default's memory."""
    build, peer, scales = KINDS[name]
    first = build(size, 1.0)
    solvers = {"default": first.compiled(), "plain": first.compiled(method=PLAIN)}
    if name == "denoising":
        curved = first._replace(settings={"strong_convexity_g": 1.0})
        solvers["plain, with curvature"] = curved.compiled(method=PLAIN)
    best = solvers["default"](*first[1:4], {}, REFERENCE_STEPS).x
    least, b, rows = float(first.objective(best)), np.asarray(first.x0), {}

    for scale in scales:
        problem, runs = build(size, scale), {}
        for label, solve in solvers.items():
            known = {"strong_convexity_g": scale} if "curvature" in label else {}
            call = functools.partial(solve, *problem[1:4], known)
            runs[label] = lambda steps, call=call: call(steps).x
        if name == "denoising" and scale == 1:  # It takes no scale.
            runs["scikit-image"] = functools.partial(
                denoise_tv_chambolle, b, saddles.DENOISING_WEIGHT, 0.0
            )
        guess = guesses.get((name, scale)) or guesses.get((name, 1.0), {})
        limit = MAX_STEPS if scale == 1 else MAX_SCALED_STEPS
        found = _compare(problem, runs, peer(b, scale), least, guess, limit)
        label = f"{name}{'' if scale == 1 else f' × {scale:g}'}, {size}²"
        guesses[name, scale] = rows[label] = found
    return rows, saddles.copies_in_memory(solvers["default"])


def _gain(results: dict[str, Result], name: str) -> str | None:
    if name not in results:
        return None
    ratio = results[name].seconds / results["default"].seconds
    return results[name]._replace(seconds=ratio).shown("seconds")


def main(sizes: tuple[int, ...] = (128, 256, 400)) -> None:
    rows, guesses, memory = {}, {}, []
    with jax.enable_x64(False):
        for name in KINDS:
            memory.append([name])
            for size in sizes:
                found, copies = _kind(name, size, guesses)
                rows |= found
                memory[-1].append(copies)

    header = ["problem", *SOLVERS]
    for field in ("steps", "seconds"):
        table = [
            [label, *(row[k].shown(field) if k in row else None for k in SOLVERS)]
            for label, row in rows.items()
        ]
        print_table(
            f"Pictures: {field} to a relative gap of {GAP:g}, float32", header, table
        )
    table = [[label, *(_gain(row, k) for k in SOLVERS[1:])] for label, row in rows.items()]
    print_table("Pictures: time over the default's", ["problem", *SOLVERS[1:]], table)
    title = "Pictures: the default's memory, in copies of (x, y)"
    print_table(title, ["problem", *(f"{size}²" for size in sizes)], memory)
    table = [
        [label, *(row[k].seconds if k in row and row[k].reached else None for k in SOLVERS)]
        for label, row in rows.items()
    ]
    plot_table(
        "pictures", f"seconds to a relative gap of {GAP:g}, if reached", header, table
    )
