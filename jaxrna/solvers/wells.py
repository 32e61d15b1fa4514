"""Going back to the lowest point, when `rna` has come to rest in a well above it.

`rna` accepts a step that rises, which may cross into another well. It does not keep the
lowest point, but the loop does.
"""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.solver import Measurement, Solver, Step
from jaxrna.transforms.rna.states import RescaledRNAState, RNAState

# A run is at rest once this many accepted values differ by at most this share of their
# height above the lowest point. In a curved valley they fall faster, and the rise pays.
_VALUES_AT_REST = 5
_SHARE_AT_REST = 1e-3


def returning_to_lowest(solver: Solver) -> Solver:
    """The same solver, whose `rna` starts again from the lowest point if it rests above it.

    Its state gains the value to which it last went back. It goes back to no point twice,
    since near a minimum of zero, noise may be all that makes that point the lowest.
    """

    def start() -> Step:
        first = solver.start()
        never = jnp.full((), jnp.inf, tree.real_dtype(first.x))
        return first._replace(state=(first.state, never))

    def step(x: PyTree, state: Any, found: Measurement, steps_left: Array) -> Step:
        new, last = solver.step(x, state[0], found, steps_left), state[1]
        if not isinstance(new.state, RNAState | RescaledRNAState):
            return new._replace(state=(new.state, last))
        base = new.state if isinstance(new.state, RNAState) else new.state.base
        lowest, least = found.best
        eps, least = tree.eps((least, last)), least.astype(last.dtype)
        height = base.objective - least
        back = abs(base.excesses[-_VALUES_AT_REST:]).max() < _SHARE_AT_REST * height
        # Less than this may be noise, as in the residuals of a polynomial fit.
        back &= (height > eps**0.5 * abs(least)) & (least < last)
        return new._replace(
            x=optax.tree.where(back, lowest, new.x),
            state=(new.state.restarted(back), jnp.where(back, least, last)),
        )

    return solver._replace(
        start=start, step=step, measure=lambda x, state: solver.measure(x, state[0])
    )
