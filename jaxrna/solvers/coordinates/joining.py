"""Solving for small leaves as one vector, since a step has kernels for each leaf."""

import jax

from jaxrna._internal import axes
from jaxrna._internal.packing import Packed
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.transforms.constraints import Box, Constraints

_MAX_JOINED_SIZE = 4096  # Beyond this, a leaf's arithmetic costs more than its kernels.


def joined(
    function: Function, x0: PyTree, constraints: Constraints | None
) -> tuple[Function, PyTree, Constraints | None]:
    """The same problem on a `Packed` tree, if that pays. `packing.unpacked` leads back.

    It suits only a method that treats all unknowns alike.
    """
    num_small = sum(leaf.size <= _MAX_JOINED_SIZE for leaf in jax.tree.leaves(x0))
    # On a mesh a leaf may be sharded, unknown to its type, and would be gathered.
    if num_small < 2 or axes.spans_devices(x0):
        return function, x0, constraints
    start = Packed.of(x0, _MAX_JOINED_SIZE)

    def call(x: Packed) -> Output:
        output = function(x.unpack())
        return output._replace(vector=start.pack_alike(output.vector))

    if constraints is not None:
        box, weight = constraints
        weight = None if weight is None else start.pack_alike(weight)
        constraints = Constraints(Box(*map(start.pack_alike, box)), weight)
    return call, start, constraints
