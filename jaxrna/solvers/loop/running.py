"""Running the driver for a user's call: compiled whole, or step by step for a callback."""

from collections.abc import Callable
from typing import Any, TypeVar

import optax

from jaxrna._internal import axes, checks, flags, staging
from jaxrna._internal.programs import Program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, reporting
from jaxrna.solvers.loop.driver import Loop
from jaxrna.solvers.loop.reporting import Observer, Options
from jaxrna.solvers.loop.solver import Solver
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Iterate, Solution, Status
from jaxrna.transforms import nesting

T = TypeVar("T")

Builder = Callable[[Any, PyTree], Solver]
"""`build(function, data)`. So that equal problems share their compiled code, it is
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
    """Solves `build(function, data)`. The solution has no derivatives."""
    build, function, data, limits = staging.detach((build, function, data, limits))
    callback, options = options.callback, options._replace(callback=None)
    parts = {"build": build, "function": function, "options": options}
    if callback is not None:
        callback = flags.under(flags.undoing(flags.ALLOW_NON_FINITE), callback)
        return flags.under(flags.ALLOW_NON_FINITE, _watched)(data, limits, callback, parts)
    ours = flags.ALLOW_NON_FINITE if options.trace_length else ()
    return flags.under(ours, _iterate)(data, limits, **parts)


def _watched(
    data: PyTree, limits: Limits, callback: Observer, parts: dict[str, Any]
) -> Solution:
    loop, now = _start(data, limits, **parts)
    if not checks.is_concrete(loop):
        raise TypeError(
            "callback runs in Python between the steps, so the solver cannot be under jit "
            "or vmap. There, use trace=function to record each step, and rtol, atol "
            "or max_steps to stop."
        )
    step = staging.prepared(_step, (data, loop), **parts)

    def advance(loop: Loop) -> tuple[Loop, Any, Iterate]:
        loop, now = step((data, loop))
        return loop, loop.is_running, now

    loop, status = in_python((loop, loop.is_running, now), advance, callback)
    return _finish(data, loop, unfinished=status, **parts)


def in_python(
    first: tuple[T, Any, Any],
    advance: Callable[[T], tuple[T, Any, Any]],
    callback: Observer | None,
) -> tuple[T, Status]:
    """The loop in Python. Returns its last carry, and the status if it could go on.

    Args:
        first: The carry, whether the run goes on, and the `Iterate`, at the start.
        advance: Gives the same three, one step later.
        callback: The user's function of each `Iterate`.
    """
    carry, is_running, now = first
    while callback is None or not _asks_to_stop(callback, now):
        if not is_running:
            return carry, Status.MAX_STEPS
        carry, is_running, now = advance(carry)
    return carry, Status.STOPPED


def _asks_to_stop(callback: Observer, now: Iterate) -> bool:
    try:
        return bool(callback(now))
    except StopIteration:
        return True


@staging.compiled
def _iterate(
    data: PyTree, limits: Limits, *, build: Builder, function: PyTree, options: Options
) -> Solution:
    return driver.iterate(build(function, data), limits, options)


@staging.compiled
def _start(
    data: PyTree, limits: Limits, *, build: Builder, function: PyTree, options: Options
) -> tuple[Loop, Iterate]:
    return driver.start(build(function, data), limits, options)


def _step(
    data: PyTree, loop: Loop, *, build: Builder, function: PyTree, options: Options
) -> tuple[Loop, Iterate]:
    solver = build(function, data)
    step = driver.propose(solver, loop)
    return driver.observe(solver, options, loop.result.num_steps, loop, step)


@staging.compiled
def _finish(
    data: PyTree,
    loop: Loop,
    *,
    build: Builder,
    function: PyTree,
    unfinished: Status,
    **_: Any,
) -> Solution:
    return driver.finish(build(function, data), loop, unfinished)
