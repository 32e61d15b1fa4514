"""Tests on 4 CPU devices. test_devices.py runs them, since they need a fresh process."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxrna
from jaxrna._internal import tree
from jaxrna.solvers.coordinates.padding import Padding
from jaxrna.solvers.loop.chunk_width import Plan
from tests.helpers import (
    SOLVERS,
    follow_plan,
    program_size,
    slow_except,
    spd,
    train,
    transformations,
)

# With fewer threads than devices, XLA's batched linear algebra can wait for ever.
os.environ["NPROC"] = "8"
jax.config.update("jax_num_cpu_devices", 4)

CURVATURES = np.linspace(1, 4, 96, dtype="float32").reshape(48, 2)
ROWS = PartitionSpec("rows")
PLAIN = optax.sgd(1.0)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def sharded(request):
    mesh = jax.make_mesh((4,), ("rows",), (request.param,))
    with jax.set_mesh(mesh):
        yield jax.device_put(CURVATURES, NamedSharding(mesh, ROWS))


def run_without_gathers(function, argument):
    program = jax.jit(function).lower(argument).compile()
    text = program.as_text()
    assert "all-gather" not in text
    assert not re.search(r"\[(\d+,)?48,2\]", text), "Some array is whole on one device."
    return program(argument)


def assert_history_is_sharded(state):
    big = [x for x in jax.tree.leaves(state) if x.shape[-2:] == (48, 2)]
    assert big
    assert all(x.addressable_shards[0].data.shape[-2:] == (12, 2) for x in big)


@pytest.mark.parametrize("name", slow_except(transformations(), "anderson"))
def test_transformations(name, sharded):
    optimizer = transformations()[name]()

    def fit(c):
        x, state, _ = train(optimizer, lambda x: jnp.sum(c * x * x / 2 - x), c, 40)
        return jaxrna.eval_params(state, x), state

    x, state = run_without_gathers(fit, sharded)
    assert_allclose(x, 1 / CURVATURES, atol=1e-3)
    assert_history_is_sharded(state)
    assert_history_is_sharded(jax.jit(optimizer.init)(sharded))


def test_a_state_is_sharded_and_finite_whatever_the_params_hold(sharded):
    state = jax.jit(jaxrna.anderson().init)(sharded * np.inf)
    assert_history_is_sharded(state)
    assert not any(np.any(x) for x in jax.tree.leaves(state) if x.shape[-2:] == (48, 2))


@pytest.mark.parametrize("name", slow_except(SOLVERS, "fixed_point"))
def test_solvers(name, sharded):
    def solve(c):
        return SOLVERS[name](lambda x: c * x / 4, c * c, 0 * c).x

    assert_allclose(run_without_gathers(solve, sharded), 4 * CURVATURES, rtol=5e-3)


@pytest.mark.slow
def test_a_derivative_and_a_recorded_run(sharded):
    def total(c):
        solved = jaxrna.fixed_point(lambda x: x / 2 + c, c).x
        history = jaxrna.record(lambda x: x / 2 + c, c, 2)
        return jnp.sum(solved + jaxrna.extrapolate(history))

    assert_allclose(run_without_gathers(jax.grad(total), sharded), 4, rtol=1e-3)


@pytest.mark.parametrize("make", [jaxrna.rna, jaxrna.anderson])
@pytest.mark.slow
def test_a_step_makes_one_reduction(make, sharded):
    # A small problem takes a second one, which is cheaper there than a branch around it.
    large = jax.device_put(np.ones((tree.LARGE, 2), "float32"), sharded.sharding)
    optimizer, params = make(), {"a": large, "b": sharded}
    program = jax.jit(optimizer.update).lower(params, optimizer.init(params), params)
    entry = program.compile().as_text().split("ENTRY")[1]
    assert len(re.findall(r" all-reduce(-start)?\(", entry)) == 1


@pytest.mark.slow
def test_a_sweep_equals_that_on_one_device():
    @jax.jit  # Traced once for all the sweeps.
    def run(c, mixing):
        return jaxrna.fixed_point(lambda x: jnp.cos(x) / c, 0 * c, method=optax.sgd(mixing))

    options = {"grid": {"mixing": np.linspace(0.3, 1, 7)}, "args": (CURVATURES,)}
    one = jaxrna.sweep(run, devices=jax.devices()[:1], **options)
    for batch_size in (None, 1, 6):
        four = jaxrna.sweep(run, batch_size=batch_size, **options)
        assert four.results.success.all()
        assert_allclose(four.results.x, one.results.x, atol=1e-4)
        assert four.best(lambda s: s.num_evals)[1].success


def test_a_sweep_inside_a_mesh_keeps_the_data_sharded(sharded):
    def swept(c):
        grid = {"row": c[:, 0], "shift": [0.0, 1.0]}
        return jaxrna.sweep(lambda c, row, shift: (c * row).sum() + shift, grid, args=(c,))

    expected = CURVATURES.sum() * CURVATURES[:, :1] + [0, 1]
    for runs in (swept(sharded), jax.jit(swept)(sharded)):
        assert_allclose(runs.results, expected, rtol=1e-5)
        assert_allclose(runs.best()[0]["row"], 1)
    doubled = jaxrna.sweep(lambda c, k: k * c, {"k": [1, 2]}, args=(sharded,)).results
    assert doubled.addressable_shards[0].data.shape == (2, 12, 2)


def test_a_sweep_inside_a_sweep():
    def inner(a):
        return jaxrna.sweep(lambda b: a * b, {"b": [1, 10]}).results

    assert jaxrna.sweep(inner, {"a": [1, 2]}).results.tolist() == [[1, 10], [2, 20]]


def test_a_sweep_may_close_over_an_array_on_one_device():
    scale = jax.device_put(np.float32([3, 5]), jax.devices()[2])
    assert jaxrna.sweep(lambda a: a * scale.sum(), {"a": [1, 2]}).results.tolist() == [
        8,
        16,
    ]


A = np.float32(spd(np.linspace(0.2, 1, 3)))
B, ZEROS = np.arange(12, dtype="float32"), np.zeros(3, "float32")
ANSWERS = np.linalg.solve(A, B.reshape(4, 3).T).T.ravel()


def on_each_shard(function, out_specs=ROWS, **options):
    """With the default checks, under which a loop's carry must vary from the start."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    return jax.shard_map(function, mesh=mesh, in_specs=ROWS, out_specs=out_specs, **options)


@pytest.mark.parametrize("name", slow_except(SOLVERS, "solve_linear"))
def test_solvers_and_their_derivatives_inside_shard_map(name):
    def total(b):
        x = on_each_shard(lambda b: SOLVERS[name](A, b, ZEROS, rtol=1e-5).x)(b)
        return x.sum(), x

    slopes, x = jax.jit(jax.grad(total, has_aux=True))(B)
    assert_allclose(x, ANSWERS, atol=0.02)
    assert_allclose(slopes, np.tile(np.linalg.inv(A).sum(0), 4), atol=0.02)


@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.slow
def test_an_objective_summed_over_shards(check_vma):
    def fit(b):
        if check_vma:
            return jaxrna.minimize(lambda x: lax.psum(sum((x - b) ** 2), "rows"), ZEROS).x
        return jaxrna.fixed_point(
            lambda x: lax.pmean(x + b, "rows") / 2, ZEROS, method=PLAIN
        ).x

    found = jax.jit(on_each_shard(fit, PartitionSpec(), check_vma=check_vma))(B)
    assert_allclose(found, B.reshape(4, 3).mean(0), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sharded"),
    [
        ("minimize", AxisType.Auto),
        ("root", AxisType.Auto),
        ("fixed_point", AxisType.Explicit),
        ("solve_linear", AxisType.Explicit),
    ],
    indirect=["sharded"],
)
def test_the_gradients_of_a_sharded_batch_of_small_solves(name, sharded):
    def total(c, scale):
        return SOLVERS[name](lambda x: scale * c * x, 0 * c + 1, 0 * c).x.sum()

    scale = jax.device_put(np.float32(0.25), PartitionSpec())
    by_c, by_scale = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (0, None)))(sharded, scale)
    assert_allclose(by_c, -4 / CURVATURES**2, rtol=1e-2)
    assert_allclose(by_scale, -16 * (1 / CURVATURES).sum(1), rtol=1e-2)


def coupled(rates):
    def step(x):
        return rates * x + lax.pmean(x, "rows") / 1000 + 1

    return jaxrna.fixed_point(step, 0 * rates, method=PLAIN).success[None]


@pytest.mark.slow
def test_shards_that_could_leave_each_other_waiting():
    rates = np.float32([0.1, 0.99, 0.9, 0.99])
    with pytest.raises(ValueError, match=r"collective over \['rows'\].*outside shard_map"):
        jax.jit(on_each_shard(coupled))(rates)
    assert not jax.jit(on_each_shard(coupled, check_vma=False))(rates).all()


@pytest.mark.slow
def test_batches_on_a_mesh(sharded, monkeypatch):
    follow_plan(monkeypatch, lambda size: Plan(2, size))

    def solve(c):
        return jaxrna.fixed_point(lambda x: x - c * x / 4 + 1, 0 * c, method=PLAIN).x

    # Chunks are gathered within a shard, and never across devices.
    batch, mesh = jax.vmap(solve), sharded.sharding.mesh
    for run in (batch, jax.shard_map(batch, mesh=mesh, in_specs=ROWS, out_specs=ROWS)):
        assert_allclose(run_without_gathers(run, sharded), 4 / CURVATURES, rtol=1e-3)


def test_small_leaves_are_joined_unless_they_are_on_a_mesh():
    def solve(c):
        def step(x):
            return jax.tree.map(lambda x, c: x / 2 + c, x, c)

        return jaxrna.fixed_point(step, c, rtol=1e-4).x

    rows = NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), ROWS)
    joined, apart = (
        program_size(solve, [leaf] * 4) - program_size(solve, [leaf] * 3)
        for leaf in (CURVATURES, jax.device_put(CURVATURES, rows))
    )
    assert 0 < joined < apart / 2
    found = run_without_gathers(solve, jax.device_put([CURVATURES] * 3, rows))
    assert_allclose(found, [2 * CURVATURES] * 3, rtol=1e-3)


def test_a_batch_that_jit_shards_moves_no_rows():
    def solve(b):
        return jaxrna.fixed_point(lambda x: jnp.cos(x) / 2 + b, b, method=PLAIN).x

    rows = NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), ROWS)
    program = jax.jit(jax.vmap(solve), in_shardings=rows).lower(np.ones((1024, 200), "f"))
    lines = re.findall(r"= (.*) (?:all-\w+|collective-\w+)\(", program.compile().as_text())
    assert lines
    assert not re.search(r"\[\d", "".join(lines)), "More than scalars are exchanged."


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("sharded", [AxisType.Auto], indirect=True)
def test_default_methods_on_a_sharded_batch(name, sharded):
    def solve(c):
        return SOLVERS[name](lambda x: c * x / 4, c * c, 0 * c).x

    assert_allclose(jax.jit(jax.vmap(solve))(sharded), 4 * CURVATURES, rtol=5e-3)


def test_the_steps_of_an_untraced_solve_run_on_the_first_cpu(monkeypatch):
    """Another device stands for a GPU that is the default."""
    gpu, ours, theirs = jax.devices()[2], set(), set()
    unpad = Padding.unpad

    def spy(self, x):
        ours.update(x.devices())
        return unpad(self, x)

    def step(x):
        theirs.update(jnp.zeros(()).devices())
        return jax.device_put(x / 2 + 1, gpu)

    monkeypatch.setattr(Padding, "unpad", spy)
    with jax.default_device(gpu):
        assert jaxrna.fixed_point(step, ZEROS, jit=False, method=PLAIN).success
    assert (ours, theirs) == ({jax.devices()[0]}, {gpu})


@pytest.mark.parametrize("shape", [(8, 8), (4, 16), (16, 4)])
def test_no_device_gets_all_of_a_row_or_a_column(shape):
    grid = {"row": np.arange(shape[0]), "column": np.arange(shape[1])}
    device = jaxrna.sweep(lambda **_: lax.axis_index("sweep"), grid).results
    assert np.bincount(device.ravel()).tolist() == [16] * 4
    for line in (*np.array(device), *np.array(device).T):
        assert np.bincount(line).max() <= len(line) / 2


def published(b):
    method = jaxrna.restarted_rna(optax.sgd(1.0), 4, tau=100.0, every=2)
    return SOLVERS["fixed_point"](A, b, ZEROS, method=method).x


def recorded(b):
    history = jaxrna.record(lambda x: x - A @ x + b, ZEROS, 5)
    best = jaxrna.extrapolate_best(history, lambda x: x @ (A @ x / 2 - b))
    return (best + jaxrna.extrapolate(history, tau=1e3)) / 2


def preconditioned(b):
    def operator(x):
        return A @ x * (1 + b[0])

    bounds = jaxrna.spectrum_bounds(operator, ZEROS)
    return jaxrna.chebyshev_preconditioner(operator, bounds, 20)(b) * (1 + b[0])


def swept(b):
    return jaxrna.sweep(lambda row: row @ b, {"row": np.linalg.inv(A)}).results


@pytest.mark.parametrize("function", [published, recorded, preconditioned, swept])
@pytest.mark.slow
def test_the_other_functions_inside_shard_map(function):
    assert_allclose(jax.jit(on_each_shard(function))(B), ANSWERS, atol=0.02)
