"""Work of the sizes that people bring to a GPU, on the default device.

Every program is traced first, all are then compiled side by side, and only then is any
timed. A CPU gets smaller sizes, and the aims are not meant for it.
"""

import concurrent.futures
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.problems import gpu
from benchmarks.problems.gpu import Work
from benchmarks.report import print_table, race

_BUDGETS = np.unique(np.geomspace(10, 3000, 52).astype("int32"))  # About 12% apart.


def _lowered(work: Work) -> Iterator[tuple[str, Any]]:
    for name, entry in work.entries.items():
        budget = () if work.goal is None else (_BUDGETS[0],)
        try:
            yield name, jax.jit(entry.function).lower(*entry.args, *budget)
        except ModuleNotFoundError as error:
            print(f"Skipped {name} on {work.title}: {error.name} is not installed.")


def _call(work: Work, name: str, program: Callable[..., Any]) -> Callable[[], Any]:
    """With a goal, the call takes the least budget that meets it, or else the largest."""
    call = functools.partial(program, *work.entries[name].args)
    if work.goal is None:
        return call
    enough = (steps for steps in _BUDGETS if work.error(call(steps)) <= work.goal)
    return functools.partial(call, next(enough, _BUDGETS[-1]))


def _rows(work: Work, programs: dict[str, Any]) -> Iterator[list[Any]]:
    calls = {name: _call(work, name, p.result()) for name, p in programs.items()}
    runs, ours = race(calls, rounds=3, patience=1.0), next(iter(calls))
    for name, (result, seconds) in runs.items():
        entry = work.entries[name]
        seconds *= entry.repeats
        error = float(work.error(result)) if entry.is_solver else None
        speed = None if name == ours else seconds / runs[ours][1]
        yield [work.title if name == ours else "", name, error, seconds, speed, entry.aim]


def main() -> None:
    start, device, traced = time.perf_counter(), jax.devices()[0], []
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for build, in_float64 in gpu.SUITES:
            with jax.enable_x64(in_float64):
                for work in build(device.platform == "cpu"):
                    programs = {k: pool.submit(p.compile) for k, p in _lowered(work)}
                    traced.append((work, programs, in_float64))
    compiled, rows = time.perf_counter(), []
    for work, programs, in_float64 in traced:
        with jax.enable_x64(in_float64):
            rows += _rows(work, programs)
    header = ["work", "method", "error", "seconds", "our speed over it", "aim on a GPU"]
    print_table(f"On {device.device_kind}, with JAX {jax.__version__}", header, rows)
    print(
        f"{compiled - start:.0f} s to compile, {time.perf_counter() - compiled:.0f} to run."
    )
