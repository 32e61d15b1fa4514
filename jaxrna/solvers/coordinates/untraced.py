"""A user's function that runs in Python, made to give what a compiled step can take."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrna._internal import buffers, checks, flags, operators, products
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.coordinates.padding import Padding
from jaxrna.solvers.solution import Iterate
from jaxrna.transforms.constraints import Constraints

IF_UNTRACEABLE = (
    "jaxrna traces fun with JAX. For NumPy, SciPy or other plain Python code, pass "
    "jit=False."
)
UNDER_A_TRANSFORMATION = (
    "jit=False runs the loop in Python, so the solver cannot be under jit, vmap or grad. "
    "There, call the function through jax.pure_callback, and drop jit=False. For grad, "
    "also give it a jax.custom_jvp rule."
)


class Function(NamedTuple):
    """A function of the unknowns, and which parts its output has.

    Attributes:
        call: It takes a tree of NumPy arrays, which it may overwrite.
        name: What an error calls the output's `vector`.
        has_value: Whether the output has a value.
        has_aux: Whether it has an aux.
    """

    call: Callable[[PyTree], Output]
    name: str
    has_value: bool
    has_aux: bool


class _AuxNumber(NamedTuple):
    """What the loop holds in place of an aux: the number of the call that gave it."""

    number: Any


class NeedsPythonError(Exception):
    """A step calls Python code, as a line search does, so it cannot be compiled."""


def operator(linear: operators.Operator) -> operators.Linear:
    """A preconditioner as a function, which gets NumPy arrays if JAX cannot trace it.

    The steps then run uncompiled. `jax.pure_callback` would hang on a single core.
    """
    apply = (
        linear.dot
        if hasattr(linear, "tocoo")
        else operators.as_function(linear, "preconditioner")
    )

    def call(v: PyTree) -> PyTree:
        if checks.is_concrete(v):
            return apply(copied(v))
        try:
            return apply(v)
        except Exception as error:  # A true mistake is raised again, on NumPy arrays.
            raise NeedsPythonError from error

    return call


def precision_of(x0: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Switches on float64 if NumPy would work in it from this start."""

    def is_double(leaf: Any) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic | int | float | complex):
            return False
        return np.result_type(leaf, 1.0) in (np.float64, np.complex128)

    wanted = any(map(is_double, jax.tree.leaves(x0)))
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def _on_the_host() -> flags.Flags:
    """The points are NumPy arrays, which a step on an accelerator would copy both ways."""
    try:
        return ((jax.default_device, jax.local_devices(backend="cpu")[0]),)
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return ()


def aux_numbers(carry: PyTree) -> list[Any]:
    """The numbers of the auxes to which the loop still refers."""
    nodes = jax.tree.leaves(carry, is_leaf=lambda node: isinstance(node, _AuxNumber))
    return [node.number for node in nodes if isinstance(node, _AuxNumber)]


def copied(tree: PyTree) -> PyTree:
    """NumPy arrays that share no memory with these."""
    return jax.tree.map(np.array, tree)


class Untraced:
    """Calls the function at the loop's points, and gives outputs of one fixed type.

    An aux stays in Python, where it may change its type. The loop gets a number for it.

    Args:
        function: The user's function.
        x0: The start.
        constraints: The bounds and the penalty, if any.
        may_pad: See `Padding`.

    Attributes:
        data: The start and the constraints, for the loop.
        first: The output at the start, for the loop.
        loop_flags: The flags under which the loop is to run. Each call undoes them.
    """

    def __init__(
        self,
        function: Function,
        x0: PyTree,
        constraints: Constraints | None,
        may_pad: bool,
    ) -> None:
        if not checks.is_concrete(lax.add(0, 0), x0, constraints):
            raise TypeError(UNDER_A_TRANSFORMATION)
        precise = flags.under(products.full_precision(), function.call)
        self._function = function = function._replace(call=precise)
        self._box = None if constraints is None else copied(constraints.box)
        self._x0 = self._clipped(copied(x0))
        self._auxes: dict[int, Any] = {}
        self._num_calls = 0

        output = self._call(copied(self._x0))
        images = self._fitted(output.vector)
        dtypes = list(map(_working_dtype, jax.tree.leaves(self._x0), images))
        real = np.finfo(np.result_type(np.float32, *dtypes)).dtype
        value = np.asarray(output.value)
        is_coarser = (
            jnp.issubdtype(value.dtype, jnp.floating) and value.itemsize < real.itemsize
        )
        self._value_dtype = value.dtype if is_coarser else real
        needs_x64 = real.itemsize > 4

        self.padding = padding = Padding(self._x0, dtypes, may_pad)
        self.data: tuple[Any, ...] = (
            padding.pad(self._x0),
            constraints and padding.pad_constraints(constraints),
        )
        self.first = self._for_the_loop(output)
        self._is_first_unused = True

        self.loop_flags = flags.ALLOW_NON_FINITE + ((jax.enable_x64, True),) * needs_x64
        self.loop_flags += _on_the_host()
        call = flags.under(flags.undoing(self.loop_flags), function.call)
        self._function = function._replace(call=call)

    def __call__(self, x: PyTree) -> Output:
        if self._is_first_unused:  # A run begins at the start, whose output is known.
            self._is_first_unused = False
            return self.first
        return self._for_the_loop(self._call(self.point(x)))

    def point(self, x: PyTree) -> PyTree:
        """One of the loop's points, as the user sees it."""
        return self._clipped(self.padding.unpad(x))

    def aux(self, held: _AuxNumber | None) -> Any:
        """A copy of the aux that the loop refers to."""
        return None if held is None else copied(self._auxes[int(held.number)])

    def shown(self, now: Iterate) -> Iterate:
        """One of the loop's iterates, as the user sees it."""
        numbers = copied(now._replace(x=None, aux=None))
        return numbers._replace(x=self.point(now.x), aux=self.aux(now.aux))

    def keep_only(self, numbers: Iterable[int]) -> None:
        """Forgets every aux but these and the last."""
        kept = *numbers, self._num_calls
        self._auxes = {key: aux for key, aux in self._auxes.items() if key in kept}

    def _clipped(self, x: PyTree) -> PyTree:
        """In the loop's precision, a bound may have been rounded outwards."""
        if self._box is None:
            return x
        return jax.tree.map(lambda x, *ends: x.clip(*ends, out=x), x, *self._box)

    def _call(self, x: PyTree) -> Output:
        self._num_calls += 1
        try:
            output = self._function.call(x)
        except jax.errors.JAXTypeError as error:
            if buffers.is_transformed():
                raise TypeError(UNDER_A_TRANSFORMATION) from error
            raise
        if self._num_calls == 1 and not checks.is_concrete(output):
            raise TypeError(UNDER_A_TRANSFORMATION)
        return output

    def _for_the_loop(self, output: Output) -> Output:
        return Output(
            self.padding.pad_leaves(self._fitted(output.vector)),
            self._value(output.value) if self._function.has_value else None,
            self._numbered(output.aux) if self._function.has_aux else None,
        )

    def _value(self, value: Any) -> np.ndarray:
        array = np.asarray(None if isinstance(value, tuple) else value)
        if array.size != 1 or array.dtype.kind in "cOSU":
            checks.real_scalar(value)  # It raises.
        if array.dtype != self._value_dtype:
            with np.errstate(over="ignore"):
                array = array.astype(self._value_dtype)
        return array.reshape(()).copy()

    def _numbered(self, aux: Any) -> _AuxNumber:
        self._auxes[self._num_calls] = aux = copied(aux)  # It may reuse its buffers.
        for leaf in jax.tree.leaves(aux):
            _require_numbers(leaf)
        return _AuxNumber(np.array(self._num_calls, "int32"))

    def _fitted(self, image: PyTree) -> list[Any]:
        return fitted(self._function.name, image, self._x0)


def fitted(name: str, output: PyTree, x0: PyTree) -> list[Any]:
    """An array for each leaf of the start."""
    leaves, structure = jax.tree.flatten(x0)
    try:
        return list(map(_fit, leaves, structure.flatten_up_to(output)))
    except ValueError:
        checks.cast_like(name, output, "x0", x0)  # This says what is wrong.
        raise


def _fit(like: np.ndarray, part: Any) -> Any:
    """As in SciPy, a list will do for an array, and a number for an array of one."""
    if type(part) is np.ndarray and part.shape == like.shape and part.dtype == like.dtype:
        return part
    part = part if isinstance(part, jax.Array) else np.asarray(part)
    _require_numbers(part)
    part = part.reshape(like.shape) if part.size == like.size == 1 else part
    if part.shape != like.shape or (part.dtype.kind == "c" and like.dtype.kind != "c"):
        raise ValueError
    return part


def _require_numbers(leaf: Any) -> None:
    if leaf.dtype.kind in "OSU":
        raise TypeError(f"fun must return only numbers and arrays, got {leaf.item(0)!r}.")


def _working_dtype(leaf: np.ndarray, image: Any) -> np.dtype:
    """That of the start, unless the function is in JAX, and has rounded it to float32."""
    is_jax = isinstance(image, jax.Array)
    return jax.dtypes.canonicalize_dtype(leaf.dtype) if is_jax else leaf.dtype
