"""The transformations in ordinary training loops, on full batches and on minibatches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrna
from benchmarks.problems import data, objectives
from benchmarks.problems.objectives import Problem
from benchmarks.report import available, plot, print_table

BATCH_SIZE = 32
STEPS_PER_EPOCH = 40
NUM_TRAIN = BATCH_SIZE * STEPS_PER_EPOCH
EPOCHS = 30
REPORTED_EPOCHS = (3, 10, 30)
SEEDS = 5
INNERS = {
    "sgd": optax.sgd,
    "nesterov": lambda step: optax.sgd(step, 0.9, nesterov=True),
    "adam 0.02": lambda _: optax.adam(0.02),
    "adam 0.05": lambda _: optax.adam(0.05),
}


def _fit(optimizer: Any, carry: Any, gradient: Any, batches: Any) -> tuple[Any, Any]:
    """Takes (params, state) through the batches."""

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimizer.update(gradient(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, batches)[0]


def full_batch_gaps(problem: Problem, inner: str) -> tuple[float, float]:
    """What 500 steps leave above the minimum (or zero), without and with `accelerate`."""
    p = problem.on_device()
    optimizer, least = INNERS[inner](1 / (p.smoothness or 2.0)), 0.0
    if p.strong_convexity:
        least = jaxrna.minimize(p.fun, p.x0, args=p.args).value

    def gap(optimizer: Any) -> float:
        start = p.x0, optimizer.init(p.x0)
        x, _ = _fit(
            optimizer, start, lambda x, _: jax.grad(p.fun)(x, *p.args), np.arange(500)
        )
        return float(p.fun(x, *p.args) - least)

    return gap(optimizer), gap(jaxrna.accelerate(optimizer))


def scores(w: Any) -> tuple[jax.Array, jax.Array]:
    """The training loss, and the accuracy on the digits held out."""
    a, y = map(jnp.asarray, data.digits())
    guesses = jnp.argmax(jnp.tanh(a[NUM_TRAIN:] @ w[0]) @ w[1], axis=1)
    loss = objectives.network_loss(w, a[:NUM_TRAIN], y[:NUM_TRAIN])
    return loss, jnp.mean(guesses == y[NUM_TRAIN:])


def minibatch_run(optimizer: Any, epochs: int = EPOCHS, seed: int = 0) -> tuple[Any, Any]:
    """Trains the small network on digits.

    Returns its last params, and the `scores` of `eval_params` after each epoch.
    """
    rng = np.random.default_rng(seed)
    order = np.array([rng.permutation(NUM_TRAIN) for _ in range(epochs)])
    start = objectives.network(data.digits(), seed=seed).on_device().x0
    return _epochs(optimizer, start, order.reshape(epochs, STEPS_PER_EPOCH, BATCH_SIZE))


@functools.partial(jax.jit, static_argnums=0)
def _epochs(optimizer: Any, start: Any, order: jax.Array) -> tuple[Any, Any]:
    a, y = map(jnp.asarray, data.digits())

    def gradient(w: Any, rows: jax.Array) -> Any:
        return jax.grad(objectives.network_loss)(w, a[rows], y[rows])

    def epoch(carry: Any, batches: jax.Array) -> tuple[Any, Any]:
        params, state = _fit(optimizer, carry, gradient, batches)
        return (params, state), scores(jaxrna.eval_params(state, params))

    (params, _), history = jax.lax.scan(epoch, (start, optimizer.init(start)), order)
    return params, history


def _estimates(make: Any, rate: float) -> dict[str, Any]:
    """`offline_rna`, and the usual ways to be rid of minibatch noise."""
    watch = functools.partial(jaxrna.offline_rna, make(rate), every=STEPS_PER_EPOCH)
    return {
        "offline_rna": watch(),
        "mean of 1 epoch": watch(1, tau=0.0),
        "mean of 3 epochs": watch(3, tau=0.0),
        "mean of 10 epochs": watch(10, tau=0.0),
        "last params": make(rate),
        "cosine decay": make(optax.cosine_decay_schedule(rate, EPOCHS * STEPS_PER_EPOCH)),
        "accelerate, by mistake": jaxrna.accelerate(make(rate)),
    }


def minibatches() -> None:
    inners = {
        "momentum": (lambda rate: optax.sgd(rate, 0.9), 0.1),
        "adam": (optax.adam, 0.01),
    }
    rows = []
    with plot("minibatches", columns=2) as axes:
        for ax, (name, inner) in zip(axes, inners.items(), strict=True):
            for label, method in _estimates(*inner).items():
                runs = [minibatch_run(method, seed=seed)[1] for seed in range(SEEDS)]
                losses, accuracies = np.swapaxes(runs, 0, 1)
                mean, error = losses.mean(axis=0), losses[:, -1].std(ddof=1) / SEEDS**0.5
                shown = [f"{mean[k - 1]:.4f}" for k in REPORTED_EPOCHS]
                rows.append([name, label, *shown, f"{error:.4f}", accuracies[:, -1].mean()])
                if label in (
                    "offline_rna",
                    "mean of 1 epoch",
                    "mean of 10 epochs",
                    "last params",
                ):
                    ax.plot(range(1, EPOCHS + 1), mean, label=label)
            least = min(line.get_ydata().min() for line in ax.lines)
            ax.set(title=name, xlabel="epochs", ylim=(0.99 * least, 1.25 * least))
        axes[0].set_ylabel("training loss")
        axes[0].legend()
    losses = [f"loss at epoch {k}" for k in REPORTED_EPOCHS]
    header = ["inner", "estimate", *losses, "its standard error", "held-out accuracy"]
    print_table(f"Minibatch training on digits, mean of {SEEDS} seeds", header, rows)


def full_batches() -> None:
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


def main() -> None:
    full_batches()
    minibatches()
