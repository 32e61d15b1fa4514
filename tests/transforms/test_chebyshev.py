import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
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


@pytest.mark.parametrize(
    ("lower", "upper", "imaginary"),
    [(1, 5, 0.5), (1, 5, 2), (1, 5, 9), (3, 3, 40), (0, 4, 1)],
    ids=["wide", "round", "tall", "upright segment", "through zero"],
)
@pytest.mark.parametrize("is_x64", [False, True])
def test_the_error_on_an_ellipse(lower, upper, imaginary, is_x64):
    center, width = (upper + lower) / 2, (upper - lower) / 2
    turns = np.exp(1j * np.arange(12)) * np.linspace(0, 1, 12)
    z = center + width * turns.real + 1j * imaginary * turns.imag
    with jax.enable_x64(is_x64):
        path = errors_at(z, float(lower), float(upper), float(imaginary))
    focus = np.emath.sqrt(width**2 - imaginary**2)
    for k, error in enumerate(path, 1):
        t = Chebyshev.basis(k)
        exact = t((center - z) / focus) / t(center / focus) if focus else (1 - z / 3) ** k
        assert_allclose(error, exact, *[1e-12 if is_x64 else 1e-4] * 2)


@jax.jit
def errors_at(z, lower, upper, imaginary):
    optimizer = jaxrna.chebyshev(lower, upper, imaginary=imaginary)

    def step(carry, _):
        updates, state = optimizer.update(z * carry[0], carry[1])
        return (carry[0] + updates, state), carry[0] + updates

    return jax.lax.scan(step, (z**0, optimizer.init(z)), length=20)[1]


@pytest.mark.parametrize("name", ["lower", "upper", "imaginary"])
def test_a_complex_setting_is_never_taken_for_its_real_part(name):
    settings = {"lower": 1.0, "upper": 5.0, "imaginary": 1.0}
    settings[name] += 1j
    with pytest.raises(ValueError, match=f"{name} must be real.*imaginary="):
        jaxrna.chebyshev(**settings)
    assert np.isnan(errors_at(np.complex64([2]), **settings)).all()


def test_injected_states_gain_a_setting_only_if_it_is_given():
    make, params = optax.inject_hyperparams(jaxrna.chebyshev), jnp.ones(2, "complex64")
    assert set(make(1.0, 5.0).init(params).hyperparams) == {"lower", "upper"}
    optimizer = make(1.0, 5.0, imaginary=2.0)
    assert_allclose(optimizer.update(params, optimizer.init(params))[0], -1 / 3, 1e-6)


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


@pytest.mark.slow
def test_a_million_steps_in_float32():
    eigenvalues, optimizer = jnp.logspace(-6, 0, 8), jaxrna.chebyshev(1e-6, 1.001)

    def step(_, carry):
        updates, state = optimizer.update(eigenvalues * (carry[0] - 1), carry[1])
        return carry[0] + updates, state

    x, _ = jax.lax.fori_loop(0, 10**6, step, (jnp.zeros(8), optimizer.init(eigenvalues)))
    assert_allclose(x, 1, atol=1e-3)


@pytest.mark.slow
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
