"""`fixed_point`, and what it adds to Anderson's method."""

from jaxrna.solvers.fixed_point.interface import fixed_point

__all__ = ["fixed_point"]
