"""Timing, and printing tables in Markdown."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.problems.data import MissingDataError

RESULTS = Path("results")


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


def save(figure: Any, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / name, dpi=110)
    print(f"Saved {RESULTS / name}")
