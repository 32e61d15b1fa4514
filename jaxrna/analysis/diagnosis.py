"""Asks of a user's own iteration whether extrapolation will work."""

import bisect
import dataclasses
import functools
import math
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.analysis import eigenvalues
from jaxrna.solvers.fixed_point import fixed_point
from jaxrna.solvers.solution import Solution
from jaxrna.spectral import lanczos

_POWER_STEPS = 2000  # For three digits of the spectral radius.
_LANCZOS_STEPS = 60  # Likewise for the abscissa.
_SCANNED_STRIDES = 16  # Each is tried. Longer ones are costly, and are found by bisection.
_TRIAL_STEPS = 3000  # The most that each of the two trial runs takes.
_TRIAL_RTOL = 1e-4  # Which float32 can reach.
_MIN_USEFUL_SPEEDUP = 2  # Below this, the cost of the history may outweigh the gain.


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """Estimates about the Jacobian J of an iteration. Print it for advice.

    Attributes:
        spectral_radius: The factor by which plain iteration shrinks the error in the end,
            to about 1e-3.
        numerical_abscissa: The largest real part in the numerical range of J, from below.
        stride: The least power of J with an abscissa below 1, or None if none was found.
        speedup: The evaluations of plain iteration over those of `fixed_point`, in a trial
            on the linearised map. It is infinite if only `fixed_point` makes progress, and
            None if neither converges.
        ellipse: `lower`, `upper` and `imaginary` of an ellipse fitted to the eigenvalues
            of I - J, for `chebyshev(**ellipse)`. It is None unless that converged in a
            trial on the linearised map.
    """

    spectral_radius: float
    numerical_abscissa: float
    stride: int | None
    speedup: float | None = None
    ellipse: dict[str, float] | None = dataclasses.field(default=None, hash=False)

    def __repr__(self) -> str:
        figures = (
            "Estimates, from the Jacobian at this point only:\n"
            f"  spectral radius     {self.spectral_radius:.4g}\n"
            f"  numerical abscissa  {self.numerical_abscissa:.4g}\n"
            f"  stride              {self.stride or 'none found'}\n"
        )
        if self.speedup is not None:
            figures += f"  speedup in a trial  {self.speedup:.2g}\n"
        if self.ellipse is not None:
            settings = ", ".join(f"{k}={v:.4g}" for k, v in self.ellipse.items())
            figures += f"  ellipse             chebyshev({settings})\n"
        return figures + textwrap.fill(f"{self._plain()} {self._advice()}", 80)

    def _plain(self) -> str:
        if not math.isfinite(self.numerical_abscissa):
            return "The Jacobian is not finite here; try another point."
        if self.spectral_radius >= 1:
            return "Plain iteration does not converge near this point."
        steps = math.ceil(-1 / math.log10(max(self.spectral_radius, 0.1)))
        return f"Plain iteration gains a digit in about {steps} step{'s' * (steps > 1)}."

    def _advice(self) -> str:
        if (
            self.stride == 1
            and self.speedup is not None
            and self.speedup < _MIN_USEFUL_SPEEDUP
        ):
            return (
                "Little is to be gained by extrapolation: in a trial it did not halve "
                "the steps. That happens when plain iteration is fast already, or when the "
                "eigenvalues lie all around a circle."
            )
        if self.stride == 1:
            return (
                "The point 1 lies outside the numerical range, so expect extrapolation "
                "to help: try fixed_point as it is."
            )
        if self.stride is None:
            return (
                "No stride tried puts the point 1 outside the numerical range, so nothing "
                "is guaranteed. Try fixed_point anyway, or damp the step with "
                "anderson(mixing=0.5)."
            )
        return (
            "The point 1 lies inside the numerical range, so extrapolating single steps "
            "may stagnate. Try fixed_point anyway; if it does, rescale the variables, or "
            f"take {self.stride} steps as one. The guarantee is for that longer map, so "
            "give fixed_point a function that repeats the step, or pass "
            f"stride={self.stride} to record."
        )


def diagnose(
    step: Callable[..., PyTree],
    x: PyTree,
    *,
    args: tuple[Any, ...] = (),
    max_stride: int = 1024,
) -> Diagnosis:
    """Estimates whether extrapolation will speed up `x ← step(x, *args)` near `x`.

    It needs only products with the Jacobian: up to 15,000, and about 1,000 more for each
    unit of a long stride. It stores no matrix, and cannot be traced.

    Args:
        step: The iteration.
        x: A point, best near the solution.
        args: More arguments for `step`.
        max_stride: The longest stride to try. Beyond 16 it bisects, so it may miss one
            that works by luck.

    Examples:
        >>> found = jaxrna.analysis.diagnose(jnp.cos, 0.739)
        >>> print(f"{found.spectral_radius:.2f}", found.stride)
        0.67 1
    """
    args, longest = checks.argument_tuple(args), checks.count("max_stride", max_stride)
    radius = float(_spectral_radius(x, args, step=step))

    def traced_once(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
        def held(*settings: Any) -> Any:
            return staging.hold((x, args, *settings), trace_numbers=True)

        call = staging.prepared(function, held(*example), step=step)
        return lambda *settings: call(held(*settings))

    of_power = traced_once(_abscissa, 1)
    abscissa = functools.cache(lambda power: float(of_power(power)))

    def works(power: int) -> bool:
        return abscissa(power) < 1

    stride = next(filter(works, range(1, min(_SCANNED_STRIDES, longest) + 1)), None)
    low = _SCANNED_STRIDES
    while stride is None and radius < 1 and low < longest:
        high = min(2 * low, longest)
        if works(high):
            stride = bisect.bisect_left(range(high), True, low + 1, key=works)
        low = high
    ellipse = eigenvalues.find_ellipse(traced_once(_probe, eigenvalues.PLAIN, 0))
    return Diagnosis(radius, abscissa(1), stride, _speedup(step, x, args, radius), ellipse)


def _speedup(
    step: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...], radius: float
) -> float | None:
    """Compares the evaluations that each method takes for the same fall in the residual."""
    plain, accelerated = _trial_runs(x, args, step=step)
    if not accelerated.residual_norm < 1 / 2:
        if plain.residual_norm < 1 / 2:
            return 0.0
        return 1.0 if radius < 1 else None
    goal = max(float(accelerated.residual_norm), _TRIAL_RTOL)
    reached, evaluations = float(plain.residual_norm), float(plain.num_evals)
    if reached <= goal:  # Then only a share of its run was needed.
        evaluations *= math.log(goal) / math.log(max(reached, _TRIAL_RTOL))
    elif 0 < radius < 1:  # It would go on at its final rate.
        evaluations += math.log(goal / reached) / math.log(radius)
    else:
        return math.inf
    return evaluations / int(accelerated.num_evals)


def _jacobian(step: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...]) -> Linear:
    def checked(v: PyTree) -> PyTree:
        return checks.cast_like("step's output", step(v, *args), "x", v)

    return jax.linearize(checked, tree.as_inexact(x))[1]


@staging.compiled
def _spectral_radius(
    x: PyTree, args: tuple[Any, ...], *, step: Callable[..., PyTree]
) -> Array:
    """The mean growth in a power iteration, which needs no dominant eigenvector."""
    jacobian = _jacobian(step, x, args)

    def grow(v: PyTree, _: None) -> tuple[PyTree, Array]:
        v = jacobian(v)
        size = tree.norm(v)
        return tree.combine((tree.reciprocal_or_one(size), v)), jnp.log(size)

    logs = lax.scan(grow, lanczos.random_like(x), length=_POWER_STEPS)[1]
    # A taper averages away the beating of complex eigenvalues.
    taper = jnp.hanning(_POWER_STEPS // 2 + 2)[1:-1].astype(logs.dtype)
    return jnp.exp(jnp.average(logs[_POWER_STEPS // 2 :], weights=taper + 1e-9))


def _probe(
    x: PyTree,
    args: tuple[Any, ...],
    ellipse: dict[str, Any],
    num_steps: Array,
    *,
    step: Callable[..., PyTree],
) -> eigenvalues.Probe:
    return eigenvalues.probe(_jacobian(step, x, args), x, ellipse, num_steps)


@staging.compiled
def _trial_runs(
    x: PyTree, args: tuple[Any, ...], *, step: Callable[..., PyTree]
) -> list[Solution]:
    """Solves v = Jv + b from a residual of norm 1, without and with extrapolation."""
    jacobian, noise = _jacobian(step, x, args), lanczos.random_like(x)
    b = tree.combine((tree.reciprocal_or_one(tree.norm(noise)), noise))
    return [
        fixed_point(
            lambda v: optax.tree.add(jacobian(v), b),
            tree.zeros(b),
            method=method,
            rtol=_TRIAL_RTOL,
            max_steps=_TRIAL_STEPS,
        )
        for method in (optax.sgd(1.0), None)
    ]


def _abscissa(
    x: PyTree, args: tuple[Any, ...], power: Array, *, step: Callable[..., PyTree]
) -> Array:
    forward, start = _jacobian(step, x, args), lanczos.random_like(x)
    backward = operators.adjoint(forward, start)

    def hermitian_part(v: PyTree) -> PyTree:
        a, b = lax.fori_loop(0, power, lambda _, p: (forward(p[0]), backward(p[1])), (v, v))
        return tree.combine((0.5, a), (0.5, b))

    return lanczos.lanczos(hermitian_part, start, _LANCZOS_STEPS).highest
