"""A loop that, under `vmap`, stops working on the elements that have finished.

A batch runs in epochs. In each, the elements that still run are gathered in chunks of one
width, and each chunk is taken to the same count of passes. So one body is compiled, and
the count stays unbatched, which keeps a `lax.cond` on it a real branch. Where chunks are
costly, a second body steps the whole batch for as long as most of it runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrna._internal import axes, control, platforms, sizes
from jaxrna._internal.cost import Work
from jaxrna._internal.tree import PyTree, where_changed
from jaxrna.solvers.loop import chunk_width
from jaxrna.solvers.loop.chunk_width import Plan

T = TypeVar("T")

# Gathering a chunk and writing it back costs about two passes, so an epoch is much longer.
# But an element that finishes idles for half of one, which tells on solves of 30 steps.
# Later epochs add an eighth to the count, so that a long run has few of them.
_MIN_EPOCH = 16
_NEVER = np.int32(2**31 - 1)

STEPS = "steps"  # The name of the loop between two pauses, in profiles and compiled plans.


class _Passes(NamedTuple):
    passes: Array
    running: Array  # With one axis for each `vmap` that has been applied.
    carry: list[Array]


_Run = Callable[[list[Array], Array, _Passes], _Passes]
"""`run(data, stop, state)` steps until nothing is running, or the count reaches `stop`."""


class Pause(NamedTuple):
    """Rare work between two steps: `carry = work(carry)`, whenever `is_due(carry)`."""

    is_due: Callable[[Any], Array]
    work: Callable[[Any], Any]


class Watch(NamedTuple):
    """`look(count, carry)` follows the steps whose count is a multiple of `every`.

    It may follow others too. It lies outside the loop of the steps, since a GPU would wait
    for the host at each step to learn whether a callback is due.
    """

    every: int
    look: Callable[[Array, Any], None]


def while_loop(
    is_running: Callable[[T], Array],
    step: Callable[[Array, T], T],
    count: Array,
    carry: T,
    pause: Pause | None = None,
    watch: Watch | None = None,
) -> tuple[Array, T]:
    """Repeats `carry = step(count, carry)` and `count += 1` while `is_running(carry)`.

    Under `vmap`, `count` is shared by the batch, and `step` may be applied to an element
    that has finished. It must then keep that element finished, and its results unchanged.

    In `step`, `axes.max_over_batch` covers one chunk. It may decide what work is done, but
    must not change a leaf of the carry that is otherwise the same for all elements.

    With a `pause`, only its work may finish an element. A batch pauses as soon as any of
    its elements is due, and the others keep their carry. The judge's loops have none.
    """
    carry = control.marked(carry, carry)
    leaves, structure = jax.tree.flatten(carry)
    start = _Passes(jnp.asarray(count, jnp.int32), is_running(carry), leaves)

    def updated(passes: Array, new: T) -> _Passes:
        new = control.marked(new, carry)
        return _Passes(passes, is_running(new), structure.flatten_up_to(new))

    def advance(state: _Passes) -> _Passes:
        return updated(
            state.passes + 1, step(state.passes, structure.unflatten(state.carry))
        )

    def loop(coupled: tuple[Any, ...], stop: Array, state: _Passes) -> _Passes:
        def goes_on(state: _Passes, wanted: Array) -> Array:
            if coupled:  # When one shard leaves a loop, the others leave it too.
                wanted = lax.pmin(wanted.astype(jnp.int32), coupled) > 0
            return (state.passes < stop) & wanted

        def is_unfinished(state: _Passes) -> Array:
            return goes_on(state, axes.max_over_batch(state.running))

        def steps(is_wanted: Callable[[_Passes], Array], state: _Passes) -> _Passes:
            if watch is None:
                with jax.named_scope(STEPS):
                    return lax.while_loop(is_wanted, advance, state)
            every, look = watch

            def watched(first: _Passes) -> _Passes:
                last = first.passes + -first.passes % every
                with jax.named_scope(STEPS):
                    new = lax.while_loop(
                        lambda now: is_wanted(now) & (now.passes <= last), advance, first
                    )
                look(new.passes - 1, structure.unflatten(new.carry))
                return new

            return lax.while_loop(is_wanted, watched, state)

        if pause is None:
            return steps(is_unfinished, state)
        is_due, work = pause

        def is_unpaused(state: _Passes) -> Array:
            pauses = is_due(structure.unflatten(state.carry))
            return goes_on(state, ~axes.max_over_batch(pauses))

        def leg(state: _Passes) -> _Passes:
            state = steps(is_unpaused, state)
            old = structure.unflatten(state.carry)
            pauses = axes.true_unless_batched(is_due(old))
            new = where_changed(pauses, axes.on_mesh(work(old)), old)
            return updated(state.passes, new)

        return lax.while_loop(is_unfinished, leg, state)

    traced = jax.make_jaxpr(functools.partial(loop, ()))(_NEVER, start)
    # Recent versions of JAX keep the constants in the jaxpr, and this drops them.
    jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)

    def run(data: list[Array], stop: Array, state: _Passes) -> _Passes:
        count, running, *carry = jax.core.eval_jaxpr(
            jaxpr, data, stop, *jax.tree.leaves(state)
        )
        return _Passes(count, running, carry)

    if coupled := axes.coupled_shards(jaxpr, start.running):
        end = loop(coupled, jnp.asarray(_NEVER), start)
    elif any("Debug" not in type(effect).__name__ for effect in jaxpr.effects):
        # A collective needs the whole batch, and `custom_vmap` cannot take a `jax.Ref`.
        end = run(traced.consts, jnp.asarray(_NEVER), start)
    else:
        end = _checkable(run, traced.consts, jnp.asarray(_NEVER), start)
    return end.passes, structure.unflatten(end.carry)


def _checkable(run: _Run, *inputs: Any) -> _Passes:
    """`_batchable(run)(*inputs)`, with the loop where `checkify` can see it.

    That is outside the `custom_vmap`. Under `vmap` that loop takes no turn, and is dropped.
    """
    result = jax.custom_batching.custom_vmap(lambda end, *_: end)
    result.def_vmap(lambda size, flags, _, *inputs: _rule(run, size, flags[1:], *inputs))
    return result(run(*axes.zeros_if_batched(inputs)), *inputs)


def _batchable(run: _Run) -> _Run:
    """`run`, with a rule for `vmap`. To an outer `vmap`, a whole batch is one element."""
    batchable = jax.custom_batching.custom_vmap(run)
    batchable.def_vmap(functools.partial(_rule, run))
    return batchable


def _rule(
    run: _Run, size: int, batched: list[Any], *inputs: Any
) -> tuple[_Passes, _Passes]:
    (data, stop, state), flags = inputs, tuple(batched)
    differs = _differing(run, flags, inputs)
    if jax.export.is_symbolic_dim(size):
        return jax.vmap(run, _axes(flags), _axes(differs))(*inputs), differs
    may_gather = axes.can_gather([state.running, *_select(flags, inputs)])
    state = jax.vmap(lambda *inputs: inputs[-1], _axes(flags), _axes(differs))(*inputs)
    sizes.require_memory(
        f"A batch of {size:,} solves",
        sizes.in_bytes(_select(differs, state)),
        "Run fewer at once, as with sweep's batch_size, or keep a shorter trace",
    )
    batch = _Batch(run, flags[0], differs)
    if may_gather and differs.running:
        batch = _planned(batch, data, stop, state)
    return _batchable(batch)(data, stop, state), differs


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    """A `_Run` for any number of elements, and which of its inputs have a row for each."""

    run: _Run
    in_data: list[bool]
    differs: _Passes

    def __call__(self, data: list[Array], stop: Array, state: _Passes) -> _Passes:
        in_axes = _axes((self.in_data, False, self.differs))
        return jax.vmap(self.run, in_axes, in_axes[-1])(data, stop, state)


def _planned(batch: _Batch, *inputs: Any) -> _Run:
    """The batch, in the chunks that suit the platform for which it is compiled."""
    size = len(inputs[-1].running)

    def work(width: int) -> Work:
        # JAX caches the batched loop, so this costs little at a width that is then used.
        flags = batch.in_data, False, batch.differs
        chunk = lambda: batch(*_map(flags, lambda x: x[:width], lambda x: x, inputs))  # noqa: E731
        return Work.of(jax.make_jaxpr(chunk)().jaxpr)

    def following(plan: Plan) -> _Run:
        return (
            functools.partial(_run_in_epochs, batch, plan) if plan.width < size else batch
        )

    whole = work(size)
    if (width := chunk_width.first_guess(size, whole).width) == size:
        return batch
    counts = size, whole, width, work(width)
    on_cpu = chunk_width.plan(chunk_width.CPU, *counts)
    elsewhere = chunk_width.plan(chunk_width.ACCELERATOR, *counts)
    if on_cpu == elsewhere:
        return following(on_cpu)
    branches = {"cpu": following(on_cpu), "accelerator": following(elsewhere)}
    return functools.partial(platforms.choose, **branches)


def _run_in_epochs(
    run: _Batch, plan: Plan, data: list[Array], stop: Array, state: _Passes
) -> _Passes:
    """Runs a batch in chunks of the elements that have not finished."""
    size, width, in_data, differs = len(state.running), plan.width, run.in_data, run.differs

    def unfinished(state: _Passes) -> Array:
        # Under an outer `vmap`, all its elements gather the same rows, and so share data.
        return axes.max_over_batch(state.running.reshape(size, -1).any(1))

    def more_than(number: int, state: _Passes) -> Array:
        return (state.passes < stop) & (unfinished(state).sum() > number)

    def end_of_epoch(count: Array) -> Array:
        return count + jnp.minimum(jnp.maximum(_MIN_EPOCH, count // 8), stop - count)

    def whole(first: _Passes) -> _Passes:
        return run(data, end_of_epoch(first.passes), first)

    def in_chunks(first: _Passes) -> _Passes:
        running, until = unfinished(first), end_of_epoch(first.passes)
        order, total = jnp.argsort(~running), running.sum(dtype=jnp.int32)

        def chunk(number: Array, batch: _Passes) -> _Passes:
            places = number * width + np.arange(width, dtype="int32")
            rows = order[jnp.minimum(places, total - 1)]  # Padding repeats the last one.
            # JAX would test a signed index for being negative, once for each leaf.
            targets = jnp.uint32(jnp.where(places < total, rows, size))
            rows = jnp.uint32(rows)
            own_data = _map(in_data, lambda x, _: x[rows], lambda x, _: x, data, data)
            part = _map(differs, lambda x, _: x[rows], lambda _, x: x, batch, first)
            part = run(own_data, until, part)
            # A chunk stops early if it finishes, so shared leaves come from the furthest.
            return _map(
                differs,
                lambda x, new: x.at[targets].set(new, mode="drop"),
                lambda x, new: lax.select(part.passes > batch.passes, new, x),
                batch,
                part,
            )

        return lax.fori_loop(0, -(-total // width), chunk, first)

    if plan.most_in_chunks < size:
        state = lax.while_loop(lambda s: more_than(plan.most_in_chunks, s), whole, state)
    return lax.while_loop(lambda s: more_than(0, s), in_chunks, state)


def _differing(run: _Run, batched: PyTree, args: PyTree) -> _Passes:
    """Which leaves of the state come to differ between elements."""
    found = []
    probe = jax.custom_batching.custom_vmap(lambda state: state)

    @probe.def_vmap
    def note(_: int, flags: list[_Passes], state: _Passes) -> tuple[_Passes, _Passes]:
        found.extend(flags)
        return state, flags[0]

    jax.eval_shape(lambda: jax.vmap(lambda *args: probe(run(*args)), _axes(batched))(*args))
    return found[0] if found else batched[2]


def _map(
    flags: PyTree, own: Callable[..., Any], shared: Callable[..., Any], *trees: T
) -> T:
    """Maps `own` over the batched leaves, and `shared` over the rest."""
    return jax.tree.map(lambda flag, *x: (own if flag else shared)(*x), flags, *trees)


def _select(flags: PyTree, tree: PyTree) -> list[Any]:
    return jax.tree.leaves(_map(flags, lambda x: x, lambda _: None, tree))


def _axes(flags: PyTree) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, flags)
