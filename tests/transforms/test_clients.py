"""Real users of optimizers: Flax and Orbax."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import linen, nnx, serialization
from flax.training.train_state import TrainState

import jaxrna
from tests.helpers import transformations

X = np.random.default_rng(0).normal(size=(40, 3)).astype("float32") * np.float32(
    [1, 3, 0.3]
)
Y = X @ np.float32([[1], [-2], [3]]) + 0.5


def test_nnx_optimizer():
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxrna.rna(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X) - Y) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(loss)(model)
        optimizer.update(model, grads, value=value)

    for _ in range(20):
        step(model, optimizer)
    params = nnx.state(model, nnx.Param)
    nnx.update(
        model, jaxrna.eval_params(nnx.as_pure(optimizer.opt_state), nnx.as_pure(params))
    )
    assert loss(model) < 1e-8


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
