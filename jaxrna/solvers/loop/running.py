"""Running the driver for a user's call: compiled whole, or step by step for a callback."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxrna._internal import axes, closures, flags, staging
from jaxrna._internal.programs import Program, is_program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, python_loop, reporting
from jaxrna.solvers.loop.fallback import Attempts
from jaxrna.solvers.loop.python_loop import Builder
from jaxrna.solvers.loop.reporting import Options
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import nesting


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
    programs = filter(is_program, jax.tree.leaves(function, is_leaf=is_program))
    limits = limits._replace(roundoff=max((p.roundoff for p in programs), default=0.0))
    problem = closures.converted(build), function, data, limits
    build, function, data, limits = staging.detach(problem)
    if options.callback is not None:
        return python_loop.with_callback(build, function, data, limits, options)
    ours = flags.ALLOW_NON_FINITE if options.trace_length else ()
    parts = {"build": build, "function": function, "options": options}
    return flags.under(ours, _iterate)(data, limits, **parts)


@staging.compiled
def _iterate(
    data: PyTree, limits: Limits, *, build: Builder, function: PyTree, options: Options
) -> Solution:
    solver = build(function, data, limits)
    if isinstance(solver, Attempts):
        return solver.iterate(limits.max_steps, options)
    return driver.iterate(solver, limits.max_steps, options)
