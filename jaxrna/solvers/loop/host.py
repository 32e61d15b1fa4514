"""The loop for `jit=False`: the user's function runs in Python, between compiled steps."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrna._internal import checks, flags, staging
from jaxrna._internal.packing import Packed, unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, reporting, running, untraced
from jaxrna.solvers.loop.driver import Loop
from jaxrna.solvers.loop.reporting import Options
from jaxrna.solvers.loop.running import Builder
from jaxrna.solvers.loop.solver import Solver, Step
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.untraced import NeedsPythonError, Untraced
from jaxrna.solvers.solution import Iterate, Solution, Status
from jaxrna.transforms.constraints import Constraints


class _Problem(NamedTuple):
    """The arrays from which a solver is built. See `Padding` for `counts`."""

    data: tuple[PyTree, Constraints | None]
    counts: Any


class _Pass(NamedTuple):
    """A pass of the loop, as Python sees it."""

    carry: Any
    is_running: Any
    now: Iterate
    best_aux: Any


def precision_of(x0: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Switches on float64 if NumPy would work in it from this start."""

    def is_double(leaf: Any) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic | int | float | complex):
            return False
        return np.result_type(leaf, 1.0) in (np.float64, np.complex128)

    wanted = any(map(is_double, jax.tree.leaves(x0)))
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def solve(
    build: Builder,
    function: untraced.Function,
    data: tuple[PyTree, Constraints | None],
    limits: Limits,
    options: Options,
    may_pad: bool,
) -> Solution:
    """As `running.solve`, for a function in Python. See `Untraced` for the arguments."""
    if not checks.is_concrete(lax.add(0, 0), build, data, limits):
        raise TypeError(untraced.UNDER_A_TRANSFORMATION)
    user = Untraced(function, *data, may_pad)
    record, callback = (
        f and flags.under(flags.undoing(user.loop_flags), f)
        for f in (options.record, options.callback)
    )
    options = options._replace(record=record, callback=callback)
    return flags.under(user.loop_flags, _solve)(build, user, limits, options)


def _solve(build: Builder, user: Untraced, limits: Limits, options: Options) -> Solution:
    record, callback, rows = options.record, options.callback, []
    length = options.trace_length or 0
    quiet = options._replace(record=None, callback=None)
    try:
        steps = _CompiledSteps(build, user, limits, quiet)
    except (NeedsPythonError, jax.errors.JAXTypeError):
        steps = _PlainSteps(build, user, limits, quiet)

    def shown(now: Iterate) -> Iterate:
        numbers = untraced.copied(now._replace(x=None, aux=None))
        return numbers._replace(x=user.point(now.x), aux=user.aux(now.aux))

    def watch(now: Iterate) -> Any:
        if record is not None:
            rows.append(untraced.copied(record(shown(now))))
            reporting.require_room(rows[0], length)
        return callback is not None and callback(shown(now))

    def advance(carry: Any) -> tuple[Any, Any, Iterate]:
        carry, is_running, now, best_aux = steps.advance(carry)
        user.keep_only(best_aux)
        return carry, is_running, now

    observer = watch if options.shows_iterates else None
    carry, status = running.in_python(steps.first[:3], advance, observer)
    found = steps.finish(carry, status)
    found = dataclasses.replace(found, x=user.point(found.x), aux=user.aux(found.aux))
    if rows:
        stacked = jax.tree.map(lambda *rows: _stacked(rows, length), *rows)
        found = dataclasses.replace(found, recorded=stacked)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], found)  # Scalars as scalars.


def _stacked(rows: tuple[np.ndarray, ...], length: Any) -> np.ndarray:
    stack = np.stack(rows)
    fill = np.nan if jnp.issubdtype(stack.dtype, jnp.inexact) else 0
    return np.concatenate(
        [stack, np.full((length - len(rows), *rows[0].shape), fill, stack.dtype)]
    )


class _PlainSteps:
    """The driver's steps, one operation at a time, for a method that calls Python code."""

    def __init__(
        self, build: Builder, user: Untraced, limits: Limits, options: Options
    ) -> None:
        problem = jax.device_put(_Problem(user.data, user.padding.counts))
        function = flags.under(((jax.disable_jit, False),), user)
        self._solver, self._options = _solver(build, function, problem), options
        with jax.disable_jit():
            known = _solver(build, lambda _: user.first, problem)
            self.first = self._as_pass(*driver.start(known, limits, options))

    def advance(self, loop: Loop) -> _Pass:
        with jax.disable_jit():
            step = driver.propose(self._solver, loop)
            count = loop.result.num_steps
            return self._as_pass(
                *driver.observe(self._solver, self._options, count, loop, step)
            )

    def finish(self, loop: Loop, unfinished: Status) -> Solution:
        return driver.finish(self._solver, loop, unfinished)

    @staticmethod
    def _as_pass(loop: Loop, now: Iterate) -> _Pass:
        return _Pass(loop, loop.is_running, now, loop.result.best.aux)


class _CompiledSteps:
    """All that lies between two calls of the function, as one compiled call."""

    def __init__(
        self, build: Builder, user: Untraced, limits: Limits, options: Options
    ) -> None:
        self._build, self._user = build, user
        parts = {"build": build, "options": options}
        self._problem, carry = _start(
            _Problem(user.data, user.padding.counts), limits, user.first, **parts
        )
        like = self._problem, user.first, carry
        self._advance = staging.prepared(_advance, like, donate_last=True, **parts)
        self.first = self._call(user.first, carry, user.data[0])

    def advance(self, carry: tuple[Packed, PyTree]) -> _Pass:
        packed, x = carry
        return self._call(self._user(x), packed, x)

    def _call(self, output: PyTree, carry: Packed, x: PyTree) -> _Pass:
        carry, proposal, is_running, now, best_aux = self._advance(
            (self._problem, output, carry)
        )
        return _Pass((carry, proposal), np.asarray(is_running), now._replace(x=x), best_aux)

    def finish(self, carry: tuple[Packed, PyTree], unfinished: Status) -> Solution:
        try:
            return _finish(
                self._problem, carry[0], build=self._build, unfinished=unfinished
            )
        except NeedsPythonError:
            loop = untraced.copied(carry[0]).unpack()[0]
            return driver.finish(
                _solver(self._build, self._user, self._problem), loop, unfinished
            )


def _solver(
    build: Builder, function: Callable[[PyTree], PyTree], problem: _Problem
) -> Solver:
    solver = build(function, problem.data)
    return solver._replace(
        measure=lambda *point: solver.measure(*point)._replace(counts=problem.counts)
    )


def _refuse(_: PyTree) -> PyTree:
    raise NeedsPythonError


@staging.compiled
def _start(
    problem: _Problem, limits: Limits, output: PyTree, *, build: Builder, options: Options
) -> tuple[_Problem, Packed]:
    """Judges the start, and puts the problem on the device."""
    loop, now = driver.start(_solver(build, lambda _: output, problem), limits, options)
    none = jnp.zeros((), jnp.int32)
    stay = Step(loop.x, loop.state, none, none)
    return problem, Packed.of((*_stripped(loop, now), stay, jnp.array(True)))


def _advance(
    problem: _Problem, output: PyTree, carry: Packed, *, build: Builder, options: Options
) -> tuple[Packed, PyTree, Array, Iterate, Any]:
    """Judges the function's output, and proposes the next point.

    It proposes the first step too, so that the method is compiled only once.
    """
    last, last_now, step, is_first = carry.unpack()
    solver = _solver(build, lambda _: output, problem)

    def observe() -> tuple[Loop, Iterate]:
        return _stripped(
            *driver.observe(solver, options, last.result.num_steps, last, step)
        )

    loop, now = lax.cond(is_first, lambda: (last, last_now), observe)
    new = driver.propose(_solver(build, _refuse, problem), loop._replace(state=step.state))
    carry = Packed.of(
        (
            loop,
            now,
            new._replace(
                num_steps=jnp.int32(new.num_steps), num_evals=jnp.int32(new.num_evals)
            ),
            jnp.array(False),
        )
    )
    return carry, unpacked(new.x), loop.is_running, now, loop.result.best.aux


def _stripped(loop: Loop, now: Iterate) -> tuple[Loop, Iterate]:
    """Without the large parts that the step holds too."""
    return loop._replace(state=None), now._replace(x=None)


@staging.compiled
def _finish(
    problem: _Problem, carry: Packed, *, build: Builder, unfinished: Status
) -> Solution:
    return driver.finish(_solver(build, _refuse, problem), carry.unpack()[0], unfinished)
