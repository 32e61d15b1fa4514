"""Running the driver for a user's call: compiled whole, or step by step for a callback."""

from collections.abc import Callable
from typing import Any

import optax

from jaxrna._internal import axes, checks, staging
from jaxrna._internal.programs import Program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import reporting
from jaxrna.solvers.loop.reporting import Observer, Options
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop import driver
from jaxrna.solvers.old_loop.driver import Loop
from jaxrna.solvers.old_loop.problem import Problem
from jaxrna.solvers.solution import Iterate, Solution, Status
from jaxrna.transforms import nesting

Builder = Callable[[Any, PyTree, Limits], Problem]
"""`build(function, data, limits)`. So that equal problems share their compiled code, it is
a `jax.tree_util.Partial` of one of our functions, and `function` a pytree of programs."""


def traced(
    function: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    settings: PyTree = None,
    method: optax.GradientTransformation | None = None,
) -> tuple[Program, PyTree]:
    """`function(x, *args)` as a program, and the start `x` that it is fit for.

    Inside `shard_map`, x comes to differ between shards wherever the function, the
    settings or the method do. It must be marked so, or its gradient is summed over shards.
    """
    program = staging.hoisted(function, x, args=args)
    if not axes.in_shard_map():
        return program, x
    names = axes.varying(program.output_types) | axes.varying_in((x, settings))
    if method is not None:
        names |= axes.varying(staging.hoisted(_any_update(method), x).output_types)
    x = axes.vary(x, names)
    return staging.hoisted(function, x, args=args), x


def _any_update(method: optax.GradientTransformation) -> Callable[[PyTree], PyTree]:
    def update(x: PyTree) -> PyTree:
        wrapped, value_fn = nesting.wrap(method), optax.tree.norm
        extra_args = {"value": value_fn(x), "grad": x, "value_fn": lambda x: value_fn(x)}
        return wrapped.update(x, wrapped.init(x), x, **extra_args)

    return update


def solve(
    build: Builder,
    function: PyTree,
    data: PyTree,
    limits: Limits,
    options: Options = reporting.QUIET,
) -> Solution:
    """Solves `build(function, data, limits)`. The solution has no derivatives."""
    build, function, data, limits = staging.detach((build, function, data, limits))
    callback, options = options.callback, options._replace(callback=None)
    parts = {"build": build, "function": function, "options": options}
    if callback is None:
        return _iterate(data, limits, **parts)

    loop, now = _start(data, limits, **parts)
    if not checks.is_concrete(loop):
        raise TypeError(
            "callback runs in Python between the steps, so the solver cannot be under jit "
            "or vmap. There, use trace=function to record each step, and rtol, atol "
            "or max_steps to stop."
        )
    step = staging.prepared(_step, (data, limits, loop), **parts)
    while not (stopped := asks_to_stop(callback, now)) and loop.is_running:
        loop, now = step((data, limits, loop))
    return _finish(data, limits, loop, stopped=stopped, **parts)


def asks_to_stop(callback: Observer, now: Iterate) -> bool:
    """Calls the user's callback."""
    try:
        return bool(callback(now))
    except StopIteration:
        return True


def unfinished_status(stopped: bool) -> Status:
    """The status of a run that had not ended by itself."""
    return Status.STOPPED if stopped else Status.MAX_STEPS


@staging.compiled
def _iterate(
    data: PyTree, limits: Limits, *, build: Builder, function: PyTree, options: Options
) -> Solution:
    return driver.iterate(build(function, data, limits), limits, options)


@staging.compiled
def _start(
    data: PyTree, limits: Limits, *, build: Builder, function: PyTree, options: Options
) -> tuple[Loop, Iterate]:
    return driver.start(build(function, data, limits), limits, options)


def _step(
    data: PyTree,
    limits: Limits,
    loop: Loop,
    *,
    build: Builder,
    function: PyTree,
    options: Options,
) -> tuple[Loop, Iterate]:
    problem = build(function, data, limits)
    return driver.observe(problem, options, loop, driver.propose(problem, loop))


@staging.compiled
def _finish(
    data: PyTree,
    limits: Limits,
    loop: Loop,
    *,
    build: Builder,
    function: PyTree,
    stopped: bool,
    **_: Any,
) -> Solution:
    return driver.finish(build(function, data, limits), loop, unfinished_status(stopped))
