"""Newton's method, in Deuflhard's error-oriented form (Newton Methods for Nonlinear
Problems, 2004, section 3.3).

The correction e = J⁻¹r is the error itself, to first order and in any units. A trial
x - λe is accepted if the old J⁻¹ gives it a shorter correction, and else λ is cut.

A short correction proves a root only where J is steady across it (Kantorovich). That rules
out a pole, and a function that merely decays. If J is steady and the correction still does
not shrink, it is the function's own noise, whatever the cause.

Lengths are shares of the size of each leaf. Once those are small, they are shares of the
size of each entry, since one array may hold quantities in different units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.newton import dense
from jaxrna.solvers.newton.dense import Inverse
from jaxrna.transforms.constraints import Box

CUT = 4  # Of λ after a rejection. It grows by as much after a trial that is accepted.
MAX_DRIFT = 0.3  # Of J along a step. Towards a double root it halves.
# Towards a root of multiplicity m, each correction is 1 - 1/m of the last.
_MOST_SHRINK, _LEAST_SHRINK = 0.25, 0.95


class NewtonSample(NamedTuple):
    """A point and its correction.

    Attributes:
        point: The point, as the user sees it.
        correction: e.
        is_defined: Whether J could be inverted.
        box: Where a step from here may go.
        residual: r as one vector, if J has been formed.
        inverse: J⁻¹, likewise.
    """

    point: Shown
    correction: PyTree
    is_defined: Array
    box: Box | None
    residual: Array | None = None
    inverse: Inverse | None = None


class NewtonTrial(NamedTuple):
    """A sample, and how it looks from the last accepted one, whose Jacobian is J₀."""

    sample: NewtonSample
    simplified: PyTree  # J₀⁻¹r
    echo: PyTree  # J⁻¹r₀, which is e₀ if the Jacobian is steady.


class NewtonState(NamedTuple):
    """The last accepted sample, and what the trial after it has shown."""

    sample: NewtonSample
    error: Array  # See `error_of`.
    hides_entries: Array  # Whether the correction is large beside some entry.
    damping: Array  # λ for the next trial. It is 0 before the first point.
    is_probing: Array  # Whether the next trial is no step, but a test of the Jacobian.
    is_root: Array


def start(blank: NewtonSample) -> NewtonState:
    """The state before the first point, which is that of the blank sample."""
    zero, no = jnp.zeros((), tree.real_dtype(blank.point.x)), jnp.zeros((), bool)
    return NewtonState(blank, zero + jnp.inf, no, zero, no, no)


def sizes(x: PyTree, x0: PyTree) -> Array:
    """The size of each leaf. One that tends to zero keeps a share of its first size.

    A leaf that starts at zero borrows that from the largest.
    """
    return _sizes(*_maxima(x, x0))


def entry_sizes(x: PyTree, x0: PyTree) -> Array:
    """The same for each entry of a small tree, in the order of `dense.flattened`."""
    return _sizes(*_moduli(x, x0))


def _sizes(now: Array, first: Array) -> Array:
    first = jnp.where(first > 0, first, jnp.maximum(now, first).max())
    return jnp.maximum(now, accuracy.NEAR_ZERO * jnp.minimum(first, 1))


def error_of(sample: NewtonSample, x0: PyTree) -> Array:
    """The correction as a share of the size of its leaf, in the worst leaf."""
    return _largest_share(_maxima(sample.correction)[0], sizes(sample.point.x, x0))


def next_point(state: NewtonState, x0: PyTree) -> PyTree:
    """The point to evaluate next."""
    x, box = state.sample.point.x, state.sample.box
    step = tree.combine((-state.damping, tree.finite_or_zero(state.sample.correction)))
    trial = tree.add(x, optax.tree.where(state.is_probing, _probe(state.sample, x0), step))
    return trial if box is None else box.clip(trial)


def _probe(sample: NewtonSample, x0: PyTree) -> PyTree:
    """A small move of every entry, into the box."""
    x, basis = sample.point.x, sample.inverse and sample.inverse.basis
    lengths = accuracy.correction_limits(x).small * tree.one_if_zero(sizes(x, x0))
    probe = tree.multiply(leaves.by_entry(lengths, x), optax.tree.ones_like(x))
    if basis is not None:  # Up the side of a narrow valley, rounding would hide its floor.
        probe = dense.unflattened(tree.matmul(basis, dense.flattened(probe)), x)
        probe = tree.combine((1 / _largest_share(_maxima(probe)[0], lengths), probe))
    if sample.box is None:
        return probe
    top = sample.box.upper
    return jax.tree.map(lambda x, d, top: jnp.where(x < top, d, -d), x, probe, top)


def update(
    state: NewtonState, trial: NewtonTrial, x0: PyTree, is_minimum: bool = False
) -> NewtonState:
    """Accepts or rejects a trial, and says whether the accepted point is a root."""
    old, new, limits = state.sample, trial.sample, accuracy.correction_limits(x0)
    is_first, is_full = state.damping == 0, state.damping == 1
    move = optax.tree.sub(new.point.x, old.point.x)
    own_sizes = sizes(new.point.x, x0)
    was_small = (state.error <= limits.small) & ~is_first
    vectors = (
        old.correction,
        new.correction,
        trial.simplified,
        optax.tree.sub(trial.echo, old.correction),
        tree.combine((1, trial.simplified), (-1, old.correction), (-1, move)),
        move,
    )
    rows = _maxima(*vectors)
    error, hides_entries = _largest_share(rows[1], own_sizes), jnp.zeros((), bool)
    shares = _largest_share(rows, jnp.maximum(own_sizes, sizes(old.point.x, x0)))
    if dense.suits(x0):
        rows, entries = _moduli(*vectors), entry_sizes(new.point.x, x0)
        hides_entries = _largest_share(rows[1], entries) > limits.tolerable
        by_entry = _largest_share(rows, jnp.maximum(entries, entry_sizes(old.point.x, x0)))
        shares = jnp.where(was_small & state.hides_entries, by_entry, shares)
    last, length, simplified, drift, surprise, moved = shares

    is_shorter = simplified < (1 - state.damping / 4) * last
    if new.point.value is not None:  # A change of the active set can lengthen a correction.
        rise = rounding.clear_rise(old.point.value, new.point.value, x0)
        # Across so short a step, a rise is the noise of a value that cancels to 0.
        is_no_worse = (rise <= 0) | (last <= limits.tolerable)
        is_shorter = (is_shorter | (is_minimum & (rise < 0))) & is_no_worse
    accepts = is_first | (new.is_defined & is_shorter & ~state.is_probing)

    is_steady = is_full & new.is_defined & (drift <= MAX_DRIFT * last)
    is_resolved = _is_resolved(new, own_sizes) & ~hides_entries
    is_multiple = was_small & (error <= limits.tiny) & ~hides_entries
    is_multiple &= (_MOST_SHRINK * last < length) & (length < _LEAST_SHRINK * last)
    has_converged = accepts & jnp.where(is_steady, is_resolved, is_multiple)
    is_noise = ~accepts & is_steady & was_small & (error <= limits.small) & ~_is_cut(old)
    # The residual must rise as J says. One that has been rounded to zero stays there.
    passes_probe = surprise < moved / 2
    return NewtonState(
        sample=optax.tree.where(accepts, new, old),
        error=jnp.where(accepts, error, state.error),
        hides_entries=jnp.where(accepts, hides_entries, state.hides_entries),
        damping=jnp.where(
            accepts,
            jnp.where(is_first, 1, jnp.minimum(CUT * state.damping, 1)),
            state.damping / CUT,
        ),
        is_probing=accepts & new.is_defined & is_resolved,
        is_root=jnp.where(state.is_probing, passes_probe, has_converged | is_noise),
    )


def _maxima(*trees: PyTree) -> Array:
    """A row for each tree, with the largest modulus in each leaf."""
    return leaves.maxima(*jax.tree.map(lambda x: abs(tree.widen(x)), trees))


def _moduli(*trees: PyTree) -> Array:
    """A row for each small tree, with the modulus of each real entry."""
    return abs(jnp.stack([*map(dense.flattened, trees)]))


def _largest_share(lengths: Array, sizes: Array) -> Array:
    return jnp.where(lengths == 0, 0, lengths / jnp.broadcast_to(sizes, lengths.shape)).max(
        -1
    )


def _is_resolved(sample: NewtonSample, sizes: Array) -> Array:
    """Whether each entry is right for its own size, or down to the rounding of its leaf."""
    x, share = sample.point.x, accuracy.correction_limits(sample.point.x).tiny
    floors = tree.eps(x) * jnp.maximum(_maxima(x)[0], tree.eps(x) * sizes)
    excesses = jax.tree.map(
        lambda x, e, floor: tree.widen(abs(e) - share * abs(x)).astype(floor.dtype) - floor,
        *(x, sample.correction, leaves.by_entry(floors, x)),
    )
    return leaves.maxima(excesses).max() <= 0


def _is_cut(sample: NewtonSample) -> Array:
    """Whether the correction leads out of the box, where no root counts."""
    if sample.box is None:
        return jnp.zeros((), bool)
    target = optax.tree.sub(sample.point.x, sample.correction)
    return tree.max_abs(optax.tree.sub(target, sample.box.clip(target))) > 0
