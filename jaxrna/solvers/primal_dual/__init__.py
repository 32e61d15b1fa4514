"""Chambolle and Pock's splitting, its step sizes, and their balancing."""

from jaxrna.solvers.primal_dual.solver import primal_dual

__all__ = ["primal_dual"]
