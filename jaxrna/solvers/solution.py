"""What a solver returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jaxrna._internal.tree import PyTree


class Status(enum.IntEnum):
    """Why a solver stopped. Compare it with `Solution.status`, also inside `jit`."""

    CONVERGED = 0
    """The returned point passes the success test."""
    MAX_STEPS = 1
    """The steps ran out."""
    STALLED = 2
    """More steps would not help."""
    NON_FINITE = 3
    """The function gave NaN or infinity, and the method could not step around it."""
    STOPPED = 4
    """The callback ended the run."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(solution.status)` work, though an array has no hash."""
        return cls(value.item()) if isinstance(value, Array | np.ndarray) else None


_ADVICE = {
    Status.MAX_STEPS: "Raise max_steps, or go on from x. If the residual is not "
    "falling (see trace=True), there may be no solution, or the steps are too long.",
    Status.STALLED: "Check that a solution exists. Else rounding or noise may hide further "
    "progress: give an rtol or an atol that the function can reach.",
    Status.NON_FINITE: "Check that the function is finite at the start, that traced bounds "
    "and weights are valid, and that the method's steps are not too long.",
}
# What to add when the steps ran out or stalled.
_IF_COARSE = "Try float64 and, if the function has a low matmul precision, 'highest'."
_BY_SOLVER = {
    "minimize": "The objective must be smooth, and bounded below.",
    "fixed_point": "Start nearer, or give bounds. For EM and the like, pass the objective.",
    "root": "Start nearer. For one unknown, give bounds at which the signs differ. For "
    "many, try a preconditioner.",
    "solve_linear": "The operator must be positive definite and within any bounds. If it "
    "is not Hermitian, pass hermitian=False.",
    "primal_dual": "The problem must be feasible and bounded, and both terms convex.",
}


class _Names(tuple[str, ...]):
    """The names of a solution's children. Its mark takes no part in a comparison."""

    solver: str | None = None


class Iterate(NamedTuple):
    """What a callback or a trace function sees: the point that was evaluated last.

    It may be a trial that the method will reject, so its value need not fall each time.

    Attributes:
        x: The point.
        value: The objective there, if there is one.
        residual_norm: The Euclidean norm of the residual there, or NaN if it is not finite.
        aux: The function's second output there, with `has_aux=True`.
        num_steps: The steps so far, which is 0 at the start.
        num_evals: The calls of the function or operator so far.
        dual: The dual point, from `primal_dual`.
    """

    x: PyTree
    value: Array | None
    residual_norm: Array
    aux: Any
    num_steps: Array
    num_evals: Array
    dual: PyTree = None


class Trace(NamedTuple):
    """The course of a solve: entry 0 is the start, and entry k is step k.

    Attributes:
        residual_norm: NaN after the last step.
        value: Likewise, and NaN throughout if there is no objective.
        num_evals: Evaluations so far, padded with the last count.
    """

    residual_norm: Array
    value: Array
    num_evals: Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The result of a solver, as a pytree. Print it to see what to try after a failure.

    Attributes:
        x: The solution or, after a failure, the best finite point seen.
        value: The objective at `x`, from `minimize`.
        dual: The dual point, from `primal_dual`.
        aux: The function's second output at `x`, with `has_aux=True`.
        residual_norm: The Euclidean norm of the residual at `x`.
        num_evals: Every call of the function or operator.
        num_steps: The steps taken.
        status: A `Status`, as an integer array.
        trace: A `Trace`, with `trace=True` or a function.
        recorded: With `trace=function`, its results for the start and each step, stacked
            on axis 0. Rows after the last step hold NaN, or 0 if they are not floats.
    """

    x: PyTree
    value: Array | None = None
    dual: PyTree = None
    aux: Any = None
    residual_norm: Array
    num_evals: Array
    num_steps: Array
    status: Array
    trace: Trace | None = None
    recorded: PyTree = None

    @property
    def success(self) -> Array:
        """Whether `x` passes the success test."""
        return self.status == int(Status.CONVERGED)

    @property
    def x_or_nan(self) -> PyTree:
        """`x` where the solve has succeeded, and else NaN in each floating-point array.

        Return it from a solve inside another's function, so that a failure is passed on.
        """

        def masked(leaf: Any) -> Any:
            is_array = isinstance(leaf, Array | np.ndarray | np.generic)
            if not (is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)):
                return leaf
            success = self.success
            success = success.reshape(success.shape + (1,) * (leaf.ndim - success.ndim))
            if not isinstance(success, Array):  # With jit=False it stays in NumPy.
                return np.where(success, leaf, leaf.dtype.type(np.nan))[()]
            # A sum, unlike a choice, leaves the derivative of a failure as it is.
            return jnp.asarray(leaf) + jnp.where(success, 0, jnp.nan).astype(leaf.dtype)

        return jax.tree.map(masked, self.x)

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_solver"}

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        # Unless it is used, `recorded` is left out, so that older checkpoints still fit.
        names = [field.name for field in dataclasses.fields(self)]
        unused = self.recorded is None and not hasattr(self, "_was_recorded")
        names = _Names(names[:-1] if unused else names)
        names.solver = getattr(self, "_solver", None)
        return [(GetAttrKey(name), getattr(self, name)) for name in names], names

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        children, names = self.tree_flatten_with_keys()
        return [child for _, child in children], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: Any) -> "Solution":
        solution = cls(**dict(zip(names, children, strict=True)))
        if "recorded" in names and solution.recorded is None:
            # A map to None, as in Equinox's filters, must not change the structure.
            object.__setattr__(solution, "_was_recorded", True)
        return marked(solution, getattr(names, "solver", None))

    def __repr__(self) -> str:
        try:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = dict(zip(map(Status, codes), counts, strict=True))
            lines = [
                f"{name}: {_span(getattr(self, name))}"
                for name in ("value", "residual_norm", "num_evals")
                if getattr(self, name) is not None
            ]
        except (TypeError, ValueError):  # The leaves are tracers, shapes or the like.
            return f"Solution({vars(self)})"
        batched = np.ndim(self.status) > 0
        title = ", ".join(f"{n} {s.name}" if batched else s.name for s, n in tally.items())
        with np.printoptions(threshold=6, edgeitems=2, precision=6):
            point = " ".join(str(jax.tree.map(_show, self.x)).replace("'", "").split())
        lines.insert(0, f"x: {point if len(point) <= 72 else point[:69] + '...'}")
        lines += [_ADVICE[status] for status in tally if status in _ADVICE]
        if Status.MAX_STEPS in tally or Status.STALLED in tally:
            lines += self._remedies()
        return "\n  ".join([f"Solution: {title}", *lines])

    def _remedies(self) -> list[str]:
        solver = getattr(self, "_solver", None)
        is_coarse = np.asarray(self.residual_norm).itemsize < 8
        return [_IF_COARSE] * is_coarse + ([_BY_SOLVER[solver]] if solver else [])


def marked(solution: Solution, solver: str | None) -> Solution:
    """The solution, with the name of its solver for the advice. That is never stored."""
    object.__setattr__(solution, "_solver", solver)
    return solution


def _show(leaf: Array) -> str:
    return str(leaf) if np.ndim(leaf) < 2 else f"{leaf.dtype}{list(leaf.shape)}"


def _span(values: Array) -> str:
    if not np.size(values):
        return "none"
    low, high = float(np.min(values)), float(np.max(values))
    return f"{low:.6g}" if np.size(values) == 1 else f"{low:.6g} to {high:.6g}"
