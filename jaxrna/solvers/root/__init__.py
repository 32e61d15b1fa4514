"""`root`: Newton's method on a few unknowns, and else that of `fixed_point`."""

from jaxrna.solvers.root.interface import root

__all__ = ["root"]
