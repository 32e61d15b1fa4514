"""Problems of the form f(Ax) + g(x). Each entry of a table builds its `Saddle`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrna
from benchmarks.problems import data, objectives
from jaxrna import prox

DENOISING_WEIGHT = 0.1  # Each is that of the total variation.
DEBLURRING_WEIGHT = 0.003
L1_FIT_WEIGHT = 0.7


class Saddle(NamedTuple):
    """The arguments of `primal_dual`, and the objective that they stand for."""

    operator: Any
    prox_f: prox.Prox
    prox_g: prox.Prox
    x0: Array
    objective: Callable[[Array], Array]
    settings: dict[str, Any]

    def solve(self, **options: Any) -> jaxrna.Solution:
        return jaxrna.primal_dual(*self[:4], **{**self.settings, **options})

    def compiled(self, **options: Any) -> Any:
        """Takes the proxes, the start, the settings and the exact number of steps."""

        def run(f: Any, g: Any, x0: Array, settings: Any, steps: int) -> jaxrna.Solution:
            problem = self._replace(prox_f=f, prox_g=g, x0=x0, settings=settings)
            return problem.solve(rtol=0.0, max_steps=steps, **options)

        return jax.jit(run).lower(*self[1:4], self.settings, 0).compile()


def logistic(dataset: data.Data, mu: float) -> Saddle:
    """Mean logistic loss by the Arrow-Hurwicz method, as in the paper's Figure 7."""
    a, y = map(jnp.asarray, dataset)
    return Saddle(
        a,
        prox.logistic(y, 1 / len(y)),
        prox.squared_l2(mu),
        jnp.zeros(a.shape[1]),
        lambda x: objectives.logistic_loss(x, a, y, mu),
        {"theta": 0.0, "smoothness_f": 1 / (4 * len(y)), "strong_convexity_g": mu},
    )


def least_logistic_loss(dataset: data.Data, mu: float) -> float:
    """By Newton's method, independently of this library."""
    (a, y), x = dataset, np.zeros(dataset[0].shape[1])
    for _ in range(12):
        s = 1 / (1 + np.exp(y * (a @ x)))
        hessian = (a.T * (s * (1 - s))) @ a / len(y) + mu * np.eye(len(x))
        x -= np.linalg.solve(hessian, mu * x - (y * s) @ a / len(y))
    return float(np.mean(np.logaddexp(0, -y * (a @ x))) + mu / 2 * x @ x)


def gradient(image: Array) -> Array:
    """Forward differences down and across, which are zero at the far edges."""
    down = jnp.pad(jnp.diff(image, axis=0), ((0, 1), (0, 0)))
    return jnp.stack([down, jnp.pad(jnp.diff(image, axis=1), ((0, 0), (0, 1)))])


def variation(image: Array) -> Array:
    return jnp.linalg.norm(gradient(image), axis=0).sum()


def blur(image: Array) -> Array:
    """The mean of a 5 x 5 square, with zeros beyond the edges."""
    for window in ((5, 1), (1, 5)):
        image = jax.lax.reduce_window(image, 0.0, jax.lax.add, window, (1, 1), "SAME")
    return image / 25


def noisy(image: Any, deviation: float) -> Array:
    noise = np.random.default_rng(0).normal(size=image.shape)
    return jnp.asarray(image + deviation * noise)


def denoising(size: int, scale: float = 1.0) -> Saddle:
    """The solver gets the objective times `scale`, which changes no solution."""
    b = noisy(data.photo(size), 0.1)

    def objective(x: Array) -> Array:
        return jnp.sum((x - b) ** 2) / 2 + DENOISING_WEIGHT * variation(x)

    f, g = prox.l21(scale * DENOISING_WEIGHT, 0), prox.squared_l2(scale, b)
    return Saddle(gradient, f, g, b, objective, {})


def deblurring(size: int) -> Saddle:
    b = noisy(blur(jnp.asarray(data.photo(size))), 0.02)

    def objective(x: Array) -> Array:
        return jnp.sum((blur(x) - b) ** 2) / 2 + DEBLURRING_WEIGHT * variation(x)

    f = prox.separable((prox.squared_l2(center=b), prox.l21(DEBLURRING_WEIGHT, 0)))
    return Saddle(lambda x: (blur(x), gradient(x)), f, prox.box(0.0, 1.0), b, objective, {})


def l1_fit(size: int) -> Saddle:
    """A fifth of the pixels are set to black or white."""
    rng, photo = np.random.default_rng(0), data.photo(size)
    spoilt = rng.random(photo.shape) < 0.2
    b = jnp.asarray(np.where(spoilt, rng.integers(2, size=photo.shape), photo))

    def objective(x: Array) -> Array:
        return jnp.sum(abs(x - b)) + L1_FIT_WEIGHT * variation(x)

    return Saddle(gradient, prox.l21(L1_FIT_WEIGHT, 0), prox.l1(1.0, b), b, objective, {})


def copies_in_memory(compiled: Any) -> float:
    """A compiled solver's scratch memory and results, in copies of (x, y)."""
    found, used = compiled.out_info, compiled.memory_analysis()
    pair = sum(v.size * v.dtype.itemsize for v in jax.tree.leaves((found.x, found.dual)))
    return (used.temp_size_in_bytes + used.output_size_in_bytes) / pair
