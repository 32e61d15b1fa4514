"""How many elements of a batch to step at once.

A pass over w elements takes F + w m. Both are found by counting the work in the batched
loop at two widths, so F holds whatever the elements share: data, or a factorisation.
A chunk is never so narrow that F dominates. Each platform gets a plan, also in an export.
"""

from typing import NamedTuple

from jaxrna._internal.cost import Work


class Platform(NamedTuple):
    """The fixed costs of a pass, as the multiplications that would take as long."""

    per_operation: int  # For launching an operation, however few entries it has.
    per_shared_entry: int  # For reading an entry of the data that all elements share.
    cached_entries: int  # So many such reads come from the cache, and are free.
    # Saved in each pass, this soon repays compiling at the full width too.
    second_loop: int


CPU = Platform(320, 16, 2**17, 2 * 10**7)  # Fitted to timings.
# Not timed: from a launch of 4 µs, and 2.5e11 entries a second. In the plans that XLA
# compiles for a batch on an H100, it fuses 15 to 22 operations into each launch.
LAUNCH = 10**6
ACCELERATOR = Platform(LAUNCH // 16, 1_000, 2**22, 5 * 10**8)
_MIN_WIDTH = 2  # With a batch axis of length 1, XLA copies the history at every step.
_MIN_CHUNKS = 3  # With fewer there is too little to gain for the longer compilation.
# The slowest elements keep a whole chunk running. Where difficulty ranges over decades,
# about this share of a batch takes several times as long as the mean.
_SLOW_SHARE = 1 / 16
# Each chunk reads anew the shared data that the cache cannot hold, as in a sweep over a
# large table. Then there are fewer chunks.
_SHARE_IF_UNCACHED = 1 / 8
_TOLERATED_LOSS = 0.1  # To fixed costs, in a batch whose elements finish together.


class Plan(NamedTuple):
    """How to run a batch."""

    width: int  # Of a chunk.
    most_in_chunks: int  # While more elements than this run, the batch is stepped whole.


def first_guess(size: int, whole: Work) -> Plan:
    """The plan for a CPU if nothing is shared. No other plan has narrower chunks."""
    each = whole.multiplications / max(size, 1)
    return _plan(CPU, size, CPU.per_operation * whole.operations, each, _SLOW_SHARE)


def plan(platform: Platform, size: int, whole: Work, width: int, chunk: Work) -> Plan:
    """How to run a batch, from the work of a pass at its `size` and at another `width`."""
    if whole.loops & chunk.loops:  # One does not grow, and nothing tells how long it runs.
        return Plan(size, size)

    def split(at_size: float, at_width: float) -> tuple[float, float]:
        each = (at_size - at_width) / (size - width)
        return max(at_width - width * each, 0), each

    operations, more_operations = split(whole.operations, chunk.operations)
    fixed, each = split(whole.multiplications, chunk.multiplications)
    uncached = max(split(whole.reads, chunk.reads)[0] - platform.cached_entries, 0)
    fixed += platform.per_operation * operations + platform.per_shared_entry * uncached
    each += platform.per_operation * more_operations
    return _plan(
        platform, size, fixed, each, _SHARE_IF_UNCACHED if uncached else _SLOW_SHARE
    )


def _plan(platform: Platform, size: int, fixed: float, each: float, share: float) -> Plan:
    busy = fixed / max(each, 1)  # So many elements cost as much as `fixed`.
    wanted = min(max(share * size, busy), busy / _TOLERATED_LOSS)
    chunks = round(size / max(wanted, _MIN_WIDTH))
    if chunks < _MIN_CHUNKS:
        return Plan(size, size)
    width = -(-size // chunks)
    if wanted < busy / _TOLERATED_LOSS and (chunks - 1) * fixed > platform.second_loop:
        return Plan(width, width * int((busy + size) / (busy + width)))
    return Plan(width, size)
