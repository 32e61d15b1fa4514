"""The ways in which `minimize` gets a gradient, all as an `Output`."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.coordinates.unknowns import Unknowns

Jac = bool | Literal["forward"] | Callable[..., PyTree] | None
Objective = Callable[[PyTree], tuple[Array, Any]]

_IF_NOT_DIFFERENTIABLE = (
    "JAX cannot differentiate fun. Pass its gradient as jac=function, or pass jac=True "
    "and return (value, gradient)."
)


def automatic_mode(jac: Jac) -> Callable[[Objective, PyTree], Output] | None:
    """The differentiation that `jac` asks for, or None if the user gives the gradient."""
    if jac is None or jac is False:
        return _reverse
    if jac is True or callable(jac):
        return None
    if isinstance(jac, str) and jac == "forward":
        return _forward
    raise ValueError(
        f"jac must be None, 'forward', True or a function, got {jac!r}. For finite "
        "differences, call scipy.optimize.minimize with method=jaxrna.scipy_method."
    )


def _reverse(objective: Objective, x: PyTree) -> Output:
    (value, aux), gradient = jax.value_and_grad(objective, has_aux=True)(x)
    return Output(gradient, value, aux)


def _forward(objective: Objective, x: PyTree) -> Output:
    def join(real: Array, imag: Array | None) -> Array:
        return real if imag is None else lax.complex(real, imag)

    def of_parts(real: PyTree, imag: PyTree) -> tuple[Array, tuple[Array, Any]]:
        value, aux = objective(jax.tree.map(join, real, imag))
        return value, (value, aux)

    imag = jax.tree.map(lambda z: z.imag if jnp.iscomplexobj(z) else None, x)
    (by_real, by_imag), result = jax.jacfwd(of_parts, (0, 1), has_aux=True)(
        jax.tree.map(jnp.real, x), imag
    )
    # As `jax.grad` does, it gives the conjugate of the direction of steepest ascent.
    by_imag = jax.tree.map(jnp.negative, by_imag)
    return Output(jax.tree.map(join, by_real, by_imag), *result)


def objective(
    fun: Callable[..., Any], has_aux: bool, unknowns: Unknowns, x: PyTree, *args: Any
) -> tuple[Array, Any]:
    """The user's value and aux at these unknowns."""
    value, aux = checks.split_aux(fun(unknowns.merge(x), *args), has_aux)
    return checks.real_scalar(value), aux


def given(
    fun: Callable[..., Any],
    jac: Jac,
    has_aux: bool,
    unknowns: Unknowns,
    fresh: Callable[[PyTree], PyTree],
    x: PyTree,
    *args: Any,
) -> Output:
    """The user's own value and gradient. Each call of theirs gets `fresh(x)`."""
    output = fun(unknowns.merge(fresh(x)), *args)
    if callable(jac):
        output = fresh(output), jac(unknowns.merge(fresh(x)), *args)
    elif not isinstance(output, tuple | list) or len(output) != 2:
        first = "(value, aux)" if has_aux else "value"
        raise TypeError(
            f"With jac=True, fun must return a pair ({first}, gradient), got "
            f"{jax.tree.map(jnp.shape, output)}."
        )
    return Output(
        unknowns.select_gradient(output[1]), *checks.split_aux(output[0], has_aux)
    )


def in_python(
    fun: Callable[..., Any], jac: Jac, has_aux: bool, unknowns: Unknowns, args: Any
) -> untraced.Function:
    """The value and gradient for `jit=False`, where a value may have the shape (1,)."""
    mode, fun = automatic_mode(jac), unknowns.taking_an_array(fun)
    jac = unknowns.taking_an_array(jac) if callable(jac) else jac

    def squeezed(x: PyTree) -> tuple[Array, Any]:
        value, aux = checks.split_aux(fun(unknowns.merge(x), *args), has_aux)
        is_one = getattr(value, "size", None) == 1
        return checks.real_scalar(value.reshape(()) if is_one else value), aux

    def call(x: PyTree) -> Output:
        if mode is None:
            return given(fun, jac, has_aux, unknowns, untraced.copied, x, *args)
        with unknowns.explaining_errors(_IF_NOT_DIFFERENTIABLE):
            return mode(squeezed, x)

    return untraced.Function(call, "The gradient", has_value=True, has_aux=has_aux)


def value_function(function: Function) -> Callable[[PyTree], Array]:
    """The value alone, for a line search. Its derivative is the function's own gradient."""

    @jax.custom_jvp
    def value(x: PyTree) -> Array:
        return function(x).value

    @value.defjvp
    def value_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
        gradient, value, _ = function(*primals)
        slope = tree.inner(optax.tree.conj(gradient), *tangents)
        return value, slope.astype(value.dtype)

    return lambda x: value(x)  # optax reads the signature.
