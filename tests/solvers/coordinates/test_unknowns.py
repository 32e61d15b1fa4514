"""Models, frozen leaves, and the user's own gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import import_nnx

nnx = import_nnx()

INPUTS = np.linspace(-1, 1, 20, dtype="float32")[:, None]
PLAIN = optax.sgd(0.25)  # It compiles far faster than the default methods.


def misfit(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)


def test_an_equinox_model_comes_back_trained_but_for_its_frozen_layer():
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    frozen = eqx.tree_at(
        lambda m: m.layers[0].bias, jax.tree.map(lambda _: False, model), True
    )
    found = jaxrna.minimize(misfit, model, frozen=frozen, max_steps=100)
    assert isinstance(found.x, eqx.nn.MLP)
    assert misfit(found.x) < misfit(model) / 100
    assert found.x.layers[0].bias is model.layers[0].bias
    assert "MLP" in str(found)


@pytest.mark.slow
def test_a_solution_with_records_passes_through_equinoxs_filters():
    found = jaxrna.fixed_point(
        jnp.cos, 1.0, trace=lambda now: now.x, max_steps=2, method=PLAIN
    )
    assert eqx.combine(*eqx.partition(found, eqx.is_array)).recorded is found.recorded


@pytest.mark.slow
def test_scipys_pairs_of_bounds_cover_frozen_scalars_too():
    pairs, frozen = [(0, 1), (0, 5), (2, 3)], (False, True, False)
    found = jaxrna.minimize(sum, (0.5, 9.0, 2.5), frozen=frozen, bounds=pairs, method=PLAIN)
    assert found.x == (0, 9, 2)


@pytest.mark.slow
def test_an_nnx_model_with_dropout_comes_back_trained():
    class Network(nnx.Module):
        def __init__(self, rngs):
            self.first, self.last = (
                nnx.Linear(1, 32, rngs=rngs),
                nnx.Linear(32, 1, rngs=rngs),
            )
            self.dropout = nnx.Dropout(0.1, rngs=rngs)

        def __call__(self, x):
            return self.last(self.dropout(jnp.tanh(self.first(x))))

    def loss(model):
        return jnp.mean((model(INPUTS) - INPUTS**2) ** 2)

    model = Network(nnx.Rngs(0))
    found = jaxrna.minimize(loss, model, max_steps=100)
    assert isinstance(found.x, Network)
    # The mask is the same as in training. The fit may be exact but for rounding.
    assert_allclose(loss(found.x), found.value, rtol=1e-2, atol=1e-12)
    assert found.value < loss(model) / 20


class Tied(nnx.Module):
    def __init__(self):
        self.a = self.b = nnx.Param(jnp.zeros(()))
        self.first = self.second = nnx.Dict(w=nnx.Param(jnp.zeros(())))
        self.mask, self.mean = nnx.Variable(jnp.array([1, 0])), nnx.BatchStat(jnp.ones(()))


def _tied_loss(m):
    misses = m.a[...] - 1, m.b[...] - 3, m.first.w[...], m.second.w[...] - 2 * m.mean[...]
    return sum(miss**2 for miss in misses) * m.mask[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, jax.grad(_tied_loss, allow_int=True)])
def test_nnx_params_alone_are_trained_and_tied_ones_stay_tied(jac):
    model = Tied()
    found = jaxrna.minimize(_tied_loss, model, jac=jac, method=PLAIN).x
    assert found.a is found.b
    assert found.first is found.second
    assert_allclose([found.a[...], found.first.w[...], found.mean[...]], [2, 1, 1], 1e-3)
    assert found.mask[...] is model.mask[...]
    assert model.a[...] == 0


def test_a_map_solves_for_nnx_state_too_and_one_frozen_use_freezes_a_variable():
    def update(m):
        m.mean[...], m.a[...] = m.mean[...] / 2 + 2, 7.0
        return m

    frozen = jax.tree.map_with_path(lambda path, _: path[0].name == "b", Tied())
    found = jaxrna.fixed_point(update, Tied(), frozen=frozen, method=optax.sgd(1.0)).x
    assert_allclose([found.mean[...], found.a[...], found.b[...]], [4, 0, 0], 1e-3)


class Scaled(eqx.Module):
    weight: jax.Array
    scale: float = 0.5


@pytest.mark.slow
def test_an_equinox_modules_numbers_are_settings_unless_it_has_nothing_else():
    def loss(m):
        return (m.weight - 1) ** 2 + (m.scale - 2) ** 2

    found = jaxrna.minimize(loss, Scaled(jnp.zeros(())), method=PLAIN).x
    assert_allclose([found.weight, found.scale], [1, 0.5], 1e-3)
    found = jaxrna.minimize(loss, Scaled(0.0), method=PLAIN).x
    assert_allclose([found.weight, found.scale], [1, 2], 1e-3)


@pytest.mark.slow
def test_attention_which_holds_a_dropout_works_as_the_start_and_in_args():
    def loss(model, other):
        x = INPUTS[:3]
        return jnp.sum((model(x, x, x) - other(x, x, x)) ** 2)

    start, target = (eqx.nn.MultiheadAttention(1, 1, key=jax.random.key(k)) for k in (0, 1))
    found = jaxrna.minimize(loss, start, args=(target,), method=PLAIN, max_steps=20)
    assert found.x.dropout == start.dropout
    assert found.value < loss(start, target) / 2


def picked(p):
    return jnp.sum((p["w"][p["fixed"]["index"]] - p["fixed"]["target"]) ** 2)


def test_frozen_leaves_stay_as_they_are_and_carry_derivatives():
    def solve(target):
        start = {"w": np.zeros(3), "fixed": {"index": np.array([2, 0]), "target": target}}
        found = jaxrna.minimize(
            picked,
            start,
            frozen={"w": False, "fixed": True},
            bounds=({"w": -1.0, "fixed": None}, 4.0),
            preconditioner=lambda v: jax.tree.map(lambda x: 2 * x, v),
        )
        assert found.x["fixed"]["index"] is start["fixed"]["index"]
        return found.x["w"]

    w, slope = jax.jvp(solve, (jnp.array([5.0, 3.0]),), (jnp.ones(2),))
    assert_allclose([w, slope], [[3, 0, 4], [1, 0, 0]], atol=1e-5)


@pytest.mark.slow
def test_a_map_leaves_its_frozen_part_alone():
    found = jaxrna.fixed_point(lambda p: (p[0] / p[1] + 1, 9), (0, 2), frozen=(False, True))
    assert_allclose(found.x[0], 2)
    assert found.x[1] == 2


@pytest.mark.slow
def test_an_index_that_became_a_float_is_named():
    start = {"w": np.zeros(3), "fixed": {"index": np.array([2, 0]), "target": 1.0}}
    with pytest.raises(TypeError, match=r"x0\['fixed'\]\['index'\] into floats.*frozen="):
        jaxrna.minimize(picked, start)


def _distance(z):
    return jnp.sum(abs(z["a"] - (1 + 2j)) ** 2) + (z["b"] - 3) ** 2, z["b"]


def _gradient(z):
    return {"a": 2 * (z["a"] - (1 + 2j)).conj(), "b": 2 * (z["b"] - 3)}


def _looping(z):  # Reverse mode cannot differentiate this.
    return _distance(jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1]), (0, z))[1])


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (_looping, "forward"),
        (lambda z: _distance(jax.lax.stop_gradient(z)), _gradient),
        (lambda z: (_distance(jax.lax.stop_gradient(z)), _gradient(z)), True),
    ],
    ids=["forward", "function", "together"],
)
def test_each_kind_of_jac(fun, jac):
    found = jaxrna.minimize(
        fun, {"a": np.zeros(2, "complex64"), "b": 0}, jac=jac, has_aux=True, method=PLAIN
    )
    assert found.success
    assert_allclose([*found.x["a"], found.aux], [1 + 2j, 1 + 2j, 3], rtol=1e-4)


class Opaque(nnx.Module, pytree=False):
    def __init__(self):
        self.weight = nnx.Param(jnp.ones(2))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("solve", [jaxrna.minimize, jaxrna.fixed_point])
def test_an_nnx_module_that_is_no_pytree_is_refused_by_name(solve, jit):
    for x0 in (Opaque(), {"a": Opaque(), "b": np.ones(2)}, nnx.List([Opaque()])):
        with pytest.raises(TypeError, match=r"x0.* Opaque.*pytree=False.*nnx\.split"):
            solve(lambda x: x, x0, jit=jit)


@pytest.mark.slow
def test_the_state_of_an_nnx_module_that_is_no_pytree_is_solved_for():
    graph, state = nnx.split(Opaque())

    def loss(state):
        return jnp.sum((nnx.merge(graph, state).weight[...] - 3) ** 2)

    found = jaxrna.minimize(loss, state, method=PLAIN)
    assert_allclose(nnx.merge(graph, found.x).weight[...], 3, rtol=1e-3)
