"""Online, restarted and offline RNA: one mechanism, which differs in when it jumps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import checks, stacks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.extrapolation import records
from jaxrna.extrapolation.records import Records
from jaxrna.transforms import nesting

Setting = optax.ScalarOrSchedule | None


class PublishedRNAState(NamedTuple):
    """State of `online_rna`, `restarted_rna` and `offline_rna`."""

    num_updates: Array
    sums: PyTree  # Of params and of gradients since the last record, if `every` > 1.
    records: Records
    weights: Array  # All zero if the params are the better estimate.
    inner_state: optax.OptState
    num_extra_evals: Array

    def estimate(self) -> tuple[PyTree, Array]:
        """The combination of the recorded points, and whether there is one."""
        rows = self.records.point_rows
        origin = stacks.get_row(rows, 0)
        point = tree.combine((1, origin), (1, stacks.offset(self.weights, rows, origin)))
        return point, self.weights.any()


def online_rna(
    inner: optax.GradientTransformation,
    memory_size: int = 10,
    *,
    regularization: Setting = None,
    tau: Setting = None,
    every: int = 1,
) -> optax.GradientTransformationExtraArgs:
    r"""RNA as published, extrapolating at each record.

    With the last `memory_size` points in the columns of $Y$ and their gradients in $G$,

    $$c = \operatorname*{arg\,min}_{\mathbf 1^T c = 1}
    \|G c\|^2 + \lambda \|G\|_2^2 \|c\|^2, \qquad y_{k+1} = Y c + u(G c),$$

    where $u$ is the update of `inner`. With `tau`, the penalty gives way to the bound
    $\|c\| \le (1 + \tau) / \sqrt N$ on $N$ records. Nothing checks the result, so use it to
    reproduce or study the method. For speed and safety, use `accelerate`.

    Args:
        inner: Any optax optimizer.
        memory_size: Records to keep, from 1 to 1024. Each is two copies of the params.
        regularization: λ, or a schedule of the number of updates so far.
        tau: τ, or a schedule. Give at most one of the two.
        every: Makes one record from the mean params and gradients of this many steps.

    References:
        Bollapragada, Scieur and d'Aspremont, "Nonlinear Acceleration of Momentum and
        Primal-Dual Algorithms", Algorithms 1 and 2 and equation 48.

    Examples:
        >>> method = jaxrna.online_rna(optax.sgd(1.0), tau=10.0)
        >>> print(f"{jaxrna.fixed_point(jnp.cos, 1.0, method=method).x:.3f}")
        0.739
    """
    return _published(inner, memory_size, regularization, tau, every, jump_at=1)


def restarted_rna(
    inner: optax.GradientTransformation,
    memory_size: int = 10,
    *,
    regularization: Setting = None,
    tau: Setting = None,
    every: int = 1,
) -> optax.GradientTransformationExtraArgs:
    """RNA as published, jumping when the memory is full and then emptying it.

    Once in `memory_size` records it takes the step of `online_rna`,
    $y_{k+1} = Y c + u(G c)$. In between, `inner` runs undisturbed. The arguments and the
    source are those of `online_rna`.
    """
    return _published(inner, memory_size, regularization, tau, every, memory_size)


def offline_rna(
    inner: optax.GradientTransformation,
    memory_size: int = 10,
    *,
    regularization: Setting = None,
    tau: Setting = None,
    every: int = 1,
) -> optax.GradientTransformationExtraArgs:
    """Watches `inner` without changing its updates. Read the result with `eval_params`.

    The estimate is $Y c$, with the points $Y$ and the weights $c$ of `online_rna`.

    This is the form for minibatch training: set `every` to the steps of an epoch, so that
    each record averages the noise away. `tau=0` is the plain mean of the records.

    The estimate aims at a zero of the gradients it is given. So put weight decay into the
    loss, or chain `optax.add_decayed_weights` before this. The arguments and the source
    are those of `online_rna`.

    Examples:
        >>> optimizer, params = jaxrna.offline_rna(optax.sgd(0.1)), jnp.ones(())
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     updates, state = jax.jit(optimizer.update)(params - 5, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(f"{params:.2f} {jaxrna.eval_params(state, params):.2f}")
        2.08 5.00
    """
    return _published(inner, memory_size, regularization, tau, every, jump_at=None)


def at_step(setting: Setting, step: Array) -> Any:
    """The value of a setting that may be a schedule."""
    return setting(step) if callable(setting) else setting


def _published(
    inner: optax.GradientTransformation,
    memory_size: int,
    regularization: Setting,
    tau: Setting,
    every: Any,
    jump_at: int | None,
) -> optax.GradientTransformationExtraArgs:
    """`jump_at` is the number of records from which to jump; above 1, it empties them."""
    optimizer = nesting.wrap(inner)
    size = checks.memory_size(memory_size)
    checks.one_penalty(regularization, tau)
    averaging = isinstance(every, Array) or checks.count("every", every) > 1

    def init(params: PyTree) -> PublishedRNAState:
        wide = jax.tree.map(tree.widen, params)
        return PublishedRNAState(
            num_updates=jnp.zeros((), jnp.int32),
            sums=(tree.zeros(wide), tree.zeros(wide)) if averaging else None,
            records=records.empty(params, size),
            weights=jnp.zeros(size, tree.real_dtype(params)),
            inner_state=optimizer.init(params),
            num_extra_evals=jnp.zeros((), jnp.int32),
        )

    def take_record(state: PublishedRNAState, pair: PyTree) -> PublishedRNAState:
        kept = records.append(state.records, *pair)
        settings = (at_step(s, state.num_updates) for s in (regularization, tau))
        return state._replace(records=kept, weights=records.solve(kept, *settings))

    def observe(state: PublishedRNAState, pair: PyTree) -> tuple[PublishedRNAState, Array]:
        if not averaging:
            return take_record(state, pair), jnp.asarray(True)
        k = jnp.asarray(every, jnp.int32)
        sums = tree.combine((1, state.sums), (1, pair))
        due = state.num_updates % k == k - 1

        def record_mean(state: PublishedRNAState) -> PublishedRNAState:
            mean = tree.combine((1 / k.astype(state.weights.dtype), state.sums))
            return take_record(state, mean)._replace(sums=optax.tree.zeros_like(sums))

        return _when(due, record_mean, state._replace(sums=sums)), due

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, PublishedRNAState]:
        checks.has_params(params)
        params = tree.as_inexact(params)
        state, recorded = observe(state, (params, updates))
        state = state._replace(num_updates=optax.safe_increment(state.num_updates))
        if jump_at is None:
            updates, inner_state = optimizer.update(
                updates, state.inner_state, params, **extra_args
            )
            return updates, state._replace(inner_state=inner_state)

        kept, c = state.records, state.weights
        jumps = recorded & (kept.num_written >= jump_at)

        def combined(_: PyTree) -> PyTree:
            pair = (
                stacks.offset(c, kept.point_rows, params),
                stacks.weighted_sum(c, kept.gradient_rows),
            )
            return optax.tree.cast_like(pair, (params, params))

        no_jump = optax.tree.zeros_like(params), tree.finite_or_zero(updates)
        no_jump = optax.tree.cast_like(no_jump, (params, params))
        jump, grads = _when(jumps, combined, no_jump)
        step, inner_state, evals = nesting.step_from(
            optimizer,
            state.inner_state,
            optax.tree.add(params, jump),
            grads,
            extra_args,
        )
        if jump_at > 1:
            kept = kept._replace(num_written=jnp.where(jumps, 0, kept.num_written))
        return tree.combine((1, jump), (1, step)), state._replace(
            records=kept,
            weights=jnp.where(jumps, 0, c),
            inner_state=inner_state,
            num_extra_evals=evals,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _when(condition: Array, change: Callable[[PyTree], PyTree], operand: PyTree) -> PyTree:
    return lax.cond(condition, change, lambda same: same, operand)
