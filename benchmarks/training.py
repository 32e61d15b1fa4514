"""The transformations in ordinary training loops, on full batches and on minibatches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrna
from benchmarks.problems import data, objectives
from benchmarks.problems.objectives import Problem
from benchmarks.report import available, print_table

BATCH_SIZE = 32
STEPS_PER_EPOCH = 40
NUM_TRAIN = BATCH_SIZE * STEPS_PER_EPOCH
INNERS = {
    "sgd": optax.sgd,
    "nesterov": lambda step: optax.sgd(step, 0.9, nesterov=True),
    "adam 0.02": lambda _: optax.adam(0.02),
    "adam 0.05": lambda _: optax.adam(0.05),
}


def _fit(optimizer: Any, params: Any, gradient: Any, batches: Any) -> tuple[Any, Any]:
    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimizer.update(gradient(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0]


def full_batch_gaps(problem: Problem, inner: str) -> tuple[float, float]:
    """What 500 steps leave above the minimum (or zero), without and with `accelerate`."""
    p = problem.on_device()
    optimizer, least = INNERS[inner](1 / (p.smoothness or 2.0)), 0.0
    if p.strong_convexity:
        least = jaxrna.minimize(p.fun, p.x0, args=p.args).value

    def gap(optimizer: Any) -> float:
        x, _ = _fit(
            optimizer, p.x0, lambda x, _: jax.grad(p.fun)(x, *p.args), np.arange(500)
        )
        return float(p.fun(x, *p.args) - least)

    return gap(optimizer), gap(jaxrna.accelerate(optimizer))


def minibatch_run(optimizer: Any, epochs: int = 30, seed: int = 0) -> tuple[Any, Any]:
    """Trains the small network on digits. Returns its params and the optimizer's state."""
    a, y = map(jnp.asarray, data.digits())
    rng = np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(NUM_TRAIN) for _ in range(epochs)])
    start = objectives.network(data.digits(), seed=seed).on_device().x0

    def gradient(w: Any, rows: jax.Array) -> Any:
        return jax.grad(objectives.network_loss)(w, a[rows], y[rows])

    return _fit(optimizer, start, gradient, order.reshape(-1, BATCH_SIZE))


def scores(w: Any) -> tuple[float, float]:
    """The training loss, and the accuracy on the digits held out."""
    a, y = data.digits()
    guesses = np.argmax(np.tanh(a[NUM_TRAIN:] @ w[0]) @ w[1], axis=1)
    loss = objectives.network_loss(w, a[:NUM_TRAIN], y[:NUM_TRAIN])
    return float(loss), float(np.mean(guesses == y[NUM_TRAIN:]))


def main() -> None:
    problems = {
        k: {**objectives.CONVEX, **objectives.NONCONVEX}[k]
        for k in ("sonar-1e4", "digits", "mlp")
    }
    rows = [
        [name, inner, *full_batch_gaps(problem, inner)]
        for name, problem in available(problems)
        for inner in INNERS
    ]
    print_table(
        "Gap after 500 full-batch steps", ["problem", "inner", "alone", "accelerated"], rows
    )

    rows = []
    for name, inner in {"momentum": optax.sgd(0.1, 0.9), "adam": optax.adam(0.01)}.items():
        methods = {
            "last iterate": inner,
            "offline_rna": jaxrna.offline_rna(inner, every=STEPS_PER_EPOCH),
            "mean of 10 epochs": jaxrna.offline_rna(inner, every=STEPS_PER_EPOCH, tau=0.0),
            "accelerate, by mistake": jaxrna.accelerate(inner),
        }
        for label, method in methods.items():
            runs = (minibatch_run(method, seed=seed) for seed in range(3))
            found = [scores(jaxrna.eval_params(state, w)) for w, state in runs]
            rows.append([name, label, *np.mean(found, axis=0)])
    header = ["inner", "estimate", "training loss", "held-out accuracy"]
    print_table("30 epochs of minibatches, mean of 3 seeds", header, rows)
