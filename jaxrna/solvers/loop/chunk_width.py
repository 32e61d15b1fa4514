"""How many elements of a batch to step at once. docs/scaling.md explains the model."""

from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr

from jaxrna._internal import cost


class _Platform(NamedTuple):
    """The fixed costs of a pass, as the multiplications that would take as long."""

    per_operation: int  # For launching an operation, however few entries it has.
    per_shared_entry: int  # For reading an entry of the data that all elements share.
    cached_entries: int  # So much of that data stays in the cache, and is free to read.
    # Saved in each pass, this soon repays compiling at the full width too.
    second_loop: int


_CPU = _Platform(640, 32, 2**17, 2 * 10**7)
_ACCELERATOR = _Platform(10**6, 2_000, 2**22, 5 * 10**8)
_MIN_WIDTH = 2  # With a batch axis of length 1, XLA copies the history at every step.
_MIN_CHUNKS = 3  # With fewer there is too little to gain for the longer compilation.
_SLOW_SHARE = 1 / 8  # A sweep over momentum has about one bad value in eight.
_TOLERATED_LOSS = 0.1  # To fixed costs, in a batch whose elements finish together.


class Plan(NamedTuple):
    """How to run a batch."""

    width: int  # Of a chunk.
    most_in_chunks: int  # While more elements than this run, the batch is stepped whole.


class Work(NamedTuple):
    """What one pass of a loop takes, for one element."""

    operations: int
    multiplications: float

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Work":
        """The estimate for a traced loop."""
        each = list(cost.of_each_operation(jaxpr))
        return cls(len(each), max(sum(each), 1))

    def times(self, width: int) -> "Work":
        """The same for this many elements at once."""
        return self._replace(multiplications=self.multiplications * max(width, 1))

    def plan(self, size: int, shared_entries: int) -> Plan:
        """How to run a batch of `size`. A small batch is left whole."""
        platform = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
        uncached = max(shared_entries - platform.cached_entries, 0)
        fixed = platform.per_operation * self.operations
        fixed += platform.per_shared_entry * uncached
        busy = fixed / self.multiplications  # So many elements cost as much as `fixed`.
        wanted = min(max(_SLOW_SHARE * size, busy), busy / _TOLERATED_LOSS)
        chunks = round(size / max(wanted, _MIN_WIDTH))
        if chunks < _MIN_CHUNKS:
            return Plan(size, size)
        width = -(-size // chunks)
        if wanted < busy / _TOLERATED_LOSS and (chunks - 1) * fixed > platform.second_loop:
            return Plan(width, width * int((busy + size) / (busy + width)))
        return Plan(width, size)
