"""What an H100 would run, from XLA's compiler, on a machine that needs no GPU.

It needs the `plans` extra. Nothing is run and nothing is autotuned, so a plan has counts
but no times. XLA replays a run of kernels as one CUDA graph. A library call or a callback
cuts that graph, and the host must then decide each branch around it. The host also decides
each turn of a loop, unless their number is a constant.
"""

import dataclasses
import functools
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

from jaxrna.solvers.loop.batching import STEPS

_H100 = {  # The SXM card with 80 GB.
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "driver_version": '"13.0.0"',  # Without one, XLA keeps every branch out of its graphs.
}
_LIBRARY_CALLS = ("CustomCall", "TriangularSolve", "Cholesky")
_COPIES = ("Copy", "Memzero", "Memset32BitValue")
_GROUPS = ("Sequential", "DynamicSliceFusion", "DynamicSlice")


@dataclasses.dataclass
class Plan:
    """A program, or one turn of a loop. Every branch counts, but no inner loop's turns."""

    scope: str = ""  # JAX's name for a loop, with those of the scopes around it.
    is_constant: bool = True  # Whether the number of turns is.
    counts: Counter[str] = dataclasses.field(default_factory=Counter)
    loops: list["Plan"] = dataclasses.field(default_factory=list)

    @property
    def waits(self) -> int:
        """For the host: at its own test, at each branch, and to leave each inner loop."""
        tests = sum(not loop.is_constant for loop in (self, *self.loops))
        return tests + self.counts["branches"]

    def all_loops(self) -> Iterator["Plan"]:
        """The loops within it, at any depth."""
        for loop in self.loops:
            yield loop
            yield from loop.all_loops()

    def step(self) -> "Plan":
        """The loop of a solver's steps. If there are several, the largest."""
        named = (p for p in self.all_loops() if re.search(rf"\b{STEPS}\)*/while$", p.scope))
        return max(named, key=lambda loop: loop.counts.total())


@functools.cache
def _device() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    card = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    target = f'platform_name: "CUDA" runtime_version {{ major: 13 }} {card}'
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def plan(function: Callable[..., Any], *args: Any) -> Plan:
    """Compiles `function(*args)`. Of the arguments, only shapes and dtypes matter."""
    like = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_device()), args
    )
    with tempfile.TemporaryDirectory() as folder:
        lowered = jax.jit(lambda *args: function(*args)).lower(*like)
        hlo = lowered.compile({"xla_dump_to": folder}).as_text() or ""
        thunks, names = (
            max(Path(folder).glob(pattern)).read_text()
            for pattern in ("*thunk_sequence*.txt", "*thunk_metadata.txt")
        )
    return _read(thunks, names, hlo)


def _read(thunks: str, names: str, hlo: str) -> Plan:
    """From XLA's indented list of what it launches, in which each item has a number."""
    found = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', names)
    instructions = {int(number): name for name, number in found}
    program = Plan()
    around = [(-1, program, False)]  # The indent, the loop, and whether it is in a graph.
    for item in re.finditer(r"(^ *| +)(\d+): k(\w+)", thunks, re.MULTILINE):
        indent, number, kind = len(item[1]), int(item[2]), item[3]
        while around[-1][0] >= indent:
            around.pop()
        _, loop, in_graph = around[-1]
        if kind == "While":
            name = re.escape(instructions[number])
            line = re.findall(rf"%{name} = .*", hlo)[0]
            scope = "".join(re.findall(r'op_name="(.*?)"', line))
            loop.loops.append(loop := Plan(scope, in_graph or "known_trip_count" in line))
        elif kind == "Conditional":
            loop.counts["branches"] += not in_graph
        elif kind not in _GROUPS:
            loop.counts[_column(kind)] += 1
        around.append((indent, loop, in_graph or kind == "CommandBuffer"))
    return program


def _column(kind: str) -> str:
    if kind == "CommandBuffer":
        return "graphs"
    if kind in _LIBRARY_CALLS:
        return "library calls"
    return "copies" if kind in _COPIES else "kernels"
