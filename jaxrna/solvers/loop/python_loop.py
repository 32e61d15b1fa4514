"""The loop in Python, for a callback or `jit=False`. Its parts are those of `driver`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import checks, flags, staging
from jaxrna._internal.packing import Packed, unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.untraced import NeedsPythonError, Untraced
from jaxrna.solvers.loop import driver, fallback, reporting
from jaxrna.solvers.loop.driver import Loop, Solver
from jaxrna.solvers.loop.fallback import Attempts
from jaxrna.solvers.loop.reporting import Observer, Options
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Iterate, Solution, Status

Builder = Callable[[Any, PyTree, Limits], Solver | Attempts]
"""`build(function, data, limits)`. So that equal problems share their compiled code, it is
a `jax.tree_util.Partial` of one of our functions, and `function` a pytree of programs."""


def with_callback(
    build: Builder, function: PyTree, data: PyTree, limits: Limits, options: Options
) -> Solution:
    """Solves a traced problem, and calls `options.callback` at each point."""
    if not checks.is_concrete(lax.add(0, 0), build, function, data, limits):
        raise TypeError(
            "callback runs in Python between the steps, so the solver cannot be under jit "
            "or vmap. There, use trace=function to record each step, and rtol, atol "
            "or max_steps to stop."
        )
    callback = _as_users_code(options.callback, flags.ALLOW_NON_FINITE)
    run = _PythonRun(build, function, (data, limits), options._replace(callback=None), True)
    return flags.under(flags.ALLOW_NON_FINITE, run.solve)(callback)


def without_jit(
    build: Builder, user: Untraced, limits: Limits, options: Options
) -> Solution:
    """Solves a problem whose function runs in Python. The solution holds NumPy arrays."""
    record = _as_users_code(options.record, user.loop_flags)
    callback = _as_users_code(options.callback, user.loop_flags)
    length, rows = options.trace_length or 0, []

    def watch(now: Iterate) -> Any:
        if record is not None:
            rows.append(untraced.copied(record(user.shown(now))))
            reporting.require_room(rows[0], length)
        return callback is not None and callback(user.shown(now))

    quiet = options._replace(record=None, callback=None)
    run = _PythonRun(build, user, (user.data, limits), quiet, options.shows_iterates)
    found = flags.under(user.loop_flags, run.solve)(
        watch if options.shows_iterates else None
    )
    found = dataclasses.replace(found, x=user.point(found.x), aux=user.aux(found.aux))
    if rows:
        stacked = jax.tree.map(lambda *rows: _stacked(rows, length), *rows)
        found = dataclasses.replace(found, recorded=stacked)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], found)  # Scalars as scalars.


def _as_users_code(observer: Observer | None, ours: flags.Flags) -> Observer | None:
    return None if observer is None else flags.under(flags.undoing(ours), observer)


def _stacked(rows: tuple[np.ndarray, ...], length: Any) -> np.ndarray:
    stack = np.stack(rows)
    fill = np.nan if jnp.issubdtype(stack.dtype, jnp.inexact) else 0
    return np.concatenate(
        [stack, np.full((length - len(rows), *rows[0].shape), fill, stack.dtype)]
    )


def _asks_to_stop(callback: Observer, now: Iterate) -> bool:
    try:
        return bool(callback(now))
    except StopIteration:
        return True


class _PythonRun:
    """One solve. Each part of it is one compiled call, unless it calls Python code."""

    def __init__(
        self, build: Builder, function: Any, problem: PyTree, options: Options, shows: bool
    ) -> None:
        self._user = function if isinstance(function, Untraced) else None
        self._problem = problem
        self._keywords = {"build": build, "options": options, "shows": shows}
        self._keywords["function"] = function if self._user is None else _refuse
        self._compiled: dict[Any, Callable[..., Any] | None] = {}
        self._carry: Any = None
        self._x: PyTree = None
        self._is_running, self._is_due, self._num_cheap = True, False, 0
        self._falls_back = False

    def solve(self, callback: Observer | None) -> Solution:
        """Runs until a checkpoint gives a status, or the callback asks to stop."""
        self._problem = jax.device_put(self._problem)
        now = self._advance(_start)
        has_point = self._is_due
        while True:
            is_checked = self._is_due
            if is_checked:
                amended = self._advance(_checkpoint)
                now = now and now._replace(**amended)
            if has_point and callback is not None and _asks_to_stop(callback, now):
                break
            if self._falls_back:
                self._advance(_hand_over)
                self._keywords["is_resumed"], self._compiled = True, {}
            if not self._is_running:
                return self._call(_finish)
            now, has_point = (
                self._advance(_cheap_step if self._num_cheap > 0 else _step),
                True,
            )
        if not is_checked:
            self._advance(_checkpoint)
        solution = self._call(_finish)
        status = jnp.full_like(solution.status, int(Status.STOPPED))
        return dataclasses.replace(solution, status=status)

    def _advance(self, part: "_Part") -> Any:
        self._carry, self._x, signals, now = self._call(part)
        signals = np.asarray(signals).tolist()
        self._is_running, self._is_due, self._num_cheap, self._falls_back, *aux = signals
        if self._user is not None and part is not _checkpoint:
            self._user.keep_only(aux)
        return now

    def _call(self, part: "_Part") -> Any:
        user, output = self._user, None
        if self._compiled.get(part, True) is not None:
            if user is not None and part not in (_checkpoint, _finish):
                output = user.first if part is _start else user(self._x)
            try:
                return self._call_compiled(part, (self._problem, output, self._carry))
            except (NeedsPythonError, jax.errors.JAXTypeError):
                if user is None:
                    raise
                self._compiled[part] = None
        function = flags.under(((jax.disable_jit, False),), user or _refuse)
        keywords: dict[str, Any] = self._keywords | {"function": function}
        with jax.disable_jit():
            return _run_part(self._problem, output, self._carry, part=part, **keywords)

    def _call_compiled(self, part: "_Part", arguments: tuple[Any, ...]) -> Any:
        if (call := self._compiled.get(part)) is None:
            keeps_layout = part not in (_finish, _hand_over)
            keywords = self._keywords | {"part": part, "donate_last": keeps_layout}
            call = self._compiled[part] = staging.prepared(_run_part, arguments, **keywords)
        return call(arguments)


def _refuse(_: PyTree) -> PyTree:
    raise NeedsPythonError


class _Carry(NamedTuple):
    loop: Loop
    momentum: Any
    k: Array  # So many cheap steps of the round have been taken, of so many.
    length: Array


class _Context(NamedTuple):
    solver: Solver
    sampler: Solver  # The same, but its function gives the output that Python has found.
    max_steps: Any
    options: Options
    attempts: Attempts | None  # If the solver is the first of two.


_Part = Callable[[_Context, Any], Any]


def _run_part(
    problem: tuple[PyTree, Limits],
    output: PyTree,
    packed: Packed | None,
    *,
    part: _Part,
    build: Builder,
    function: Any,
    options: Options,
    shows: bool,
    is_resumed: bool = False,
) -> Any:
    """Runs a part on a packed carry, since a call into JAX has a cost for each array."""
    solver, attempts = build(function, *problem), None
    if isinstance(solver, Attempts):
        solver, attempts = (
            (solver.resumed(), None) if is_resumed else (solver.first, solver)
        )
    sampler: Any = solver if output is None else build(lambda _: output, *problem)
    context = _Context(solver, sampler, problem[1].max_steps, options, attempts)
    old = unpacked(packed)
    if part is _finish:
        return _finish(context, old)
    carry, now = part(context, old)
    if (
        old is not None and part is not _hand_over
    ):  # The layout of the packed carry must not change.
        carry = optax.tree.cast_like(carry, old)
    loop = carry.loop
    signals = loop.is_running, loop.is_due, carry.length - carry.k
    signals += (bool(attempts) & (part is not _hand_over) & fallback.is_needed(loop),)
    signals = jnp.stack([*map(jnp.int32, signals), *untraced.aux_numbers(loop)])
    return Packed.of(carry), unpacked(loop.x), signals, now if shows else None


def _before_round(solver: Solver, loop: Loop) -> _Carry:
    x, momentum = loop.x, None
    if solver.rounds is not None:
        x, momentum = solver.rounds.begin(loop.x, loop.state)
        x = optax.tree.where(loop.is_due, loop.x, x)
    return _Carry(
        loop._replace(x=x), momentum, jnp.int32(0), driver.round_length(solver, loop)
    )


def _start(context: _Context, _: None) -> tuple[_Carry, Iterate | None]:
    loop, now = driver.start(context.sampler, context.max_steps, context.options)
    return _before_round(context.solver, loop), now


def _cheap_step(context: _Context, carry: _Carry) -> tuple[_Carry, Iterate]:
    (solver, sampler, _, options, _), loop, k = context, carry.loop, carry.k + 1
    assert solver.rounds is not None and sampler.rounds is not None
    sample = sampler.rounds.evaluate(loop.x, loop.state)
    loop, momentum, now = driver.cheap_step(
        solver.rounds, options, solver.rounds.step, k, loop, carry.momentum, sample
    )
    return _Carry(loop, momentum, k, carry.length), now


def _step(context: _Context, carry: _Carry) -> tuple[_Carry, Iterate]:
    solver, sampler, _, options, _ = context
    sample = sampler.evaluate(carry.loop.x, carry.loop.state)
    loop, now = driver.step(solver, options, carry.loop, sample)
    loop.tally.draw(now.num_steps, now)
    return _before_round(solver, loop), now


def _checkpoint(context: _Context, carry: _Carry) -> tuple[_Carry, dict[str, Array]]:
    loop, amended = driver.checkpoint(context.solver, carry.loop)
    return _before_round(context.solver, loop), amended


def _hand_over(context: _Context, carry: _Carry) -> tuple[_Carry, None]:
    assert context.attempts is not None
    loop = context.attempts.handed_over(carry.loop)
    return _before_round(context.attempts.resumed(), loop), None


def _finish(context: _Context, carry: _Carry) -> Solution:
    return driver.finish(context.solver, carry.loop)
