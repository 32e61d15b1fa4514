"""Large, cheap maps: `fixed_point` on the clock, beside a bare loop."""

import functools
import re
import subprocess
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxrna
from benchmarks import peers
from benchmarks.problems import large
from benchmarks.problems.objectives import Problem
from benchmarks.report import geometric_mean, plot_table, print_table, race

MAX_STEPS = 30_000
SAMPLE = 300  # Plain steps that are timed.


def _ours(p: Problem, **options: Any) -> Callable[[], jaxrna.Solution]:
    options |= {"rtol": p.rtol, "max_steps": MAX_STEPS}
    run = jax.jit(lambda x0, args: jaxrna.fixed_point(p.fun, x0, args=args, **options))
    return lambda: run(p.x0, p.args)


def _bare_loop(p: Problem) -> Callable[..., Any]:
    @jax.jit
    def run(x: Any, args: Any, steps: int) -> Any:
        return lax.fori_loop(0, steps, lambda _, x: p.fun(x, *args), x)

    return lambda steps=SAMPLE, x=p.x0: run(x, p.args, steps)


def _plain_steps(p: Problem, bare: Callable[..., Any], limit: int) -> int:
    """How many the bare loop needs. Past `limit`, this continues its latest rate."""

    def norm(x: Any) -> float:
        return float(optax.tree.norm(optax.tree.sub(bare(1, x), x)))

    x, norms, block = p.x0, [norm(p.x0)], limit // 100
    goal = p.rtol * norms[0]
    while norms[-1] > goal and len(norms) <= 100:
        x = bare(block, x)
        norms.append(norm(x))
    blocks_left = np.log(goal / norms[-1]) / np.log(norms[-1] / norms[-2])
    return int(block * (len(norms) - 1 + blocks_left))


def _compare(title: str, maps: Mapping[str, Any], side: int, with_peers: bool) -> list[Any]:
    rows = []
    for name, build in maps.items():
        p = build(side).on_device()
        bare = _bare_loop(p)
        calls = {"bare": bare, "jaxrna": _ours(p)}
        if with_peers:
            calls["stride=1"] = _ours(p, stride=1)
            calls["jaxopt"] = peers.ITERATORS["jaxopt, ridge 1e-14"](p)
        runs = race(calls, 7, patience=0.5)
        steps = _plain_steps(p, bare, 40_000 if side <= 128 else 10_000)
        plain = steps * runs.pop("bare")[1] / SAMPLE
        speeds = [
            plain / seconds if found.success else None for found, seconds in runs.values()
        ]
        rows.append([name, steps, int(runs["jaxrna"][0].num_evals), *speeds])
    header = ["map", "plain steps", "jaxrna's", *list(calls)[1:]]
    solved = [
        [speed for speed in column if speed] for column in list(zip(*rows, strict=True))[3:]
    ]
    means = [
        "geometric mean, if solved",
        "",
        "",
        *(geometric_mean(s) if s else None for s in solved),
    ]
    print_table(
        f"{title}, {side}²: speed as a multiple of the bare loop's", header, [*rows, means]
    )
    return [[row[0], *row[3:]] for row in rows]


def speed() -> None:
    """A dash is a failure: in 4,000 steps, for jaxopt."""
    rows = _compare("Large maps", large.MAPS, 128, with_peers=True)
    rows += _compare("Further maps", large.FURTHER, 128, with_peers=True)
    header = ["map", "jaxrna", "stride=1", "jaxopt"]
    plot_table("large", "speed, as a multiple of the bare loop's", header, rows)


def larger() -> None:
    _compare("Large maps", large.MAPS, 512, with_peers=False)
    p = large.bratu(1024).on_device()
    usage = (
        jax.jit(lambda x: jaxrna.fixed_point(p.fun, x).x)
        .lower(p.x0)
        .compile()
        .memory_analysis()
    )
    copies = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / p.x0.nbytes
    print(f"At 1024², compiled memory is {copies:.1f} copies of the unknowns.")


def costs() -> None:
    """The same map, made costly by further stencils whose result is too small to matter."""
    base, rows = large.ising(128).on_device(), []

    def step(x: Any, field: Any, stencils: int) -> Any:
        waste = lax.fori_loop(1, stencils, lambda _, u: base.fun(u, field), x)
        return base.fun(x, field) + 1e-100 * waste

    for stencils in (1, 10, 30, 100):
        p = base._replace(fun=functools.partial(step, stencils=stencils))
        runs = race({k: _ours(p, stride=k) for k in (None, 1, 11, 31)}, 5, patience=0.5)
        times = [1e3 * seconds for _, seconds in runs.values()]
        rows.append([stencils, *times, times[0] / min(times[1:])])
    header = ["stencils", "default", "stride=1", "11", "31", "default over the best"]
    print_table("Milliseconds, as the map's cost rises", header, rows)


def collectives() -> None:
    """In a process of its own, since the number of devices is fixed at the start."""
    subprocess.run([sys.executable, "-m", "benchmarks.large"], check=True)


def _count_collectives() -> None:
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), []
    x0 = jax.device_put(jnp.zeros((128, 128)), jax.NamedSharding(mesh, jax.P("rows")))
    for stride in (1, None):
        solve = functools.partial(
            jaxrna.fixed_point, large.bratu(128).fun, stride=stride, rtol=1e-3
        )
        text = jax.jit(solve).lower(x0).compile().as_text()
        names = re.findall(r' all-reduce(?:-start)?\(.*op_name="([^"]*)"', text)
        depths = [name.count("while/body") for name in names]
        counts = [depths.count(depth) for depth in (1, 2, 3)]
        rows.append([f"stride={stride}", *counts, int(solve(x0).num_steps)])
    header = [
        "",
        "in a checkpoint",
        "in an extrapolation",
        "in the loops of a round",
        "steps",
    ]
    print_table("All-reduces in the loop, on 4 devices", header, rows)


if __name__ == "__main__":
    _count_collectives()
