"""Callbacks, recorded traces and progress bars."""

import concurrent.futures
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import Status
from jaxrna.solvers.loop import progress_bar
from jaxrna.solvers.loop.batching import STEPS
from tests.helpers import SOLVERS, spd

A, B = np.float32(spd(np.linspace(0.1, 1, 30))), np.linspace(1, 2, 30, dtype="float32")
ZERO = 0 * B


@pytest.mark.slow
@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_a_callback_sees_what_the_trace_records_and_can_stop(solve):
    def run(callback):
        return solve(A, B, ZERO, callback=callback, trace=lambda now: now.x, max_steps=900)

    seen = []
    found = run(seen.append)
    rows = slice(len(seen))
    assert found.success
    assert [seen[0].num_steps, seen[-1].num_steps] == [0, found.num_steps]
    assert_allclose([now.x for now in seen], found.recorded[rows])
    assert_allclose([now.residual_norm for now in seen], found.trace.residual_norm[rows])
    assert_allclose(seen[-1].x, found.x, rtol=1e-2)
    assert np.isnan(found.recorded[len(seen) :]).all()

    last = min(2, len(seen) - 1)  # Newton's method may need only one step.

    def stop(now):
        if now.num_steps >= last:
            raise StopIteration

    for callback in (stop, lambda now: now.num_steps >= last):
        stopped = run(callback)
        assert stopped.status == Status.STOPPED
        assert stopped.num_steps == seen[last].num_steps
        assert any(np.allclose(stopped.x, now.x, atol=1e-6) for now in seen[:3])

    with pytest.raises(ZeroDivisionError):
        run(lambda now: 1 / 0)


def halve(x, a):
    return a * x + 1, {"count": 1, "twice": 2 * x}


@pytest.mark.slow
def test_a_trace_function_works_in_a_batch_and_a_callback_says_so():
    def run(a, **options):
        plain = optax.sgd(1.0)
        return jaxrna.fixed_point(
            halve, 0.0, args=(a,), method=plain, has_aux=True, max_steps=3, **options
        )

    found = jax.jit(jax.vmap(lambda a: run(a, trace=lambda now: now.aux)))(
        jnp.array([0, 0.5])
    )
    assert_allclose(found.recorded["twice"], [[0, 2, np.nan, np.nan], [0, 2, 3, 3.5]])
    assert found.recorded["count"].tolist() == [[1, 1, 0, 0], [1, 1, 1, 1]]
    assert len(found.trace) == 3
    with pytest.raises(TypeError, match="use trace=function"):
        jax.jit(lambda: run(0.5, callback=print))()


def test_the_aux_of_each_step_is_seen_with_a_line_search():
    found = jaxrna.minimize(
        lambda x: (jnp.cosh(x), 2 * x),
        1.0,
        method=optax.lbfgs(),
        has_aux=True,
        max_steps=2,
        trace=lambda now: now.aux - 2 * now.x,
    )
    assert_allclose(found.recorded, 0, atol=1e-6)


def test_a_trace_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match="Lower max_steps"):
        jaxrna.fixed_point(jnp.cos, 1.0, trace=True, max_steps=10**9)
    with pytest.raises(ValueError, match="record less"):
        jaxrna.fixed_point(jnp.cos, np.ones(10**5), trace=lambda now: now.x)


def loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from loops(inner)


def test_the_bar_is_drawn_every_ten_steps_from_outside_their_loop(monkeypatch):
    drawn = {}

    class Bar(progress_bar.tqdm):
        def update(self, n):
            super().update(n)
            drawn[self.n] = float(self.postfix.split()[-1])

    monkeypatch.setattr(progress_bar, "tqdm", Bar)

    def solve(x0):
        options = {"method": optax.sgd(1.0), "max_steps": 35, "progress": True}
        return jaxrna.fixed_point(lambda x: 0.99 * x, x0, **options).x

    named = [
        loop
        for loop in loops(jax.make_jaxpr(solve)(1.0).jaxpr)
        if str(loop.source_info.name_stack).endswith(STEPS)
    ]
    assert named
    assert not any(loop.effects for loop in named)

    solve(1.0).block_until_ready()
    jax.effects_barrier()
    steps, norms = np.array(sorted(drawn.items())).T
    assert steps.tolist() == [0, 10, 20, 30, 35]
    assert_allclose(norms, 0.01 * 0.99**steps, rtol=1e-3)


@pytest.mark.slow
def test_two_threads_get_a_bar_each(monkeypatch):
    bars, both_open = [], threading.Barrier(2, timeout=60)

    class Bar(progress_bar.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            bars.append(self)
            both_open.wait()

    monkeypatch.setattr(progress_bar, "tqdm", Bar)

    def solve(steps):
        plain = optax.sgd(1.0)
        return jaxrna.fixed_point(
            lambda x: x + 1, 0.0, method=plain, max_steps=steps, progress=True
        )

    compiled = jax.jit(solve).lower(1).compile()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda steps: compiled(steps).x.block_until_ready(), [35, 55]))
    jax.effects_barrier()
    assert sorted((bar.n, bar.total) for bar in bars) == [(35, 35), (55, 55)]
    assert not progress_bar._bars
