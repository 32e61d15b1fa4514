"""The loop for `jit=False`: the user's function runs in Python, between compiled steps."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrna._internal import checks, staging
from jaxrna._internal.packing import Packed, unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, running
from jaxrna.solvers.loop.driver import Loop
from jaxrna.solvers.loop.reporting import Options
from jaxrna.solvers.loop.running import Builder
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Iterate, Solution

_Pass = tuple[Any, Any, Iterate | None]  # See `running.in_python`.
_Steps = tuple[_Pass, Callable[[Any], _Pass], Callable[[Any], Loop]]
"""The first pass, how to make the next one, and how to read the loop from a carry."""


class _CalledByMethodError(Exception):
    """The method calls the function itself, as a line search does."""


def precision_of(x0: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Switches on float64 if NumPy would work in it from this start."""

    def is_double(leaf: Any) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic | int | float | complex):
            return False
        return np.result_type(leaf, 1.0) in (np.float64, np.complex128)

    wanted = any(map(is_double, jax.tree.leaves(x0)))
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def copied(tree: PyTree) -> PyTree:
    """NumPy arrays that share no memory with these."""
    return jax.tree.map(np.array, tree)


def solve(
    build: Builder,
    function: Callable[[PyTree], PyTree],
    data: tuple[Any, ...],
    limits: Limits,
    options: Options,
) -> Solution:
    """As `running.solve`, for an untraced function. `data` begins with the start."""
    if not checks.is_concrete(jax.lax.add(0, 0), build, data, limits):
        raise TypeError(
            "jit=False runs the loop in Python, so the solver cannot be under jit, vmap or "
            "grad. There, call the function through jax.pure_callback, and drop jit=False."
        )
    function = functools.partial(_numbers_from, function)
    callback, options = options.callback, options._replace(callback=None)
    setup = build, function, data, limits, options, function(data[0])
    try:
        first, advance, read = _compiled_steps(*setup, shows=callback is not None)
    except (_CalledByMethodError, jax.errors.JAXTypeError):
        # What calls the function, or runs NumPy on an iterate, cannot be compiled.
        first, advance, read = _plain_steps(*setup)
    on_copy = None if callback is None else lambda now: callback(copied(now))
    carry, status = running.in_python(first, advance, on_copy)
    solution = driver.finish(build(function, data), read(carry), status)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], solution)  # Scalars as scalars.


def _numbers_from(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """Calls the function. Its output is copied, since it may reuse its buffers."""
    with jax.disable_jit(False):
        output = copied(function(x))
    for leaf in jax.tree.leaves(output):
        if leaf.dtype.kind in "OSU":
            raise TypeError(
                f"fun must return only numbers and arrays, got {leaf.item(0)!r}."
            )
    return output


def _plain_steps(
    build: Builder,
    function: Callable[[PyTree], PyTree],
    data: PyTree,
    limits: Limits,
    options: Options,
    output: PyTree,
) -> _Steps:
    """The driver's steps, one operation at a time."""
    solver = build(function, data)

    @jax.disable_jit()
    def advance(loop: Loop) -> _Pass:
        step = driver.propose(solver, loop)
        loop, now = driver.observe(solver, options, loop.result.num_steps, loop, step)
        return loop, loop.is_running, now

    with jax.disable_jit():
        loop, now = driver.start(build(lambda _: output, data), limits, options)
    return (loop, loop.is_running, now), advance, lambda loop: loop


def _compiled_steps(
    build: Builder,
    function: Callable[[PyTree], PyTree],
    data: PyTree,
    limits: Limits,
    options: Options,
    output: PyTree,
    shows: bool,
) -> _Steps:
    """All that lies between two calls of the function, as one compiled call."""
    settings = jax.device_put((data, limits))
    parts = {"build": build, "options": options, "shows": shows}

    def as_pass(packed: Packed, x: PyTree, is_running: Array, now: Any) -> _Pass:
        return (packed, x), np.asarray(is_running), now

    first = as_pass(*_advance_once(settings, output, None, **parts))
    like = settings, output, first[0][0]
    compiled = staging.prepared(_advance, like, donate_last=True, **parts)

    def advance(carry: tuple[Packed, PyTree]) -> _Pass:
        return as_pass(*compiled((settings, function(carry[1]), carry[0])))

    return first, advance, lambda carry: copied(carry[0]).unpack()[0]


def _advance(
    settings: tuple[PyTree, Limits],
    output: PyTree,
    carry: Packed | None,
    *,
    build: Builder,
    options: Options,
    shows: bool,
) -> tuple[Packed, PyTree, Array, Iterate | None]:
    """Judges the function's output, and proposes the next point."""

    def refuse(_: PyTree) -> PyTree:
        raise _CalledByMethodError

    data, limits = settings
    solver = build(lambda _: output, data)
    if carry is None:
        loop, now = driver.start(solver, limits, options)
    else:
        loop, step = carry.unpack()
        loop, now = driver.observe(solver, options, loop.result.num_steps, loop, step)
    proposal = driver.propose(build(refuse, data), loop)
    carry = Packed.of((loop._replace(state=None), proposal))
    return carry, unpacked(proposal.x), loop.is_running, now if shows else None


_advance_once = staging.compiled(_advance)
