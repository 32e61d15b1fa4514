"""What an H100 would run, from XLA's compiler: `make test-plans`.

The limits on kernels leave about a fifth for other versions of XLA.
"""

import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks import gpu_compiler, plans
from jaxrna.solvers.loop import chunk_width


def test_the_reader_sees_calls_branches_and_loops():
    def turn(a):
        a = lax.cond(a[0, 0] > 0, jnp.linalg.cholesky, jnp.tanh, a)
        return lax.fori_loop(0, 100, lambda _, a: a / a.sum(), a)

    def run(a):
        return lax.while_loop(lambda a: a.max() > 1, turn, a)

    (loop,) = gpu_compiler.plan(run, plans.floats(16, 16)).loops
    assert (loop.counts["library calls"], loop.counts["branches"], loop.waits) == (1, 1, 2)
    (inner,) = loop.loops
    assert inner.waits == 0 < inner.counts["kernels"]


@pytest.mark.parametrize(
    ("name", "kernels"),
    [("minimize", 95), ("minimize, bounds", 110), ("fixed_point, stride=1", 55)],
)
def test_a_step_is_one_graph_and_waits_once(name, kernels):
    step = plans.of_step(name)
    assert (step.counts["graphs"], step.counts["library calls"], step.waits) == (1, 0, 1)
    assert not step.loops
    assert step.counts["kernels"] <= kernels


@pytest.mark.parametrize("name", ["fixed_point, a round", "solve_linear, a round"])
def test_a_block_of_cheap_steps_is_one_graph(name):
    step = plans.of_step(name)
    assert step.loops
    assert step.waits <= 4
    for block in step.loops:
        assert (block.counts["graphs"], block.loops, block.waits) == (1, [], 1)


@pytest.mark.parametrize(
    ("name", "kernels"), [("a sweep of 4,096", 30), ("65,536 fits of 8 unknowns", 68)]
)
def test_a_batch_keeps_the_library_and_is_charged_for_its_launches(
    name, kernels, monkeypatch
):
    seen = []

    def whole(size, work):
        seen.append(work)
        return chunk_width.Plan(size, size)

    monkeypatch.setattr(chunk_width, "first_guess", whole)
    program = gpu_compiler.plan(*plans.SOLVES[name])
    step = program.step()
    assert step.counts["library calls"] > 0
    assert step.counts["kernels"] <= kernels
    assert (step.loops, step.waits) == ([], 1)

    (leg,) = (loop for loop in program.all_loops() if any(x is step for x in loop.loops))
    counts = step.counts + leg.counts
    launches = counts["kernels"] + counts["copies"] + counts["library calls"]
    charge = max(work.operations for work in seen) * chunk_width.ACCELERATOR.per_operation
    assert 1 / 2 < charge / (launches * chunk_width.LAUNCH) < 2
