"""Timing, tables in Markdown, and plots."""

import contextlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.problems.data import MissingDataError

RESULTS = Path("results")
_PALETTE_SIZE = 64  # Colours in a saved plot, which makes it a third of the size.


def available(builders: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
    """Builds each entry, and says which are skipped for want of their data."""
    for name, build in builders.items():
        try:
            built = build()
        except MissingDataError as error:
            print(f"Skipped {name}: {error}.")
        else:
            yield name, built


def race(
    calls: Mapping[Any, Callable[[], Any]],
    rounds: int = 5,
    patience: float = 2.0,
    compiled: bool = True,
) -> dict[Any, tuple[Any, float]]:
    """Each call's result and its best time in seconds, after one call to compile.

    The calls take turns, so that a slow spell of the machine falls on all of them. One
    that has used `patience` seconds sits out the remaining rounds.
    """
    results, times = {}, {name: [] for name in calls}
    for call in calls.values() if compiled else ():
        jax.block_until_ready(call())
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < patience:
                start = time.perf_counter()
                results[name] = jax.block_until_ready(call())
                times[name].append(time.perf_counter() - start)
    return {name: (results[name], min(times[name])) for name in calls}


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
    return "–" if value is None else str(value)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    print(flush=True)


def _save(figure: Any, name: str) -> None:
    """Writes a small PNG into results/. `make figures` copies those into the docs."""
    RESULTS.mkdir(exist_ok=True)
    full = io.BytesIO()
    figure.savefig(full, dpi=100)
    small = (
        Image.open(full).convert("RGB").quantize(_PALETTE_SIZE, Image.Quantize.FASTOCTREE)
    )
    small.save(RESULTS / name, optimize=True)
    print(f"Saved {RESULTS / name}")


@contextlib.contextmanager
def plot(name: str, columns: int = 1, height: float = 3.4) -> Iterator[Any]:
    """Gives the axes of a figure, or an array of them, and then saves it as `name`.png."""
    figure = Figure(figsize=(max(7, 3.5 * columns), height), layout="constrained")
    yield figure.subplots(1, columns)
    _save(figure, f"{name}.png")


def plot_table(
    name: str, label: str, header: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Saves a table as a dot plot on a log scale: a line a row, and a marker a column.

    The first column names the rows. A cell that is None or NaN is left out.
    """
    with plot(name, height=1.3 + 0.27 * len(rows)) as ax:
        for k, column in enumerate(header[1:]):
            values = np.array([row[k + 1] for row in rows], float)
            style = {"marker": "osD^vPX<>"[k % 9], "fillstyle": "none" if k else "full"}
            ax.semilogx(values, range(len(rows)), linestyle="", label=column, **style)
        ax.set_yticks(range(len(rows)), [str(row[0]) for row in rows])
        ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        # Matplotlib's labels for minor ticks collide, on an axis of about one decade.
        is_short = ax.get_xlim()[1] < 100 * ax.get_xlim()[0]
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_short else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        ax.grid(alpha=0.3)
        ax.figure.legend(loc="outside upper center", ncols=3, frameon=False)
