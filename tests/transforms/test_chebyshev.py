import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import train


def errors(optimizer, eigenvalues, steps):
    start = jnp.ones(len(eigenvalues))
    return train(optimizer, lambda x: eigenvalues @ x**2 / 2, start, steps)[2]


def test_the_error_is_the_chebyshev_polynomial(x64):
    eigenvalues = np.linspace(0.5, 30, 40)
    path = errors(
        optax.chain(jaxrna.scale_by_chebyshev(1, 30), optax.scale(-1)), eigenvalues, 25
    )
    for k, error in enumerate(path, 1):
        t = Chebyshev.basis(k, domain=(1, 30))
        assert_allclose(error, t(eigenvalues) / t(0), atol=1e-13)


def test_reference_values():
    path = errors(jaxrna.chebyshev(1, 9), np.array([1.0, 9.0]), 3)
    assert_allclose(abs(path).T, [[0.8, 0.470588, 0.246154]] * 2, atol=1e-6)


def test_a_lower_bound_of_zero_still_reduces_every_eigenvalue(x64):
    eigenvalues = np.linspace(0.5, 30, 40)
    angle = np.arcsin(np.sqrt(eigenvalues / 30))
    fourth_kind = np.sin(41 * angle) / (41 * np.sin(angle))
    path = errors(jaxrna.chebyshev(0, 30), eigenvalues, 20)
    assert_allclose(path[-1], fourth_kind, atol=1e-12)
    m = jaxrna.chebyshev_preconditioner(np.diag(eigenvalues), (0, 30), 20)
    assert_allclose(1 - m(eigenvalues), fourth_kind, atol=1e-12)


def test_a_million_steps_in_float32():
    eigenvalues, optimizer = jnp.logspace(-6, 0, 8), jaxrna.chebyshev(1e-6, 1.001)

    def step(_, carry):
        updates, state = optimizer.update(eigenvalues * (carry[0] - 1), carry[1])
        return carry[0] + updates, state

    x, _ = jax.lax.fori_loop(0, 10**6, step, (jnp.zeros(8), optimizer.init(eigenvalues)))
    assert_allclose(x, 1, atol=1e-3)


def test_as_a_method_it_beats_the_best_fixed_step():
    d = np.linspace(0.01, 1, 50)

    def loss(x):
        return d @ (x - 1) ** 2 / 2

    fast, slow = (
        jaxrna.minimize(loss, np.zeros(50), method=method)
        for method in (jaxrna.chebyshev(0.01, 1), optax.sgd(2 / 1.01))
    )
    assert fast.success and slow.success
    assert fast.num_evals < slow.num_evals / 5
