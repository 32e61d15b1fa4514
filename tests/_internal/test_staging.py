"""A direct call solves today's problem, compiles only what is new, and holds no data."""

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


def _closest(target):
    return jaxrna.minimize(lambda x: jnp.sum((x - target()) ** 2), ZERO).x


# Each returns target(), which it calls only from inside the function that it is given.
FINDERS = {
    "minimize": _closest,
    "fixed_point": lambda t: jaxrna.fixed_point(lambda x: (x + t()) / 2, ZERO).x,
    "solve_linear": lambda t: jaxrna.solve_linear(lambda x: x / t(), ZERO + 1).x,
    "primal_dual": lambda t: (
        jaxrna.primal_dual(
            np.eye(2),
            jaxrna.prox.zero(),
            lambda v, step: (v + step * t()) / (1 + step),
            ZERO,
        ).x
    ),
    "record": lambda t: jaxrna.record(lambda x: 0 * x + t(), ZERO, 1).outputs[0],
}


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


class Model:
    def __init__(self):
        self.target = np.ones(2, "float32")

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_a_changed_object_is_seen_as_a_method_and_in_args():
    model = Model()
    calls = [
        lambda: jaxrna.minimize(model.loss, ZERO).x,
        lambda: jaxrna.minimize(lambda x, m: m.loss(x), ZERO, args=(model,)).x,
    ]
    for number, call in enumerate(calls * 2):
        if number < 2:
            model.target = np.full(2, 5.0 + number)
        else:
            model.target += 1  # In place.
        assert_allclose(call(), model.target, rtol=1e-5)


def test_a_fresh_method_and_new_numbers_need_no_trace_of_the_solver(monkeypatch):
    def solve(number):
        method = jaxrna.anderson(5)
        return jaxrna.fixed_point(
            lambda x, a: x / 2 + a, 0, args=(number,), method=method
        ).x

    solve(1.0)
    monkeypatch.setattr(jaxrna.solvers.loop.driver, "iterate", None)
    with compilations() as messages:
        assert_allclose(solve(2.0), 4, rtol=1e-5)
    assert not messages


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


def test_a_custom_derivative_survives_when_it_is_needed():
    def step(x, slope):
        clip = jax.custom_jvp(lambda x: x)
        clip.defjvp(lambda x, t: (x[0], slope * t[0]))
        return jaxrna.record(clip, x, 1).outputs[0]

    assert [jax.grad(step)(1.0, slope) for slope in (2.0, 3.0)] == [2, 3]


def _fingerprint(function):
    return jax.tree.structure(staging.hoisted(function, ZERO))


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
