"""Runs the benchmarks: `python -m benchmarks [name ...]`."""

import argparse
import importlib

import jax

# The module and the function. A module is imported only if it is run, as are its peers.
BENCHMARKS = {
    "uneven": "uneven.main",
    "batches": "batches.main",
    "gpu": "gpu.main",
    "shared": "uneven.shared_factorisations",
    "large": "large.speed",
    "larger": "large.larger",
    "costs": "large.costs",
    "collectives": "large.collectives",
    "monotone": "monotone.main",
    "clients": "clients.main",
    "cutest": "cutest.unconstrained",
    "profile": "cutest.profile",
    "minimize": "solvers.minimize",
    "bounded": "cutest.bounded",
    "sparse": "constrained.sparse",
    "preconditioned": "constrained.poisson",
    "fixed_point": "solvers.fixed_point",
    "contractions": "contractions.main",
    "reliability": "reliability.main",
    "judge": "judging.costs",
    "nested": "judging.nested",
    "scalars": "scalar_roots.main",
    "square": "roots.square_systems",
    "implicit": "roots.implicit_steps",
    "alternatives": "alternatives.main",
    "training": "training.main",
    "network": "network.main",
    "hermitian": "linear.hermitian",
    "general": "linear.general",
    "products": "linear.operator_calls",
    "equilibrium": "equilibrium.main",
    "time_stepping": "time_stepping.main",
    "pictures": "pictures.main",
    "primal_dual": "primal_dual.main",
    "sweeps": "sweeps.main",
    "steps": "steps.main",
    "overhead": "steps.overhead",
    "calls": "calls.main",
    "compilation": "compilation.main",
    "cache": "compilation.with_a_cache",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown: {sorted(unknown)}; choose from {list(BENCHMARKS)}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()}")
    for name in names:
        module, function = BENCHMARKS[name].split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        jax.clear_caches()
