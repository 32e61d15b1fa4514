"""Batches of equations in one unknown, beside optimistix and SciPy."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from scipy.optimize import elementwise

import jaxrna
from benchmarks.problems.scalars import BATCHES, Batch
from benchmarks.reliability import LIMITS
from benchmarks.report import print_table, race

SIZE = 50_000
_RTOL = {32: 1e-5, 64: 1e-8}  # What `root` aims at by default.


def _ours(p: Batch, has_bracket: bool, x0: Array, args: Any) -> Array:
    bounds = p.bracket if has_bracket else None
    return jaxrna.root(p.fun, x0, args=args, bounds=bounds).x_or_nan


def _by_optimistix(p: Batch, solver: Any, has_bracket: bool, x0: Array, args: Any) -> Array:
    """Its own verdict is ignored, so that a right answer always counts."""
    options = dict(zip(("lower", "upper"), p.bracket, strict=True))
    settings: dict[str, Any] = {"options": options if has_bracket else None, "throw": False}
    return optimistix.root_find(
        lambda x, a: p.fun(x, *a), solver, x0, args, **settings
    ).value


def _by_scipy(p: Batch, rtol: float, args: Any) -> np.ndarray:
    """The function is compiled for each length that SciPy asks for, rounded up."""
    compiled, dtype = jax.jit(p.fun), args[0].dtype

    def function(*arrays: np.ndarray) -> np.ndarray:
        size = len(arrays[0])
        padded = (np.pad(a, (0, -size % 4096)) for a in arrays)
        return np.asarray(compiled(*padded))[:size]

    bracket = np.array(p.bracket, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return elementwise.find_root(
            function, bracket, args=args, tolerances={"xrtol": rtol}
        ).x


def _row(build: Callable[..., Batch], bits: int) -> list[str]:
    p, rtol = build(np.random.default_rng(0), SIZE), _RTOL[bits]
    right = _by_scipy(p, 1e-14, p.args)
    with jax.enable_x64(bits == 64):
        x0, args = jax.tree.map(jnp.asarray, (p.x0, p.args))
        # optimistix holds both x and F to its atol, so that follows the size of F.
        atol = rtol * max(1.0, float(np.median(abs(p.fun(x0, *args)))))
        solves = [
            functools.partial(_ours, p, False),
            functools.partial(_ours, p, True),
            functools.partial(_by_optimistix, p, optimistix.Newton(rtol, atol), False),
            functools.partial(_by_optimistix, p, optimistix.Newton(rtol, atol), True),
            functools.partial(_by_optimistix, p, optimistix.Bisection(rtol, atol), True),
        ]
        calls = [functools.partial(jax.jit(jax.vmap(solve)), x0, args) for solve in solves]
        calls.append(functools.partial(_by_scipy, p, rtol, jax.tree.map(np.asarray, args)))
        runs = race(dict(enumerate(calls)), rounds=10).values()

    def share(x: Array) -> float:
        allowed = LIMITS[bits] * np.maximum(abs(right), 1e-3)
        return float(np.mean(abs(np.asarray(x) - right) <= allowed))

    return [f"{1e3 * seconds:.3g}, {share(x):.2%}" for x, seconds in runs]


def main() -> None:
    """optimistix's Newton clips its steps to the bounds. The last two need them."""
    rows = [
        [name, bits, *_row(build, bits)]
        for bits in (64, 32)
        for name, build in BATCHES.items()
    ]
    header = [
        "equations",
        "bits",
        "root",
        "root, bounds",
        "Newton",
        "Newton, bounds",
        "bisection",
        "SciPy",
    ]
    print_table(
        f"{SIZE:,} equations: milliseconds, and the share that is right", header, rows
    )
