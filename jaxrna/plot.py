"""Figures. Each function draws on `ax`, or on new matplotlib axes, and returns them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrna import analysis
from jaxrna.solvers.solution import Solution, Trace
from jaxrna.sweeps import axis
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
_MAX_CYCLED = 10  # With more curves, matplotlib's colours would repeat.
_MAX_IN_LEGEND = 24  # A longer legend would cover the plot.


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def convergence(
    solutions: Solution | Sweep | Mapping[str, Solution | Sweep],
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots the residual norm against the evaluations.

    Each curve of a sweep is labelled with its settings, and each of a batch with its index.
    Up to 24 labels are shown in a legend. For more, narrow a sweep with `select`.

    Args:
        solutions: A solution made with `trace=True`, a batch or a sweep of such solutions,
            or several of these by their labels.
        optimum: If given, plots how far the objective is above it instead.
        ax: Where to draw.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    curves = [curve for name, runs in named.items() for curve in _curves(str(name), runs)]
    ax, shades = _axes(ax), plt.get_cmap("viridis")(np.linspace(0, 0.9, len(curves)))
    for (label, trace), shade in zip(curves, shades, strict=True):
        heights = trace.residual_norm if optimum is None else trace.value - optimum
        heights = np.where(heights > 0, heights, np.nan)
        color = shade if len(curves) > _MAX_CYCLED else None
        ax.semilogy(trace.num_evals, heights, label=label or None, color=color)
    ax.set_xlabel("evaluations")
    ax.set_ylabel("residual norm" if optimum is None else "objective above its minimum")
    if any(label for label, _ in curves) and len(curves) <= _MAX_IN_LEGEND:
        ax.legend(fontsize="x-small" if len(curves) > _MAX_CYCLED else None)
    return ax


def _curves(name: str, runs: Solution | Sweep) -> Iterator[tuple[str, Trace]]:
    """The label and the trace of each solve."""
    grid, solution = (runs.grid, runs.results) if isinstance(runs, Sweep) else ({}, runs)
    if not isinstance(solution, Solution):
        raise TypeError(
            "convergence plots solutions, or a sweep whose function returns one, got "
            f"{type(solution).__name__}."
        )
    if solution.trace is None:
        raise ValueError("A solution has no trace to plot. Solve with trace=True.")
    traces = jax.tree.map(np.asarray, solution.trace)
    labels = {key: axis.labels(values) for key, values in grid.items()}
    for index in np.ndindex(traces.num_evals.shape[:-1]):
        places = zip(labels.items(), index, strict=False)
        parts = [name, *(f"{key}={axis.text(values[i])}" for (key, values), i in places)]
        parts += map(str, index[len(grid) :])
        yield ", ".join(filter(None, parts)), Trace(*(rows[index] for rows in traces))


def heatmap(
    runs: Sweep,
    score: Callable[[Any], ArrayLike] = lambda result: result,
    *,
    label: str = "score",
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Colours a sweep over two axes by a score, and marks the lowest. A NaN is blank.

    Args:
        runs: The sweep. Its first axis runs upwards.
        score: Maps the result at one point to a number.
        label: For the colour bar.
        log: Whether the colours follow the logarithm.
        ax: Where to draw.
    """
    if len(runs.shape) != 2:
        advice = " Fix the others with runs.select(name=value)." * (len(runs.shape) > 2)
        raise ValueError(
            f"A heat map needs a sweep with two axes, got {list(runs.grid)}.{advice}"
        )
    scores, ax = runs.scores(score), _axes(ax)
    image = ax.imshow(
        scores,
        origin="lower",
        aspect="auto",
        norm=LogNorm() if log else None,
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    if not np.isnan(scores).all():
        row, column = np.argwhere(scores == np.nanmin(scores))[0]
        ax.plot(column, row, "*", color="white", mec="black", markersize=14, label="best")
    for (name, values), side in zip(runs.grid.items(), (ax.yaxis, ax.xaxis), strict=True):
        labels = axis.labels(values).tolist()
        ticks = range(0, len(labels), -(-len(labels) // _MAX_TICKS))
        shown = (labels[i] for i in ticks)
        side.set_ticks(
            ticks, [f"{v:.3g}" if isinstance(v, float) else str(v) for v in shown]
        )
        side.set_label_text(name)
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
