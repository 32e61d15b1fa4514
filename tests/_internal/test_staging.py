"""A direct call solves today's problem, compiles only what is new, and holds no data."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from jaxrna._internal import fingerprints, staging
from jaxrna._internal.packing import Packed
from tests.helpers import compilations

ZERO = np.zeros(2, "float32")
PLAIN = optax.sgd(0.5)  # It compiles far faster than the default methods.


def _closest(target):
    return jaxrna.minimize(lambda x: jnp.sum((x - target()) ** 2), ZERO, method=PLAIN).x


def _fixed_point(fun, x0=ZERO, **options):
    return jaxrna.fixed_point(fun, x0, method=PLAIN, rtol=1e-6, **options).x


def _step(fun, x0=ZERO, **options):
    return jaxrna.record(fun, x0, 1, **options).outputs[0]


# Each returns target(), which it calls only from inside the function that it is given.
FINDERS = {
    "minimize": _closest,
    "fixed_point": lambda t: _fixed_point(lambda x: (x + t()) / 2),
    "solve_linear": lambda t: jaxrna.solve_linear(lambda x: x / t(), ZERO + 1).x,
    "primal_dual": lambda t: (
        jaxrna.primal_dual(
            np.eye(2),
            jaxrna.prox.zero(),
            lambda v, step: (v + step * t()) / (1 + step),
            ZERO,
            method=optax.sgd(1.0),
            sigma=0.9,
            tau=0.9,
        ).x
    ),
    "record": lambda t: _step(lambda x: 0 * x + t()),
}


@pytest.mark.slow
@pytest.mark.parametrize("find", FINDERS.values(), ids=FINDERS)
def test_new_data_is_solved_for_compiles_nothing_and_is_freed(find):
    def helper(number):
        data = jnp.full(2, number)
        return find(lambda: data), weakref.ref(data)

    first, data = helper(1.0)
    with compilations() as messages:
        second, _ = helper(2.0)
    assert_allclose([first, second], [[1, 1], [2, 2]], rtol=1e-3)
    assert not messages
    gc.collect()
    assert data() is None


def _aligned_ones(size):
    """JAX reads such an array in place."""
    room = np.ones(size + 16, "float32")
    return room[-room.ctypes.data % 64 // 4 :][:size]


@jax.jit
def _slow_zero():
    """Whatever needs this runs only after the call that asked for it has returned."""
    x = jax.lax.fori_loop(0, 300, lambda _, x: jnp.sin(x), jnp.ones(20_000))
    return (x > 2).sum().astype("float32")


def _mean(x, y, late):
    return 0 * x + y.mean() + late


def _closed_over(y, late):
    return _fixed_point(lambda x: _mean(x, y * (1 + late), late))


def _as_start(y, late):
    return _fixed_point(lambda x: x + late, y).mean()


def _derivative(y, late):
    return jax.jvp(lambda a: _step(lambda x: (a * y).mean() + x), (late,), (1 + late,))[1]


def _swept(y, late):
    return jaxrna.sweep(_mean, {"late": late[None]}, args=(ZERO, y)).results


READERS = {
    "closed over": _closed_over,
    "args": lambda y, late: _step(_mean, args=(y, late)),
    "start": _as_start,
    "vmap": lambda y, late: jax.vmap(lambda a: _step(_mean, args=(y, a)))(late[None]),
    "derivative": _derivative,
    "sweep": _swept,
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [256, 2**19], ids=["small", "large"])
@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_numpy_array_may_be_refilled_as_soon_as_the_call_returns(read, size):
    y, found = _aligned_ones(size), []
    for _ in range(2):
        found.append(read(y, _slow_zero()))
        y += 1
    assert_allclose([np.mean(x) for x in found], [1, 2], rtol=1e-4)


def test_only_a_large_numpy_array_is_waited_for_and_it_is_not_copied(monkeypatch):
    large, waits = _aligned_ones(2**19), []
    monkeypatch.setattr(jax, "block_until_ready", lambda x: waits.append(x) or x)
    for y in (jnp.asarray(large), _aligned_ones(256)):
        _step(_mean, args=(y, jnp.zeros(())))
    assert not waits
    program = staging.hoisted(lambda x, y: x * large + y, 0.0, args=(large,))
    assert [np.shares_memory(x, large) for x in jax.tree.leaves(program)] == [True, True]


def test_a_numpy_scalar_array_may_change_in_place():
    staging._jit.cache_clear()
    a = np.array(1, "float32")
    for expected in (1, 2, 3):
        assert_allclose(_step(lambda x: x + a), expected)
        a[...] += 1


def _note(x, log):
    log.append(1)
    return x


@pytest.mark.parametrize(
    "holding",
    [
        lambda log: functools.partial(_note, log=log),
        lambda log: lambda x, a=log: _note(x, a),
    ],
    ids=["partial", "default"],
)
@pytest.mark.parametrize(
    "call",
    [lambda f, x: jax.pure_callback(f, x, x), lambda f, x: jax.debug.callback(f, x) or x],
    ids=["pure", "debug"],
)
def test_a_callback_gets_its_own_objects(holding, call):
    logs = [], []
    for log in logs:
        jax.block_until_ready(_step(functools.partial(call, holding(log))))
        jax.effects_barrier()
        assert log == [1]
        log.clear()


def test_a_custom_jvp_takes_a_keyword():
    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def shrink(x, factor):
        return x / factor

    shrink.defjvp(lambda factor, x, t: (x[0] / factor, t[0] / factor))
    assert_allclose(_fixed_point(lambda x: shrink(x, factor=2) + 1), 2, rtol=1e-5)


def test_a_custom_vmap_compiles_once_and_its_rule_is_used_as_it_is_now():
    offset = [10]
    shift = jax.custom_batching.custom_vmap(lambda x: x + 1)
    shift.def_vmap(lambda _, batched, x: (x + offset[0], batched[0]))
    _step(shift)
    with compilations() as messages:
        assert_allclose(_step(shift), 1)
    assert not messages
    for offset[0] in (10, 20):
        assert_allclose(jax.vmap(lambda x: _step(shift, x))(ZERO), offset[0])


def test_a_function_may_read_a_ref():
    def solve(ref, scale=1.0):
        return _fixed_point(lambda x: jax.nn.relu(x) / 2 + scale * ref[...])

    ref = jax.new_ref(jnp.ones(2))
    swept = jaxrna.sweep(functools.partial(solve, ref), {"scale": [1.0]}).results[0]
    assert_allclose([jax.jit(solve)(ref), swept], 2, rtol=1e-5)
    _step(lambda x: jax.ref.addupdate(ref, ..., x + 1) or x)
    assert_allclose(ref[...], 2)


class Model:
    def __init__(self):
        self.target = np.ones(2, "float32")

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_a_changed_object_is_seen_as_a_method_and_in_args():
    model = Model()
    calls = [
        lambda: jaxrna.minimize(model.loss, ZERO, method=PLAIN).x,
        lambda: (
            jaxrna.minimize(lambda x, m: m.loss(x), ZERO, args=(model,), method=PLAIN).x
        ),
    ]
    for number, call in enumerate(calls * 2):
        if number < 2:
            model.target = np.full(2, 5.0 + number)
        else:
            model.target += 1  # In place.
        assert_allclose(call(), model.target, rtol=1e-5)


def test_a_fresh_method_and_new_numbers_need_no_trace_of_the_solver():
    def solve(number):
        method = jaxrna.anderson(5)
        return jaxrna.fixed_point(
            lambda x, a: x / 2 + a, 0, args=(number,), method=method
        ).x

    jax.clear_caches()
    with compilations("Finished tracing _iterate") as traces:
        solve(1.0)
        with compilations() as compiled:
            assert_allclose(solve(2.0), 4, rtol=1e-5)
    assert len(traces) == 1
    assert not compiled


def test_a_change_in_a_method_or_in_a_custom_derivative_is_seen():
    settings = {"step": 0.25, "slope": 1.0}
    method = optax.sgd(lambda _: settings["step"])

    @jax.custom_jvp
    def line(x):
        return -x

    line.defjvp(lambda x, t: (line(*x), -settings["slope"] * t[0]))

    def one_step():
        return jaxrna.minimize(line, 0.0, method=method, max_steps=1).x

    assert one_step() == 0.25
    settings["step"] = 0.5
    assert one_step() == 0.5
    settings["slope"] = 3.0
    assert one_step() == 1.5


def _hidden_in_jit(data):
    return jax.jit(lambda x: jax.jit(lambda y: y * data)(x) + 1)


def _hidden_in_a_rule(data):
    scale = jax.custom_vjp(lambda x: x * data)
    scale.defvjp(lambda x: (scale(x), None), lambda _, t: (t * data,))
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, y: scale(y), x) + 1


@pytest.mark.slow
@pytest.mark.parametrize("hide", [_hidden_in_jit, _hidden_in_a_rule])
def test_arrays_within_other_transformations_are_lifted_out(hide):
    run = staging.compiled(lambda x, *, function: function(x))

    def helper(number):
        data = jnp.full(2, number)
        return run(ZERO + 1, function=hide(data)), weakref.ref(data)

    _, data = helper(1.0)
    with compilations() as messages:
        assert_allclose(helper(2.0)[0], 3)
    assert not messages
    gc.collect()
    assert data() is None


@pytest.mark.slow
def test_a_custom_derivative_survives_when_it_is_needed():
    def step(x, slope):
        clip = jax.custom_jvp(lambda x: x)
        clip.defjvp(lambda x, t: (x[0], slope * t[0]))
        return jaxrna.record(clip, x, 1).outputs[0]

    assert [jax.grad(step)(1.0, slope) for slope in (2.0, 3.0)] == [2, 3]


def _fingerprint(function):
    return staging.hoisted(function, ZERO).fingerprint


def test_fingerprints_tell_computations_apart():
    def makers():
        return [
            lambda x: x + 0.0,
            lambda x: x + -0.0,
            lambda x: x + np.nan,
            lambda x: x - jnp.sin(x),
            lambda x: jnp.sin(x) - x,
            lambda x: (x,),
            lambda x: [x],
            lambda x: x**2,
            lambda x: x**3,
            lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
            lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.tan, x),
            lambda x: jax.pure_callback(np.sin, x, x),
            lambda x: jax.pure_callback(np.cos, x, x),
            lambda x: jax.nn.relu(x),
        ]

    first, second = (list(map(_fingerprint, makers())) for _ in range(2))
    assert np.array_equal([[a == b for a in first] for b in second], np.eye(len(first)))


def test_only_library_functions_are_keyed_without_a_trace():
    def key(method):
        return fingerprints.of(method, strict=True)

    assert key(optax.lbfgs()) == key(optax.lbfgs()) != key(optax.lbfgs(memory_size=3))
    with pytest.raises(fingerprints.OpaqueError):
        key(optax.sgd(lambda _: 1.0))


def test_the_cache_is_bounded():
    run = staging.compiled(lambda x, *, label: x)
    for label in range(staging.MAX_CACHED_PROGRAMS + 5):
        jax.eval_shape(lambda x, label=label: run(x, label=label), ZERO)
    assert staging._jit.cache_info().currsize == staging.MAX_CACHED_PROGRAMS


def test_packing_loses_nothing():
    tree = {"a": jnp.arange(6.0).reshape(2, 3), "b": (True, 3, None, jnp.ones(300), 2.5)}
    packed = Packed.of(tree)
    assert len(jax.tree.leaves(packed)) == 4
    assert jax.tree.all(jax.tree.map(np.array_equal, packed.unpack(), tree))


@pytest.fixture
def new_rules():
    """JAX's coming form of custom derivatives, for one test."""
    names = "jax_custom_jvp3", "jax_custom_vjp3"
    if not all(name in jax.config.values for name in names):
        pytest.skip("This JAX has only one form of custom derivatives.")
    before = {name: jax.config.values[name] for name in names}
    for name in names:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("solve", [jaxrna.fixed_point, jaxrna.minimize])
def test_the_new_form_of_a_custom_rule_compiles_once_and_is_obeyed(solve, new_rules):
    @jax.custom_vjp
    def doubling(b):
        return b

    doubling.defvjp(lambda b: (b, None), lambda _, g: (2 * g,))

    def run(b):
        def fun(x):
            x, c = jax.nn.relu(x), doubling(b)
            return x / 2 + c / 2 if solve is jaxrna.fixed_point else (x - c) ** 2 / 2

        return solve(fun, 1.0, method=PLAIN, rtol=1e-5).x

    first, second = jnp.float32(2), jnp.float32(3)
    run(first)
    with compilations() as messages:
        x = run(second)
    assert not messages
    np.testing.assert_allclose(x, 3, rtol=1e-3)
    if solve is jaxrna.fixed_point:
        np.testing.assert_allclose(jax.grad(run)(second), 2, rtol=1e-3)
