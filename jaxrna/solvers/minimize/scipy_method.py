"""`scipy_method`: `minimize(jit=False)`, by SciPy's protocol for a custom method."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy  # Its submodules load on first use.

from jaxrna._internal import checks
from jaxrna.solvers.minimize import differences
from jaxrna.solvers.minimize.interface import minimize
from jaxrna.solvers.solution import Solution, Status

# In a narrow valley the differences are level long before the minimum, but the value still
# falls. So a run has settled only after this many steps without a lower value.
_STEPS_TO_CONFIRM = 10

_OUTCOMES = {  # The codes are those of SciPy's BFGS.
    Status.CONVERGED: (0, "Optimization terminated successfully."),
    Status.MAX_STEPS: (1, "The steps ran out. Raise maxiter, or go on from x."),
    Status.STALLED: (2, "More steps would not help. Check jac, or loosen tol."),
    Status.NON_FINITE: (3, "The function or its gradient gave NaN or infinity."),
    Status.STOPPED: (99, "The callback raised StopIteration."),
}
_TOO_COARSE = 2, "Finite differences cannot find this minimum. Pass jac, or rescale x."


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **unknown: Any,
) -> "scipy.optimize.OptimizeResult":
    """`minimize` as a method for `scipy.optimize.minimize`.

    SciPy passes the arguments. `maxiter` and `disp` go in its `options`.

    Args:
        fun: `fun(x, *args)` returns a real number.
        x0: The start, a vector.
        args: More arguments for `fun` and `jac`.
        jac: The gradient. Without it, central differences take two calls of `fun` for each
            unknown, and the run also succeeds once they can resolve no more.
        bounds: A `scipy.optimize.Bounds`, or a pair `(min, max)` for each unknown. `fun` is
            never called outside them.
        constraints: Must be empty.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each step
            with the lowest point so far. It may raise `StopIteration`.
        tol: If given, it stops when the Euclidean norm of the projected gradient is at most
            this. By default it stops when the answer is right, as `minimize` does.
        maxiter: The most steps to take, 10,000 by default. Each takes one gradient.
        disp: Whether to print the outcome.
        **unknown: Anything else, such as `hess`, is ignored with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`,
        `nfev` and `njev`. The status is 0 for success, 1 if the steps ran out, 2 for a
        stall, 3 for NaN or infinity, and 99 if the callback stopped it.

    Examples:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> found = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaxrna.scipy_method)
        >>> print(found.success, found.x.round(4))
        True [1. 1.]
    """
    if constraints:
        raise ValueError(
            "jaxrna.scipy_method takes bounds, but no constraints. For those, use "
            "method='SLSQP' or 'trust-constr'."
        )
    if ignored := [name for name, value in unknown.items() if value is not None]:
        message = f"jaxrna.scipy_method ignores {', '.join(ignored)}."
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    limits = {k: v for k, v in (("tol", tol), ("maxiter", maxiter)) if v is not None}
    checks.require_numbers(**limits)
    checks.require_nonnegative(**limits)
    x0 = _native(np.atleast_1d(x0))
    box = _sides(bounds, x0.size)
    run = _SciPyRun(
        lambda x: fun(x, *args), jac and (lambda x: jac(x, *args)), box, callback
    )
    solution = minimize(
        run.evaluate,
        x0,
        jac=True,
        has_aux=True,
        bounds=None if bounds is None else box,
        rtol=None if tol is None else 0.0,
        atol=0.0 if tol is None else tol,
        max_steps=10_000 if maxiter is None else maxiter,
        callback=run.after_step,
        jit=False,
    )
    found, status = run.outcome(solution)
    code, message = _OUTCOMES[status]
    is_estimated = code == 0 and jac is None
    if is_estimated and not run.differences.can_resolve(found.x, found.value, found.aux[0]):
        code, message = _TOO_COARSE
    result = run.result(found)
    result.update(success=code == 0, status=code, message=message)
    if disp:
        print(f"{message}\nValue {result.fun:g}, {result.nit} steps, {result.nfev} calls.")
    return result


class _SciPyRun:
    """Calls the user's functions, and keeps the counts and the lowest point."""

    def __init__(
        self,
        fun: Callable[[np.ndarray], Any],
        jac: Callable[[np.ndarray], Any] | None,
        box: tuple[np.ndarray, np.ndarray],
        callback: Callable[..., Any] | None,
    ) -> None:
        self._fun, self._jac, self._callback = fun, jac, _taking_results(callback)
        self._nit = self._nfev = self._njev = 0
        self.differences = differences.Differences(self._value, *box)
        self._lowest: Any = None
        self._has_settled = False

    def outcome(self, solution: Solution) -> tuple[Any, Status]:
        """The point to return, and why."""
        if self._has_settled:
            return self._lowest, Status.CONVERGED
        return solution, Status(solution.status)

    def _is_at_the_bottom(self, last: Any) -> bool:
        """Whether the lowest point is level, or lower than the last only by rounding."""
        lowest = self._lowest
        return lowest.aux[1] or differences.are_close(lowest.x, last.x, last.value)

    def _value(self, x: np.ndarray) -> Any:
        self._nfev += 1
        value = np.array(self._fun(x.copy()))
        if value.size != 1:
            raise ValueError(f"fun must return one number, got shape {value.shape}.")
        return _native(value.ravel())[0]

    def evaluate(self, x: np.ndarray) -> Any:
        """The value and gradient. The aux is the gradient, and whether it is level."""
        value = self._value(x)
        self._njev += 1
        if self._jac is None:
            gradient, is_level = self.differences.gradient(x, value)
        else:
            gradient, is_level = self._jac(x), False
            # A JAX array stays one, since it tells of the precision that `fun` works in.
            if not isinstance(gradient, jax.Array):
                gradient = _native(np.ravel(gradient))
        return (value, (gradient, is_level)), gradient

    def after_step(self, now: Any) -> bool:
        """Calls the user's callback, and says if the differences can resolve no more."""
        if now.num_steps == 0:
            self._lowest = now
            return False
        self._nit += 1
        if now.value < self._lowest.value and np.isfinite(now.residual_norm):
            self._lowest = now
        if self._callback is not None:
            self._callback(self.result(self._lowest))
        waited = now.num_steps - self._lowest.num_steps
        is_at_rest = now.aux[1] and waited >= _STEPS_TO_CONFIRM
        self._has_settled = is_at_rest and self._is_at_the_bottom(now)
        return self._has_settled

    def result(self, point: Any) -> Any:
        """An `Iterate` or a `Solution` in SciPy's terms."""
        return scipy.optimize.OptimizeResult(
            x=np.array(point.x),
            fun=float(point.value),
            jac=np.array(point.aux[0]),
            nit=self._nit,
            nfev=self._nfev,
            njev=self._njev,
        )


def _native(array: np.ndarray) -> np.ndarray:
    """Floats that JAX can take, from objects, long doubles or another byte order."""
    if array.dtype.kind == "O":  # Unlike a cast, `float` does not turn None into NaN.
        return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind in "biu" or array.dtype.type is np.longdouble:
        return array.astype(float)
    return array.astype(array.dtype.type, copy=False)


def _taking_results(callback: Callable[..., Any] | None) -> Callable[[Any], Any] | None:
    """Either form of callback. SciPy tells them apart by the parameter's name."""
    if callback is None:
        return None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


def _sides(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds. Here a sequence always holds a pair for each unknown."""
    if isinstance(bounds, scipy.optimize.Bounds):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [(None, None)] if bounds is None else list(bounds)
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError(f"bounds must hold a pair for each unknown, got {bounds}.")
        sides = (
            [-np.inf if low is None else np.squeeze(low) for low, _ in pairs],
            [np.inf if high is None else np.squeeze(high) for _, high in pairs],
        )
    if np.size(sides[0]) not in (1, size):
        raise ValueError(f"x0 has {size} unknowns, but bounds has {np.size(sides[0])}.")
    lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    return lower, upper
