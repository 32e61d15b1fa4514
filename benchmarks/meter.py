"""Counting a solver's evaluations from outside, so that one rule stops every solver."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.problems.objectives import Problem

CAP = 4000
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]


def compiled(p: Problem, evaluate: Callable[..., Any] | None = None) -> Function:
    """`evaluate(x, *args)`, by default the value and gradient, on flat NumPy vectors."""
    unravel, args = ravel_pytree(p.x0)[1], p.on_device().args

    @jax.jit
    def flat(x: Array, args: Any) -> Array:
        value, vector = (evaluate or jax.value_and_grad(p.fun))(unravel(x), *args)
        return ravel_pytree((value, vector))[0]

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.array(flat(x, args))
        return both[0], both[1:]

    return function


def residual_norm(p: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    """The norm of the shortest subgradient: without constraints, of the gradient."""
    if p.l1 is not None:
        shrunk = np.sign(gradient) * np.maximum(abs(gradient) - p.l1, 0)
        gradient = np.where(x == 0, shrunk, gradient + p.l1 * np.sign(x))
    if p.bounds is not None:
        held = np.where(gradient > 0, x <= p.bounds[0], x >= p.bounds[1])
        gradient = np.where(held & np.isfinite(gradient), 0, gradient)
    return float(np.linalg.norm(gradient))


def residual_test(p: Problem, tolerance: float, first_value: float) -> Callable[..., bool]:
    """Whether a point is solved, for a `Meter`. A flat spot above the start is not."""

    def passes(x: np.ndarray, value: float, vector: np.ndarray) -> bool:
        return residual_norm(p, x, vector) <= tolerance and -np.inf < value <= first_value

    return passes


class _FinishedError(Exception):
    """Ends a solve from inside the function."""


class Meter:
    """A function that counts its calls up to the first that `passes(x, value, vector)`."""

    def __init__(
        self, function: Function, passes: Callable[..., bool], cap: int = CAP
    ) -> None:
        self._function, self._passes, self._cap = function, passes, cap
        self.num_evals, self.success, self.x = 0, False, None

    @property
    def finished(self) -> bool:
        return self.success or self.num_evals >= self._cap

    def record(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """One evaluation, for a solver that cannot be interrupted."""
        value, vector = self._function(x)
        if not self.finished:
            self.num_evals += 1
            self.success, self.x = bool(self._passes(x, value, vector)), x
        return value, vector

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.record(x)
        if self.finished:
            raise _FinishedError
        return found

    def run(self, solve: Callable[["Meter"], Any]) -> "Meter":
        """Calls `solve(self)`, and stops it at the first point that passes."""
        with contextlib.suppress(_FinishedError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solve(self)
        return self
