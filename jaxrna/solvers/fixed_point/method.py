"""What the checkpoint of a map asks of its method, beyond an `Update`."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.method import Update
from jaxrna.solvers.loop.progress import Progress
from jaxrna.solvers.loop.rounds import Rounds


class MapSample(NamedTuple):
    """A point, whose residual is x - g(x), and its image g(x)."""

    point: Point
    image: PyTree


class Review(NamedTuple):
    """What a checkpoint has found, from which the method decides what comes next."""

    best: PyTree  # The point to go back to.
    progress: Progress
    last_fall: Array  # The step at which the least residual of the run last fell tenfold.
    num_steps: Array
    has_point: Array  # Whether the leg had a finite point.
    has_fallen: Array  # Whether the leg met its target.
    is_reweighted: Array
    is_at_rounding: Array  # Whether no method could lower the residual much.
    will_move: Array  # Whether x would pass, but the method knows that it will move on.
    is_too_far: Array  # Whether x has grown so large that rounding hides its residual.


class Restart(NamedTuple):
    """The answer of a method to a `Review`."""

    x: PyTree
    state: Any
    is_new_iteration: Array | bool = False  # Then its progress is counted afresh.
    is_non_finite: Array | bool = False
    gives_up: Array | bool = False  # Whether it has nothing left to try.


class MapMethod(Protocol):
    """The default method, or the user's own."""

    def init(self) -> Any:
        """The state before the first step."""
        ...

    def update(self, sample: MapSample, state: Any, weights: PyTree | None) -> Update:
        """Accepts or rejects a point, and proposes the next."""
        ...

    def rounds(self, evaluate: Any, show: Any) -> Rounds | None:
        """The cheap steps, which are given this method's state."""
        ...

    def extrapolates(self, state: Any) -> Array | bool:
        """Whether its steps may leap. Those that do not may raise the residual for long."""
        ...

    def mixing(self, state: Any) -> Array | float:
        """About one over the slope of the residual, if the map is known to be steep."""
        ...

    def will_move(self, state: Any, last: Point, now: Point, ends: Ends) -> Array | bool:
        """Whether it knows that x will move on, however small the residual."""
        ...

    def restart(self, x: PyTree, state: Any, review: Review) -> Restart:
        """Goes on from x, or starts again with other settings."""
        ...
