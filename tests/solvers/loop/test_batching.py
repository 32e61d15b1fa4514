"""The batched loop, on Collatz sequences, whose lengths are very uneven."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxrna
from jaxrna.solvers.loop import batching
from jaxrna.solvers.loop.chunk_width import Plan
from tests.helpers import SOLVERS, follow_plan, slow_except, spd

STARTS = np.int32([27, 1, 6, 97, 7, 871, 2, 9, 25, 3, 54])  # From 0 to 178 steps.


def in_python(n):
    """The steps to reach 1, and the sum of each number on the way times its place."""
    steps = total = 0
    while n != 1:
        n, total, steps = 3 * n + 1 if n % 2 else n // 2, total + steps * n, steps + 1
    return steps, total


def collatz(start, three=3, spy=lambda n: None):
    """The same, and the count of passes, as the loop and as the carry have it."""

    def step(count, carry):
        n, steps, total, passes = carry
        spy(n)
        new = jnp.where(n % 2, three * n + 1, n // 2), steps + 1, total + count * n
        return *optax.tree.where(n != 1, new, (n, steps, total)), passes + 1

    zero = jnp.int32(0)
    count, (_, *found) = batching.while_loop(
        lambda carry: carry[0] != 1, step, zero, (start, zero, zero, zero)
    )
    return *found, count


@pytest.fixture
def chunks_of_3(monkeypatch):
    follow_plan(monkeypatch, lambda size: Plan(min(size, 3), size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "plan"),
    [(11, Plan(3, 11)), (11, Plan(2, 4)), (11, Plan(11, 11)), (1, Plan(1, 1))],
)
def test_each_element_gets_what_it_would_alone(size, plan, monkeypatch):
    follow_plan(monkeypatch, lambda _: plan)
    # Counts that were batched would be refused by these `out_axes`.
    *found, passes, count = jax.vmap(collatz, out_axes=(0, 0, None, None))(STARTS[:size])
    assert_array_equal(found, np.vectorize(in_python)(STARTS[:size]))
    assert passes == count == found[0].max()


def test_an_empty_batch():
    assert jax.vmap(collatz)(STARTS[:0])[0].shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "share"), [(Plan(2, 16), 0.35), (Plan(2, 4), 0.35), (Plan(16, 16), 1)]
)
def test_finished_elements_are_left_alone(plan, share, monkeypatch):
    follow_plan(monkeypatch, lambda _: plan)
    seen = []

    def spy(n):
        jax.debug.callback(seen.append, n)

    jax.vmap(lambda n: collatz(n, spy=spy))(np.int32([871, *range(2, 17)]))
    jax.effects_barrier()
    assert share / 2 < len(seen) / (16 * 178) <= share


@pytest.mark.slow
@pytest.mark.parametrize("outer", [0, None])
def test_nested_batches_with_data_of_their_own(outer, chunks_of_3):
    starts = STARTS + np.arange(4, dtype="int32")[:, None] * (outer == 0)
    nested = jax.vmap(jax.vmap(collatz, (0, None)), (outer, 0))
    found = nested(starts if outer == 0 else STARTS, np.full(4, 3, "int32"))
    assert_array_equal(found[:2], np.vectorize(in_python)(starts))


@pytest.mark.slow
def test_a_collective_sees_the_whole_batch(chunks_of_3):
    def step(_, x):
        return jnp.minimum(x + lax.psum(x * 0 + 1, "batch"), 100)

    def run(x):
        return batching.while_loop(lambda x: x < 100, step, 0, x)[0]

    assert jax.vmap(run, axis_name="batch")(jnp.zeros(10, "int32"))[0] == 10


@pytest.mark.slow
def test_solves_and_their_derivatives(chunks_of_3, x64, capsys):
    rates = np.array([0.5, 0.97, 0.1, 1.05, 0.9, 0.0, 0.999])

    def solve(rate, **options):
        options |= {"method": optax.sgd(1.0), "max_steps": 800, "rtol": 1e-9}
        return jaxrna.fixed_point(lambda x: rate * x + 1, 0.0, **options)

    batch = jax.vmap(lambda rate: solve(rate, trace=True, progress=True))(rates)
    alone = jax.jit(lambda r: lax.map(lambda r: solve(r, trace=True), r))(rates)
    jax.tree.map(assert_allclose, batch, alone)
    assert batch.success.tolist() == [True, True, True, False, True, True, False]
    assert "800/800" in capsys.readouterr().err

    rates = rates[batch.success]
    for slopes in (
        jax.vmap(jax.grad(lambda rate: solve(rate).x)),
        jax.grad(lambda rates: jax.vmap(solve)(rates).x.sum()),
        lambda rates: jax.jvp(lambda r: jax.vmap(solve)(r).x, (rates,), (rates**0,))[1],
    ):
        assert_allclose(jax.jit(slopes)(rates), (1 - rates) ** -2, rtol=1e-6)


def widths(step, size, n, platform="cpu"):
    """Those at which a batch of maps, x → step(tanh(x)) + b, is compiled."""

    def solve(b):
        return jaxrna.fixed_point(lambda x: step(jnp.tanh(x)) + b, b, stride=1, rtol=1e-4).x

    export = jax.export.export(jax.jit(jax.vmap(solve)), platforms=[platform])
    module = export(jax.ShapeDtypeStruct((size, n), "float32")).mlir_module()
    return {int(w) for w in re.findall(rf"stablehlo\.tanh .*<(\d+)x{n}xf32>", module)}


def test_the_plan_is_that_of_the_platform_for_which_it_is_exported():
    (on_cpu,) = widths(jnp.cos, 4096, 77)
    assert 16 < on_cpu <= 512
    assert widths(jnp.cos, 4096, 77, "cuda") == {4096}


@pytest.mark.slow
def test_the_width_follows_the_work():
    assert widths(jnp.cos, 8, 77) == {8}
    assert max(widths(jnp.cos, 64, 20_000)) < max(widths(jnp.cos, 64, 1000)) < 64
    assert min(widths(jnp.cos, 10**6, 77, "cuda")) < 10**6


def repeated_on(a):
    return lax.while_loop(lambda a: a.max() > 1e-3, lambda a: a / 2, a)


@pytest.mark.parametrize("work", slow_except(["lu", "loop", "substitution"], "lu"))
def test_a_batch_whose_elements_share_most_of_the_work_runs_whole(work):
    n = 1000 if work == "substitution" else 300
    a = jnp.eye(n)
    step = {
        "lu": lambda x: jnp.linalg.solve(a, x),
        "loop": lambda x: repeated_on(a[0]) * x,
        "substitution": lambda x: jax.scipy.linalg.cho_solve((a, True), x),
    }[work]
    found = widths(step, 128, n)
    assert max(found) == 128
    assert min(found) >= 16


@pytest.mark.parametrize("name", slow_except(SOLVERS, "fixed_point"))
def test_checkify_sees_an_index_that_leaves_its_range_on_the_way(name):
    a, ones = np.float32(spd([0.5, 0.7, 1])), jnp.ones(3)

    def solve(reach):
        def operator(x):
            index = reach * (lax.stop_gradient(x[0]) != 0)
            return a @ x * (ones[reach] if name == "primal_dual" else ones[index])

        return SOLVERS[name](operator, ones, 0 * ones).x

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    assert checked(2)[0].get() is None
    assert "out-of-bounds" in checked(3)[0].get()


def test_a_batch_may_be_under_checkify():
    def solve(b):
        return jaxrna.fixed_point(lambda x: x / 2 + b, b, stride=3).x

    error, x = checkify.checkify(jax.vmap(solve), checkify.index_checks)(jnp.ones((2, 3)))
    assert error.get() is None
    assert_allclose(x, 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("starts", "data"), [("b", "4"), ("11", "n")])
def test_export_with_symbolic_shapes(starts, data, chunks_of_3):
    def run(start, data):
        def step(_, n):
            return jnp.where(n < 99, n + (n * data).max(), n)

        return batching.while_loop(lambda n: n < 99, step, 0, start)[1]

    shapes = jax.export.symbolic_shape(f"{starts}, {data}")
    specs = (jax.ShapeDtypeStruct((n,), "int32") for n in shapes)
    exported = jax.export.export(jax.jit(jax.vmap(run, (0, None))))(*specs)
    doublings = np.ceil(np.log2(np.maximum(99 / STARTS, 1)))
    assert_array_equal(exported.call(STARTS, np.ones(4, "int32")), STARTS * 2**doublings)
