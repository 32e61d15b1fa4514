"""The one place where a form of the same arithmetic is chosen by platform.

A CPU runs each operation as a call, so it wants LAPACK, short loops and small programs. A
GPU replays a run of kernels as one graph. A library call cuts that graph, and each turn of
a loop is a launch, or even a wait for the host. The choice is made when the program is
lowered, so an export has the right form for each of its platforms.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

T = TypeVar("T")

# Up to so many entries, a pass over an array takes an accelerator about as long as a few
# launches, and fewer kernels beat fewer passes. By arithmetic: 8 MB at 2 TB/s take 4 µs.
LAUNCH_BOUND = 2**21


def choose(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Calls the function for the platform. Both are traced, and one is compiled."""
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def is_launch_bound(entries: int) -> Array | bool:
    """Whether a pass over so many is too cheap to avoid. XLA takes it as a constant."""
    return entries <= LAUNCH_BOUND and choose(cpu=lambda: False, accelerator=lambda: True)


def jaxprs_on_cpu(equation: JaxprEqn) -> list[Jaxpr]:
    """The jaxprs within an equation, less the forms for other platforms."""
    inner = list(jaxprs_in_params(equation.params))
    if names := equation.params.get("branches_platforms"):
        return [j for j, n in zip(inner, names, strict=True) if not n or "cpu" in n][:1]
    return inner
