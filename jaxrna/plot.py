"""Figures. Each function draws on `ax`, or on new matplotlib axes, and returns them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrna import analysis
from jaxrna.solvers.solution import Solution
from jaxrna.sweeps.results import Sweep

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError(
        "jaxrna.plot needs matplotlib. Install it, or jaxrna's `plot` extra."
    ) from error

__all__ = ["convergence", "heatmap", "numerical_range", "polynomials"]

_MAX_TICKS = 8


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots the residual norm against the evaluations.

    Args:
        solutions: One solution made with `trace=True`, or several by their labels.
        optimum: If given, plots how far the objective is above it instead.
        ax: Where to draw.
    """
    ax = _axes(ax)
    labelled = solutions if isinstance(solutions, Mapping) else {None: solutions}
    for label, solution in labelled.items():
        trace = solution.trace
        if trace is None:
            raise ValueError("A solution has no trace to plot. Solve with trace=True.")
        heights = trace.residual_norm if optimum is None else trace.value - optimum
        heights = np.where(np.asarray(heights) > 0, heights, np.nan)
        ax.semilogy(np.asarray(trace.num_evals).T, heights.T, label=label)
    ax.set_xlabel("evaluations")
    ax.set_ylabel("residual norm" if optimum is None else "objective above its minimum")
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax


def heatmap(
    runs: Sweep,
    score: Callable[[Any], ArrayLike] = lambda result: result,
    *,
    label: str = "score",
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Colours a sweep over two axes by a score. A NaN is left blank.

    Args:
        runs: The sweep. Its first axis runs upwards.
        score: Maps the result at one point to a number.
        label: For the colour bar.
        log: Whether the colours follow the logarithm.
        ax: Where to draw.
    """
    if len(runs.shape) != 2:
        raise ValueError(f"A heat map needs a sweep with two axes, got {list(runs.grid)}.")
    ax, columns = _axes(ax), runs.columns()
    image = ax.imshow(
        runs.scores(score),
        origin="lower",
        aspect="auto",
        norm=LogNorm() if log else None,
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    for dim, (name, axis) in enumerate(zip(runs.grid, (ax.yaxis, ax.xaxis), strict=True)):
        values = columns[name].reshape(runs.shape).take(0, axis=1 - dim).tolist()
        ticks = range(0, len(values), -(-len(values) // _MAX_TICKS))
        shown = (values[i] for i in ticks)
        axis.set_ticks(
            ticks, [f"{v:.2g}" if isinstance(v, float) else str(v) for v in shown]
        )
        axis.set_label_text(name)
    return ax


def numerical_range(
    matrix: ArrayLike, *, label: str = "numerical range", ax: Axes | None = None
) -> Axes:
    """Draws the numerical range of a matrix, its eigenvalues and the point 1."""
    ax = _axes(ax)
    boundary = np.asarray(analysis.numerical_range(matrix))
    boundary = np.append(boundary, boundary[0])
    eigenvalues = np.linalg.eigvals(np.asarray(matrix))
    (line,) = ax.plot(np.real(boundary), np.imag(boundary), label=label)
    color = line.get_color()
    first = "the point 1" not in ax.get_legend_handles_labels()[1]
    ax.fill(np.real(boundary), np.imag(boundary), color=color, alpha=0.1)
    dots = "eigenvalues" if first else None
    ax.plot(
        np.real(eigenvalues),
        np.imag(eigenvalues),
        ".",
        color=color,
        markersize=4,
        label=dots,
    )
    if first:
        ax.plot(1, 0, "kx", markersize=8, zorder=3, label="the point 1")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax


def polynomials(
    curves: Mapping[str, Callable[[Any], ArrayLike] | ArrayLike],
    span: tuple[float, float],
    *,
    interval: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots polynomials on the real line.

    Args:
        curves: By label, a function or the coefficients, lowest power first.
        span: The range of the horizontal axis.
        interval: If given, it is shaded, and each curve's largest modulus on it is dashed.
        ax: Where to draw.
    """
    ax, z = _axes(ax), np.linspace(*span, 501)
    for label, curve in curves.items():
        p: Any = curve if callable(curve) else np.polynomial.Polynomial(np.asarray(curve))
        (line,) = ax.plot(z, np.asarray(p(z)), label=label)
        if interval is not None:
            peak = abs(np.asarray(p(np.linspace(*interval, len(z))))).max()
            ax.axhline(float(peak), color=line.get_color(), linestyle="--", linewidth=1)
    if interval is not None:
        ax.axvspan(*interval, color="0.94", zorder=0)
    ax.set(xlabel="z", ylabel="p(z)")
    ax.legend()
    return ax
