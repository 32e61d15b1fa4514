"""What several test modules share."""

import contextlib
import importlib
import logging
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrna
from jaxrna._internal import platforms, staging
from jaxrna.solvers.loop import chunk_width


def train(optimizer, loss, params, steps, *, with_value=True, spoil=None):
    """Runs an optax loop. Returns the last params, the last state and all params."""

    def step(carry, k):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        grads = optax.tree.conj(grads if spoil is None else spoil(k, grads))
        extra = {"value": value, "value_fn": loss} if with_value else {}
        updates, state = optimizer.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    @jax.jit
    def run(params):
        start = params, optimizer.init(params)
        (params, state), path = jax.lax.scan(step, start, jnp.arange(steps))
        return params, state, path

    return run(params)


def transformations():
    """A maker for each transformation we export, fit for curvatures in [1, 4]."""
    sgd = optax.sgd(0.25)
    return {
        "rna": lambda: jaxrna.rna(4),
        "rna_rescale": lambda: jaxrna.rna(4, rescale=True),
        "accelerate": lambda: jaxrna.accelerate(sgd, 4),
        "anderson": lambda: jaxrna.anderson(4, mixing=0.25),
        "anderson_attracting": lambda: jaxrna.anderson(4, mixing=0.25, attracting=True),
        "online_rna": lambda: jaxrna.online_rna(sgd, 4),
        "restarted_rna": lambda: jaxrna.restarted_rna(sgd, 4, tau=5.0),
        "offline_rna": lambda: jaxrna.offline_rna(sgd, 4, every=2),
        "adaptive_nesterov": lambda: jaxrna.adaptive_nesterov(4.0, 1.0, 4),
        "chebyshev": lambda: jaxrna.chebyshev(1.0, 4.0),
    }


def slow_except(cases, *quick):
    """Cases for `parametrize`, all marked as slow but for these."""
    assert all(case in cases for case in quick)
    return [pytest.param(c, marks=[] if c in quick else pytest.mark.slow) for c in cases]


def import_nnx():
    """Flax's NNX. Skips the test, or its module, if NNX does not fit this JAX."""
    try:
        return importlib.import_module("flax.nnx")
    except ImportError as error:
        if not (error.name or "").startswith("jax."):
            raise
        pytest.skip(f"Flax does not support this JAX: {error}", allow_module_level=True)


@contextlib.contextmanager
def gpu_path():
    """Makes the present device run the forms that an accelerator gets."""

    def choose(*args, cpu, accelerator):
        return accelerator(*args)

    def forget():
        jax.clear_caches()
        staging._jit.cache_clear()

    with mock.patch.object(platforms, "choose", choose):
        forget()
        try:
            yield
        finally:
            forget()


def follow_plan(monkeypatch, plan):
    """Makes a batch of any size run as `plan(size)` says."""
    monkeypatch.setattr(chunk_width, "first_guess", lambda size, _: plan(size))
    monkeypatch.setattr(chunk_width, "plan", lambda _, size, *__: plan(size))


def spd(eigenvalues, seed=0):
    """A symmetric matrix with these eigenvalues."""
    n = len(eigenvalues)
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return (q * eigenvalues) @ q.T


def second_differences(n):
    """The matrix with 2 on its diagonal and -1 beside it."""
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def contraction(n, radius=0.9, seed=0):
    """A nonsymmetric matrix of this norm, and a vector."""
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(n, n))
    return g * radius / np.linalg.norm(g, 2), rng.normal(size=n)


def affine(x, g, b):
    return g @ x + b


class Counted:
    """A function that counts how often compiled code really calls it."""

    def __init__(self, function):
        self.function, self._calls = function, []

    def __call__(self, *args):
        jax.debug.callback(lambda: self._calls.append(1))
        return self.function(*args)

    @property
    def calls(self):
        jax.effects_barrier()
        return len(self._calls)


@contextlib.contextmanager
def compilations(event="Compiling"):
    """Collects a message for each program compiled inside the block, or another event."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda r: event in r.getMessage() and messages.append(r.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield messages
    finally:
        logging.getLogger("jax").removeHandler(handler)


def program_size(function, *args):
    """The operations that XLA gets to compile, with each call written out."""

    def count(jaxpr):
        inner = (j for e in jaxpr.eqns for j in platforms.jaxprs_on_cpu(e))
        return len(jaxpr.eqns) + sum(map(count, inner))

    return count(jax.make_jaxpr(function)(*args).jaxpr)


def _times(a, x):
    return a(x) if callable(a) else a @ x


def _energy(x, a, b):
    return optax.tree.vdot(x, optax.tree.add_scale(b, -0.5, _times(a, x))).real * -1


def _richardson(x, a, b):
    return optax.tree.add(x, _residual(x, a, b))


def _residual(x, a, b):
    return optax.tree.sub(b, _times(a, x))


# Each solves a x = b in its own way, for a positive definite matrix or function.
SOLVERS = {
    "minimize": lambda a, b, x0, **kw: jaxrna.minimize(_energy, x0, args=(a, b), **kw),
    "fixed_point": lambda a, b, x0, **kw: jaxrna.fixed_point(
        _richardson, x0, args=(a, b), **kw
    ),
    "root": lambda a, b, x0, **kw: jaxrna.root(_residual, x0, args=(a, b), **kw),
    "solve_linear": lambda a, b, x0, **kw: jaxrna.solve_linear(a, b, x0=x0, **kw),
    "primal_dual": lambda a, b, x0, **kw: jaxrna.primal_dual(
        a, jaxrna.prox.box(b, b), jaxrna.prox.zero(), x0, **kw
    ),
}
