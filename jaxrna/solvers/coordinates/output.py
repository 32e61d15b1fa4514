"""The one form that every user's function is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrna._internal.tree import PyTree


class Output(NamedTuple):
    """What a function gives at a point."""

    vector: PyTree  # The part that is like the unknowns: an image, or a gradient.
    value: Any = None
    aux: Any = None


Function = Callable[[PyTree], Output]
