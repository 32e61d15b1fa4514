"""A physics-informed network in float32: Adam first, and then a second optimizer."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxrna
from benchmarks.report import geometric_mean, print_table, race

WIDTHS, NUM_POINTS, SEEDS = (1, 20, 20, 1), 64, 8
ADAM_STEPS, EVALUATIONS = 1000, 3000
Layers = list[tuple[Array, Array]]


def _exact(t: Array) -> Array:
    return jnp.sin(jnp.pi * t) + 0.3 * jnp.sin(3 * jnp.pi * t)


def _network(layers: Layers, t: Array) -> Array:
    h = t[None]
    for weights, bias in layers[:-1]:
        h = jnp.tanh(h @ weights + bias)
    return (h @ layers[-1][0] + layers[-1][1])[0]


def loss(layers: Layers) -> Array:
    """The mean square of the residual of Poisson's equation on [0, 1], and of the ends."""

    def error(t: Array) -> Array:
        return _network(layers, t) - _exact(t)

    residuals = jax.vmap(jax.grad(jax.grad(error)))(jnp.linspace(0, 1, NUM_POINTS))
    return jnp.mean(residuals**2) + jnp.sum(jax.vmap(error)(jnp.array([0.0, 1.0])) ** 2)


def _error(layers: Layers) -> Array:
    t = jnp.linspace(0, 1, 1000)
    found = jax.vmap(functools.partial(_network, layers))(t)
    return jnp.linalg.norm(found - _exact(t)) / jnp.linalg.norm(_exact(t))


def _train(optimizer: Any, steps: int, layers: Layers) -> tuple[Layers, Any]:
    def step(_: Array, carry: Any) -> Any:
        layers, state = carry
        value, grads = jax.value_and_grad(loss)(layers)
        updates, state = optimizer.update(grads, state, layers, value=value)
        return optax.apply_updates(layers, updates), state

    return lax.fori_loop(0, steps, step, (layers, optimizer.init(layers)))


def _by_lbfgs(memory: int, layers: Layers) -> Layers:
    """It reuses the last gradient of each line search, and counts all the others."""
    optimizer, evaluate = (
        optax.lbfgs(memory_size=memory),
        optax.value_and_grad_from_state(loss),
    )

    def step(carry: Any) -> Any:
        count, layers, state = carry
        value, grads = evaluate(layers, state=state)
        updates, state = optimizer.update(
            grads, state, layers, value=value, grad=grads, value_fn=loss
        )
        count += optax.tree.get(state, "num_linesearch_steps")
        return count, optax.apply_updates(layers, updates), state

    start = 1, layers, optimizer.init(layers)
    return lax.while_loop(lambda carry: carry[0] < EVALUATIONS, step, start)[1]


def _by_rna(layers: Layers) -> Layers:
    layers, state = _train(jaxrna.rna(rescale=True), EVALUATIONS, layers)
    return jaxrna.eval_params(state, layers)


@jax.jit
def _after_adam(seed: int) -> Layers:
    keys, draw = (
        jax.random.split(jax.random.key(seed), len(WIDTHS) - 1),
        jax.nn.initializers.glorot_normal(),
    )
    shapes = zip(keys, itertools.pairwise(WIDTHS), strict=True)
    layers = [(draw(key, shape), jnp.zeros(shape[1])) for key, shape in shapes]
    return _train(optax.adam(1e-2), ADAM_STEPS, layers)[0]


SECOND = {
    "rna(rescale=True)": _by_rna,
    "optax.lbfgs, memory 50": functools.partial(_by_lbfgs, 50),
    "optax.lbfgs, memory 10": functools.partial(_by_lbfgs, 10),
    "Adam, decaying": lambda layers: _train(
        optax.adam(optax.cosine_decay_schedule(1e-2, EVALUATIONS)), EVALUATIONS, layers
    )[0],
}


def main() -> None:
    with jax.enable_x64(False):
        starts, rows = list(map(_after_adam, range(SEEDS))), []
        trains = {name: jax.jit(train) for name, train in SECOND.items()}
        times = race({k: functools.partial(f, starts[0]) for k, f in trains.items()}, 3)
        score = jax.jit(lambda layers: jnp.stack([loss(layers), _error(layers)]))
        scores = {k: np.array([score(f(x)) for x in starts]).T for k, f in trains.items()}
    for name, table in scores.items():
        wins = (table <= np.min(list(scores.values()), 0)).sum(1)
        spreads = [
            f"{geometric_mean(s):.1e} ({s.min():.0e} to {s.max():.0e})" for s in table
        ]
        rows.append([name, spreads[0], wins[0], spreads[1], wins[1], times[name][1]])
    header = ["after Adam", "loss", "lowest on", "relative error", "lowest on", "seconds"]
    print_table(f"{EVALUATIONS:,} more evaluations, over {SEEDS} seeds", header, rows)
