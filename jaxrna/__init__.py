"""Regularized nonlinear acceleration and Chebyshev acceleration in JAX."""

import importlib as _importlib
import types as _types

from jaxrna import analysis, prox
from jaxrna._internal import old_paths as _old_paths
from jaxrna.extrapolation.estimates import (
    cna_weights,
    extrapolate,
    extrapolate_best,
    regularization_to_tau,
    rna_weights,
    tau_to_regularization,
)
from jaxrna.extrapolation.history import History, record
from jaxrna.solvers.fixed_point import fixed_point
from jaxrna.solvers.minimize import minimize, scipy_method
from jaxrna.solvers.primal_dual import primal_dual
from jaxrna.solvers.root import root
from jaxrna.solvers.solution import Iterate, Solution, Status, Trace
from jaxrna.solvers.solve_linear import solve_linear
from jaxrna.spectral.lanczos import spectrum_bounds
from jaxrna.spectral.preconditioner import chebyshev_preconditioner
from jaxrna.sweeps.results import Sweep
from jaxrna.sweeps.sweep import sweep
from jaxrna.transforms.accelerate import accelerate
from jaxrna.transforms.adaptive_nesterov import adaptive_nesterov
from jaxrna.transforms.anderson import anderson
from jaxrna.transforms.chebyshev import chebyshev, scale_by_chebyshev
from jaxrna.transforms.nesting import eval_params
from jaxrna.transforms.published import offline_rna, online_rna, restarted_rna
from jaxrna.transforms.rna import rna

__version__ = "0.5.0"

_old_paths.register()

__all__ = [
    "History",
    "Iterate",
    "Solution",
    "Status",
    "Sweep",
    "Trace",
    "accelerate",
    "adaptive_nesterov",
    "analysis",
    "anderson",
    "chebyshev",
    "chebyshev_preconditioner",
    "cna_weights",
    "eval_params",
    "extrapolate",
    "extrapolate_best",
    "fixed_point",
    "minimize",
    "offline_rna",
    "online_rna",
    "primal_dual",
    "prox",
    "record",
    "regularization_to_tau",
    "restarted_rna",
    "rna",
    "rna_weights",
    "root",
    "scale_by_chebyshev",
    "scipy_method",
    "solve_linear",
    "spectrum_bounds",
    "sweep",
    "tau_to_regularization",
]


def __getattr__(name: str) -> _types.ModuleType:
    if name == "plot":  # It needs matplotlib, so it is imported on first use.
        return _importlib.import_module("jaxrna.plot")
    raise AttributeError(f"module 'jaxrna' has no attribute {name!r}")
