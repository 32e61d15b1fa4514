"""How many pairs the default methods keep."""

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree

# Beyond the first, the small solves cost more time than they save. The second is for a run
# too short to fill more, and for so many unknowns that reading the history takes the time.
_LONG, _SHORT, _MANY_UNKNOWNS = 20, 10, 100_000
# The cheap steps of a round leave few modes to extrapolate. The second is for a short run.
_BETWEEN_ROUNDS, _BETWEEN_FEW_ROUNDS = 5, 2
_FEWEST = 8  # Along a curved valley in two unknowns, old pairs still help.


def default_size(x: PyTree, stride: int | None = 1, is_short: bool = False) -> int:
    """For these unknowns and this stride. Pairs beyond twice the unknowns add nothing."""
    if stride != 1:
        return _BETWEEN_FEW_ROUNDS if is_short else _BETWEEN_ROUNDS
    unknowns = tree.dimension(x)
    most = _SHORT if is_short or unknowns > _MANY_UNKNOWNS else _LONG
    return min(max(2 * unknowns, _FEWEST), most)
