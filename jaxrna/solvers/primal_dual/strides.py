"""How many iterations to take between extrapolations."""

import jax

from jaxrna.solvers.loop import rounds
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting

# An extrapolation costs about this many multiplications for each entry of (x, y).
_EXTRAPOLATION_COST = 100
_MAX_STRIDE = 10  # A well-conditioned problem needs under 100 steps, and so few strides.
_TINY = 100  # With so few entries, the history spans enough to end the run in a few steps.


def choose(split: Splitting, pair: Pair) -> int:
    """The stride at which extrapolating takes about as long as the iterations between."""
    if sum(leaf.size for leaf in jax.tree.leaves(pair)) <= _TINY:
        return 1
    cost = max(rounds.relative_cost(split.iterate, pair), 1)
    return min(max(round(_EXTRAPOLATION_COST / cost), 1), _MAX_STRIDE)
