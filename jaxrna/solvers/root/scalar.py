"""One equation in one real unknown: Newton's method, which bisects once it has a bracket.

With no bracket yet, a step that raises |F| is cut. Where that leads nowhere, a scan looks
for a change of sign: at the bounds, and then ever further from the start.

A root is proved by a short correction where the slope is steady. Any other candidate, such
as a multiple root or a bracket that has closed, is probed on both sides. |F| must be larger
there, which it is not beside a pole, a jump, or a function that has underflowed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function
from jaxrna.solvers.fixed_point.solver import checked
from jaxrna.solvers.loop import accuracy, legs
from jaxrna.solvers.loop.driver import (
    RUNNING,
    Ending,
    Shown,
    Solver,
    Start,
    Step,
    Verdict,
    first_status,
)
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import dense
from jaxrna.solvers.newton.iteration import CUT, MAX_DRIFT
from jaxrna.solvers.newton.linearization import Linearizer
from jaxrna.solvers.solution import Status
from jaxrna.transforms.constraints import Constraints

# A correction that keeps this share of the last is as slow as on an exponential, so the
# steps double. On a polynomial that would leap over the nearest root.
_SLOW = 0.95
# After so many cuts with no such fall of |F|, the steps circle a minimum that is no root.
_MAX_CUTS, _CLEAR_FALL = 16, 0.9
# Points of the scan. Their distance grows by a factor that itself grows, up to 1e30 units.
_MAX_SCANS = 52
# A pole or a jump counts as so many, so a search of a staircase ends at the fourth.
_SCANS_FOR_A_POLE = 14
_GOLDEN = 0.618034  # Its multiples spread evenly between two bounds.
_NEAR = 0.1  # Of x. Slopes from further apart may agree by chance, where F is all rounding.
_WIDE = 100  # In sizes of its nearer end. A wider bracket is halved in its exponent.
# Without a change of sign, F may only come near 0. The probes then lie this much closer.
_CLOSER = 16
# Beside a root at which F is like |x|ᵖ, the correction is 1/p of the distance.
_LEAST_POWER = 0.25


class _Tangent(NamedTuple):
    x: Array
    f: Array
    slope: Array  # NaN if it is not known.
    aux: Any


class _Search(NamedTuple):
    """The way to the next point, until there is a candidate."""

    below: Array  # F is negative here, and positive at `above`. Either may be NaN.
    above: Array
    lower: Array  # The bounds, or a pole or a jump that the search has met.
    upper: Array
    move: Array  # The length of the last step, or of the last from the best point.
    num_cuts: Array
    num_scans: Array


class _ScalarState(NamedTuple):
    best: _Tangent  # The least |F|, but for an exact zero, which may be an underflow.
    search: _Search
    candidate: _Tangent
    probes_left: Array  # 2, 1, or 0 while it searches.
    votes: Array  # 1 for each probe that speaks for the candidate, and -2 if against.
    tolerance: Array
    status: Array


class _Domain(NamedTuple):
    """The start and the bounds as numbers, and the unknown's precision."""

    x0: Array
    lower: Array
    upper: Array
    eps: float
    tiny: float  # A correction below this share of x ends the search.
    small: float

    @property
    def unit(self) -> Array:
        return tree.one_if_zero(abs(self.x0))

    def size(self, x: Array, share: float) -> Array:
        """|x|, or this share of the start if that is more, as for a root at zero."""
        return jnp.maximum(abs(x), share * jnp.minimum(abs(self.x0), 1))


def suits(x0: PyTree) -> bool:
    """Whether there is one real unknown."""
    return dense.suits(x0) and tree.dimension(x0) == 1


def solver(
    functions: tuple[Function, Linearizer] | Function,
    data: tuple[PyTree, Constraints | None],
    limits: Limits,
) -> Solver:
    """Finds a root. With no derivative, the slope is that of a secant.

    Args:
        functions: The function and its linearizer or, for `jit=False`, the function.
        data: The start and the bounds.
        limits: The user's tolerances.
    """
    function, linearize = functions if isinstance(functions, tuple) else (functions, None)
    (x0, bounds), linearization = data, linearize and linearize()
    domain, is_secant = _domain(x0, bounds, limits), linearization is None
    nan = jnp.full_like(domain.x0, jnp.nan)

    def as_tree(x: Array) -> PyTree:
        return dense.unflattened(x[None], x0)

    def evaluate(x: PyTree, _: Any) -> _Tangent:
        if linearization is None:
            output, slope = checked(function, x), nan
        else:
            output, product = linearization(x)
            slope = _number(product(as_tree(tree.zeros(nan) + 1)))
        f = jnp.where(bounds is None or bounds.is_valid(), _number(output.vector), jnp.nan)
        return _Tangent(_number(x), f, slope, output.aux)

    def show(_: PyTree, sample: _Tangent, __: Any) -> Shown:
        return Point(as_tree(sample.x), sample.f, aux=sample.aux).shown(abs(sample.f))

    def start() -> Start:
        aux = legs.blank(x0, lambda: Point(x0, x0, aux=function(x0).aux)).aux
        blank, zero = _Tangent(domain.x0, nan, nan, aux), jnp.zeros((), jnp.int32)
        search = _Search(
            below=nan,
            above=nan,
            lower=domain.lower,
            upper=domain.upper,
            move=nan,
            num_cuts=zero,
            num_scans=zero,
        )
        state = _ScalarState(blank, search, blank, zero, zero, nan, zero + RUNNING)
        return Start(x0, state, blank)

    def step(_: PyTree, sample: _Tangent, state: _ScalarState, num_steps: Array) -> Step:
        is_first = num_steps == 0
        if is_secant:
            sample = sample._replace(slope=_secant(sample, state.best))
        tolerance = jnp.where(is_first, limits.tolerance(abs(sample.f)), state.tolerance)
        state = state._replace(tolerance=tree.finite_or_zero(tolerance))
        x, state = _step(domain, sample, state, is_first, is_secant, limits.rtol is None)
        return Step(as_tree(x), state, state.status != RUNNING, int(not is_secant))

    def checkpoint(x: PyTree, state: _ScalarState, *_: Any) -> Verdict:
        is_root = state.status == Status.CONVERGED
        answer = optax.tree.where(is_root, state.candidate, state.best)
        return Verdict(x, state, answer, state.status)

    def finish(answer: _Tangent, status: Array) -> Ending:
        gain = 1 / tree.one_if_zero(answer.slope)
        return Ending(show(None, answer, None)._replace(value=gain), status)

    return Solver(start, evaluate, show, step, checkpoint, finish)


def _number(x: PyTree) -> Array:
    return dense.flattened(x)[0]


def _domain(x0: PyTree, bounds: Constraints | None, limits: Limits) -> _Domain:
    start, eps, (tiny, small) = _number(x0), tree.eps(x0), accuracy.correction_limits(x0)
    ends = (jnp.full_like(start, end) for end in (-jnp.inf, jnp.inf))
    if bounds is not None:
        ends = (_number(tree.add(tree.zeros(x0), side)) for side in bounds.box)
    return _Domain(
        start, next(ends), next(ends), eps, tiny if limits.rtol is None else eps, small
    )


def _step(
    domain: _Domain,
    new: _Tangent,
    old: _ScalarState,
    is_first: Array,
    is_secant: bool,
    tests: bool,
) -> tuple[Array, _ScalarState]:
    """Takes in a sample. Unless it `tests` for a root, only the tolerance passes."""
    is_probe, size = old.probes_left > 0, abs(new.f)
    is_better = (size > 0) & ~(size >= abs(old.best.f)) & ~is_probe
    best = optax.tree.where(is_better | is_first, new, old.best)
    search = _bracketed(old.search, new, ~is_probe)
    is_bracketed = jnp.isfinite(search.below - search.above)

    correction = abs(new.f / new.slope)
    drift = jnp.maximum(
        *(abs(new.slope - s) for s in (old.best.slope, _secant(new, old.best)))
    )
    is_steady = drift < MAX_DRIFT * abs(new.slope)
    has_halved = size < abs(old.best.f) / 2
    is_quick = is_steady & has_halved & ~is_probe
    is_proved = is_quick & (correction <= domain.tiny * domain.size(new.x, domain.eps**2))
    is_proved &= (size > 0) | (abs(search.move) <= _NEAR * abs(new.x))
    reach = domain.tiny * domain.size(new.x, domain.eps)
    # XLA may round F in more than one way, so that a point in the noise moves neither end.
    has_closed = (abs(search.below - search.above) <= reach) | (
        is_bracketed & (search.move == 0)
    )
    is_short = (correction <= reach) & ~is_quick & is_better & (not is_secant or has_halved)
    is_candidate = ~is_probe & ((size == 0) | has_closed | is_short)

    passes = (size <= old.tolerance) | (is_proved & tests)
    candidate = optax.tree.where(is_candidate | passes, new, old.candidate)
    vote = _vote(old.candidate, new, is_secant or is_bracketed)
    votes = jnp.where(is_probe, old.votes + vote, 0)
    is_judged = (old.probes_left == 1) | (is_candidate & (not tests))
    passes |= is_judged & (votes > 0)
    probes_left = jnp.where(is_candidate & tests, 2, jnp.maximum(old.probes_left - 1, 0))

    # A candidate that fails ends the local search, or else becomes a barrier to it.
    num_cuts = jnp.where(
        is_better & (size < _CLEAR_FALL * abs(old.best.f)), 0, search.num_cuts + ~is_better
    )
    search = search._replace(num_cuts=jnp.where(is_judged, _MAX_CUTS, num_cuts))
    barred = _short_of(domain, candidate.x, search, best)
    search = optax.tree.where(is_judged & has_closed, barred, search)
    is_probing = probes_left > 0
    x, moved = _next(domain, search, new, best, old.best, is_better, is_secant and is_first)
    search = optax.tree.where(is_probing, search, moved)
    is_open = jnp.isinf(domain.lower) & jnp.isinf(domain.upper)
    is_spent = (search.num_scans > _MAX_SCANS) | (is_judged & (not tests))
    status = first_status(
        (passes, Status.CONVERGED),
        (is_first & ~jnp.isfinite(size) & is_open, Status.NON_FINITE),
        (is_spent & ~jnp.isfinite(best.f), Status.NON_FINITE),
        (is_spent, Status.STALLED),
    )
    probe = _probe(domain, candidate, probes_left, is_bracketed)
    x = jnp.clip(jnp.where(is_probing, probe, x), domain.lower, domain.upper)
    return x, _ScalarState(
        best, search, candidate, probes_left, votes, old.tolerance, status
    )


def _secant(a: _Tangent, b: _Tangent) -> Array:
    return (a.f - b.f) / (a.x - b.x)


def _short_of(domain: _Domain, barrier: Array, search: _Search, best: _Tangent) -> _Search:
    """The search from the best point again, on its side of a pole or a jump."""
    is_above, nan = best.x > barrier, jnp.full_like(barrier, jnp.nan)
    margin = domain.small * tree.one_if_zero(domain.size(barrier, accuracy.NEAR_ZERO))
    return _Search(
        below=jnp.where(best.f < 0, best.x, nan),
        above=jnp.where(best.f > 0, best.x, nan),
        lower=jnp.where(
            is_above, jnp.minimum(barrier + margin, search.upper), search.lower
        ),
        upper=jnp.where(
            is_above, search.upper, jnp.maximum(barrier - margin, search.lower)
        ),
        move=-best.f / best.slope,
        num_cuts=jnp.zeros_like(search.num_cuts),
        num_scans=search.num_scans + _SCANS_FOR_A_POLE,
    )


def _bracketed(search: _Search, new: _Tangent, counts: Array) -> _Search:
    """Moves the end that has the sign of the sample. The other stays by its last point."""
    return search._replace(
        below=jnp.where(counts & (new.f < 0), new.x, search.below),
        above=jnp.where(counts & (new.f > 0), new.x, search.above),
    )


def _probe(
    domain: _Domain, candidate: _Tangent, probes_left: Array, is_bracketed: Array
) -> Array:
    share = jnp.where(
        is_bracketed | (candidate.f == 0), domain.small, domain.small / _CLOSER
    )
    size = tree.one_if_zero(domain.size(candidate.x, accuracy.NEAR_ZERO))
    distance = jnp.maximum(share, rounding.FORMULA * domain.eps).astype(size.dtype) * size
    return candidate.x + jnp.where(probes_left == 2, distance, -distance)


def _vote(candidate: _Tangent, probe: _Tangent, needs_no_slope: Array | bool) -> Array:
    """A probe beyond a bound or the edge of the domain has no vote."""
    distance = probe.x - candidate.x
    power = distance * probe.slope / probe.f
    agrees = (abs(probe.f) > 2 * abs(candidate.f)) & (
        needs_no_slope | (power > _LEAST_POWER)
    )
    return jnp.where(jnp.isnan(probe.f) | (distance == 0), 0, jnp.where(agrees, 1, -2))


def _next(
    domain: _Domain,
    search: _Search,
    new: _Tangent,
    best: _Tangent,
    last_best: _Tangent,
    is_better: Array,
    needs_slope: Array | bool,
) -> tuple[Array, _Search]:
    """The next point of the search, and the search once it has gone there."""
    below, above, move = search.below, search.above, search.move
    step = -new.f / new.slope
    is_inside = (new.x + step < below) != (new.x + step < above)
    is_fast = is_inside & (abs(step) < abs(move) / 2) & (new.x + step != new.x)
    within = jnp.where(is_fast, new.x + step, _middle(domain, search, new))

    is_slow = step * last_best.slope / -last_best.f > _SLOW
    step = jnp.where(is_slow, jnp.sign(step) * jnp.fmax(abs(step), 2 * abs(move)), step)
    step = jnp.where(is_better, step, move / CUT)
    short = domain.eps**0.5 * jnp.where(domain.x0 < domain.upper, domain.unit, -domain.unit)
    step = jnp.where(needs_slope, short, step)
    # A secant that has led uphill still shows the way down.
    turns = (
        jnp.isnan(best.slope)
        & (search.num_cuts == 1)
        & ~is_better
        & ~jnp.asarray(needs_slope)
    )
    step = jnp.where(turns, -best.f / new.slope, step)
    local = jnp.clip(best.x + step, search.lower, search.upper)

    is_bracketed = jnp.isfinite(below - above)
    scans = (search.num_cuts >= _MAX_CUTS) | ~jnp.isfinite(local) | (local == best.x)
    scans &= ~is_bracketed
    x = jnp.where(is_bracketed, within, jnp.where(scans, _scan(domain, search), local))
    # Where F is NaN inside a bracket, each try counts as a scan, so that the run ends.
    counts = scans | (is_bracketed & jnp.isnan(new.f))
    return x, search._replace(
        move=x - jnp.where(is_bracketed, new.x, best.x),
        num_cuts=jnp.where(scans, _MAX_CUTS, search.num_cuts),
        num_scans=search.num_scans + counts,
    )


def _middle(domain: _Domain, search: _Search, new: _Tangent) -> Array:
    """The middle of the bracket or, if F was NaN in it, some other point there."""
    is_nearer = abs(search.below) < abs(search.above)
    near = jnp.where(is_nearer, search.below, search.above)
    half = jnp.where(is_nearer, search.above, search.below) / 2 - near / 2
    size = jnp.maximum(abs(near), domain.unit)
    share = jnp.where(abs(half) > _WIDE * size, jnp.sqrt(size / abs(half)), 1)
    return near + half * jnp.where(
        jnp.isnan(new.f), 2 * _spread(search.num_scans, half), share
    )


def _spread(count: Array, like: Array) -> Array:
    multiple = _GOLDEN * (count + 1).astype(like.dtype)
    return multiple - jnp.floor(multiple)


def _scan(domain: _Domain, search: _Search) -> Array:
    """Each bound, and then points on either side of the start in turn."""
    count, x0 = search.num_scans, jnp.clip(domain.x0, search.lower, search.upper)
    is_above, turn = count % 2 == 0, (count // 2).astype(domain.x0.dtype)
    distance = domain.unit * jnp.exp2(turn * (1 + turn / 8) - 2)
    outward = x0 + jnp.where(is_above, distance, -distance)
    bound = jnp.where(is_above, search.upper, search.lower)
    between = x0 + _spread(count, x0) * (bound - x0)
    return jnp.where(jnp.isinf(bound), outward, jnp.where(count < 2, bound, between))
