"""Real users of optimizers: Flax, Equinox and Orbax."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, serialization
from flax.training.train_state import TrainState

import jaxrna
from tests.helpers import import_nnx, transformations

X = np.random.default_rng(0).normal(size=(40, 3)).astype("float32") * np.float32(
    [1, 3, 0.3]
)
Y = X @ np.float32([[1], [-2], [3]]) + 0.5
INPUTS = np.float32([[1, 0], [-1, 0], [0, 1], [0, -1]]) * np.float32([1.2, 0.8])
TARGETS = INPUTS @ np.float32([[1], [-2]]) + 0.5
# Between them, these hold every kind of state.
KINDS = [
    "rna_rescale",
    "accelerate",
    "anderson_attracting",
    "offline_rna",
    "adaptive_nesterov",
    "chebyshev",
]


def scaled_loss(predictions):
    """Its curvatures lie in [1, 4], as `transformations()` wants."""
    return jnp.sum((predictions - TARGETS) ** 2) / 2


@pytest.mark.parametrize("name", KINDS)
def test_nnx_optimizer(name):
    nnx = import_nnx()
    model = nnx.Sequential(nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.Dropout(0.0))
    optimizer = nnx.Optimizer(model, transformations()[name](), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params):
            return scaled_loss(nnx.merge(graph, params, rest)(INPUTS))

        value, grads = jax.value_and_grad(loss)(params)
        optimizer.update(model, grads, value=value, value_fn=loss)

    for _ in range(30):
        step(model, optimizer)
    params = nnx.state(model, nnx.Param)
    best = jax.jit(jaxrna.eval_params)(optimizer.opt_state, params)
    nnx.update(model, best)
    assert scaled_loss(model(INPUTS)) < 1e-6
    if name == "accelerate":
        pure = jaxrna.eval_params(nnx.as_pure(optimizer.opt_state), nnx.as_pure(params))
        chex.assert_trees_all_equal(pure, nnx.as_pure(best))


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_equinox_filtered_updates(name):
    model = eqx.nn.MLP(2, 1, width_size=0, depth=0, key=jax.random.key(0))
    optimizer = transformations()[name]()

    @eqx.filter_jit
    def step(model, state):
        params, rest = eqx.partition(model, eqx.is_inexact_array)

        def loss(params):
            return scaled_loss(jax.vmap(eqx.combine(params, rest))(INPUTS))

        value, grads = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimizer.update(grads, state, params, value=value, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(30):
        model, state = step(model, state)
    best = eqx.filter_jit(jaxrna.eval_params)(state, model)
    assert best.activation is model.activation
    assert scaled_loss(jax.vmap(best)(INPUTS)) < 1e-6


def test_train_state():
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), X)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=jaxrna.rna())

    def loss(params):
        return jnp.mean((model.apply(params, X) - Y) ** 2)

    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(20):
        state = step(state)
    assert loss(jaxrna.eval_params(state.opt_state, state.params)) < 1e-8


def test_a_checkpoint_resumes_to_the_same_iterates(tmp_path):
    optimizers = {name: make() for name, make in transformations().items()}

    def loss(x):
        return jnp.sum(jnp.linspace(1, 3, 20) * x**2 / 2 + jnp.sin(x))

    @jax.jit
    def step(runs):
        def one(optimizer, x, state):
            value, grads = jax.value_and_grad(loss)(x)
            updates, state = optimizer.update(grads, state, x, value=value, value_fn=loss)
            return optax.apply_updates(x, updates), state

        return {name: one(optimizers[name], *run) for name, run in runs.items()}

    fresh = {name: (jnp.ones(20), o.init(jnp.ones(20))) for name, o in optimizers.items()}
    saved = step(step(step(fresh)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh)
    from_flax = serialization.from_bytes(fresh, serialization.to_bytes(saved))
    for restored in (from_orbax, from_flax):
        chex.assert_trees_all_equal(step(step(restored)), step(step(saved)))
