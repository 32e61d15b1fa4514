"""`root`: the iteration of `fixed_point`, on x - gain · F(x)."""

from jaxrna.solvers.root.interface import root

__all__ = ["root"]
