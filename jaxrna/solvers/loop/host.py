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
        run = _CompiledSteps(*setup, shows=callback is not None)
    except (_CalledByMethodError, jax.errors.JAXTypeError):
        # What calls the function, or runs NumPy on an iterate, cannot be compiled.
        run = _PlainSteps(*setup)

    def asks_to_stop() -> bool:
        return callback is not None and running.asks_to_stop(callback, copied(run.now))

    while not (stopped := asks_to_stop()) and run.is_running:
        run.step()
    status = running.unfinished_status(stopped)
    solution = driver.finish(build(function, data, limits), run.loop, status)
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


class _PlainSteps:
    """The driver's steps, one operation at a time."""

    def __init__(
        self,
        build: Builder,
        function: Callable[[PyTree], PyTree],
        data: PyTree,
        limits: Limits,
        options: Options,
        first: PyTree,
    ) -> None:
        self._problem, self._options = build(function, data, limits), options
        with jax.disable_jit():
            known = build(lambda _: first, data, limits)
            self.loop, self.now = driver.start(known, limits, options)

    @property
    def is_running(self) -> bool:
        return bool(self.loop.is_running)

    def step(self) -> None:
        with jax.disable_jit():
            proposal = driver.propose(self._problem, self.loop)
            self.loop, self.now = driver.observe(
                self._problem, self._options, self.loop, proposal
            )


class _CompiledSteps:
    """All that lies between two calls of the function, as one compiled call."""

    def __init__(
        self,
        build: Builder,
        function: Callable[[PyTree], PyTree],
        data: PyTree,
        limits: Limits,
        options: Options,
        first: PyTree,
        shows: bool,
    ) -> None:
        self._function, self._settings = function, jax.device_put((data, limits))
        parts = {"build": build, "options": options, "shows": shows}
        self._take(_advance_once(self._settings, first, None, **parts))
        like = self._settings, first, self._carry
        self._advance = staging.prepared(_advance, like, donate_last=True, **parts)

    def _take(self, results: tuple[Any, ...]) -> None:
        self._carry, self._x, is_running, self.now = results
        self.is_running = bool(np.asarray(is_running))

    @property
    def loop(self) -> Loop:
        return copied(self._carry).unpack()[0]

    def step(self) -> None:
        self._take(self._advance((self._settings, self._function(self._x), self._carry)))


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

    problem = build(lambda _: output, *settings)
    if carry is None:
        loop, now = driver.start(problem, settings[1], options)
    else:
        loop, now = driver.observe(problem, options, *carry.unpack())
    proposal = driver.propose(build(refuse, *settings), loop)
    carry = Packed.of((loop._replace(state=None), proposal))
    return carry, unpacked(proposal.x), loop.is_running, now if shows else None


_advance_once = staging.compiled(_advance)
