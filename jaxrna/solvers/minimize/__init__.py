"""`minimize`, and its form for SciPy."""

from jaxrna.solvers.minimize.interface import minimize
from jaxrna.solvers.minimize.scipy_method import scipy_method

__all__ = ["minimize", "scipy_method"]
