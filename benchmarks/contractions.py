"""Random contractions, on which acceleration must never be much worse than none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxrna
from benchmarks.report import geometric_mean, print_table

# None of these stretches a distance, so each makes a contraction of a small matrix.
SQUASHES = {
    "linear": lambda z: z,
    "tanh": jnp.tanh,
    "sine": jnp.sin,
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "abs": jnp.abs,
    "clip": lambda z: jnp.clip(z, -1, 1),
    "shrink": lambda z: z - jnp.clip(z, -0.5, 0.5),
    "sort": jnp.sort,
}
_PLAIN = optax.sgd(1.0)


class Contraction(NamedTuple):
    """The map x → squash(matrix x + shift), and a start."""

    squash: Any
    matrix: Any
    shift: Any
    x0: Any


def draw(size: int, seed: int) -> Contraction:
    rng = np.random.default_rng([size, seed])
    dense = rng.normal(size=(size, size))
    rotation = np.linalg.qr(dense)[0]
    matrices = [
        dense,
        rotation,
        rotation * (1 - rng.random(size) ** 3) @ rotation.T,
        np.triu(dense),
        np.roll(np.eye(size), 1, axis=0),
    ]
    matrix = matrices[rng.integers(len(matrices))]
    matrix = matrix / np.linalg.norm(matrix, 2) * (1 - 10 ** rng.uniform(-2.5, -0.3))
    shift, x0 = 10 ** rng.uniform(-2, 1.5, (2, 1)) * rng.normal(size=(2, size))
    return Contraction(seed % len(SQUASHES), matrix, shift, x0)


def step(x: Array, c: Contraction) -> Array:
    return lax.switch(c.squash, list(SQUASHES.values()), c.matrix @ x + c.shift)


def steps_taken(size: int, count: int, method: Any = None) -> np.ndarray:
    """For each of `count` maps, the steps to the default tolerance, or infinity."""
    solutions = [
        jaxrna.fixed_point(step, c.x0, args=(c,), method=method)
        for c in (jax.tree.map(jnp.asarray, draw(size, seed)) for seed in range(count))
    ]
    return np.array([int(s.num_steps) if s.success else np.inf for s in solutions])


def compare(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps of plain iteration and of the default, where the first converges."""
    plain, ours = steps_taken(size, count, _PLAIN), steps_taken(size, count)
    return plain[np.isfinite(plain)], ours[np.isfinite(plain)]


def main() -> None:
    rows = []
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            plain, ours = np.hstack([compare(n, 270) for n in (1, 2, 5, 20, 100)])
        share = ours / (2 * plain + 20)
        gain = geometric_mean(plain / ours)
        rows.append([f"float{bits}", len(plain), int(sum(share > 1)), share.max(), gain])
    header = ["precision", "maps", "over the limit", "worst share of it", "mean gain"]
    print_table("Random contractions; the limit is 2 × plain steps + 20", header, rows)
