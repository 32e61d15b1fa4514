"""Problems for which another method is the better choice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxrna
from benchmarks import meter, roots
from benchmarks.problems import large
from benchmarks.report import print_table

RTOL = 1e-6


def _block_cg_steps(a: np.ndarray, b: np.ndarray) -> int:
    """O'Leary's block CG, with orthonormal directions. Every column must meet the rtol."""
    residual, goals = b, RTOL * np.linalg.norm(b, axis=0)
    directions, steps = scipy.linalg.orth(b), 0
    while (np.linalg.norm(residual, axis=0) > goals).any():
        images, steps = a @ directions, steps + 1
        curvature = directions.T @ images
        residual = residual - images @ np.linalg.solve(curvature, directions.T @ residual)
        along = np.linalg.solve(curvature, images.T @ residual)
        directions = np.linalg.qr(residual - directions @ along)[0]
    return steps


def many_right_hand_sides(size: int = 1000) -> None:
    """A Gaussian process in the plane, and random probes as for its log-determinant."""
    rng, rows = np.random.default_rng(0), []
    points = rng.uniform(size=(size, 2))
    distances = ((points[:, None] - points) ** 2).sum(2)
    kernel = np.exp(-distances / 0.02) + 0.01 * np.eye(size)
    solve = jax.vmap(functools.partial(jaxrna.solve_linear, kernel, rtol=RTOL))
    for columns in 16, 64:
        b = rng.normal(size=(size, columns))
        found, block = solve(b.T), _block_cg_steps(kernel, b)
        ours = float(found.num_evals.mean())
        rows.append([columns, bool(found.success.all()), ours, block, ours / block])
    header = ["columns", "success", "solve_linear", "block CG", "ratio"]
    print_table(f"Products for each right-hand side, to rtol {RTOL:g}", header, rows)


def bratu() -> None:
    """With no preconditioner. Each count ends at the first point within the tolerance."""
    rows = []
    for side in 32, 64, 128:
        step = large.bratu(side)
        p = step._replace(fun=lambda u, step=step: u - step.fun(u))
        function = meter.compiled(p, lambda u, p=p: (0.0, p.fun(u)))
        tolerance = RTOL * float(jnp.linalg.norm(p.fun(p.x0)))
        krylov = functools.partial(roots.by_scipy, "krylov")
        peer = roots.evaluations(krylov, function, p.x0, tolerance)
        found = jaxrna.root(p.fun, p.x0, rtol=RTOL)
        ours = int(found.num_evals) if found.success else None
        each_step = roots.evaluations(roots.by_root, function, p.x0, tolerance)
        rows.append([f"{side}²", ours, each_step, peer])
    header = ["grid", "root", "root, jit=False", "newton_krylov"]
    print_table(f"Bratu's equation: evaluations to rtol {RTOL:g}", header, rows)


def main() -> None:
    many_right_hand_sides()
    bratu()
