"""A mistake that is known at trace time raises at once, and names its cause."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxrna as jr
from jaxrna import analysis, prox
from tests.helpers import SOLVERS, transformations

SGD, X, EYE, ZERO = optax.sgd(0.1), np.ones(2), np.eye(2), prox.zero()
HISTORY = jr.History(EYE, 2 * EYE)

MISTAKES = {
    "memory_size must be at least 1, got 0": lambda: jr.rna(0),
    "memory_size must be at most 1024": lambda: jr.online_rna(SGD, 1025),
    "memory_size must be an int, got 0.1": lambda: jr.rna(0.1),
    "regularization must be zero or positive": lambda: jr.anderson(regularization=-1),
    "tau must be zero or positive": lambda: jr.extrapolate(HISTORY, tau=-1),
    "not both": lambda: jr.offline_rna(SGD, regularization=1, tau=1),
    "mixing must be finite and not zero": lambda: jr.anderson(mixing=0),
    "every must be at least 1": lambda: jr.offline_rna(SGD, every=0),
    "every must be at most 2,147,483,647": lambda: jr.offline_rna(SGD, every=10**12),
    "num_steps must be at most 2,147,483,647": lambda: jr.record(abs, X, 10**12),
    "num_angles must be at most 1,000,000": lambda: analysis.numerical_range(EYE, 10**9),
    "lower must not exceed upper": lambda: jr.chebyshev(2, 1),
    "makes one, call it": lambda: jr.minimize(jnp.sum, X, method=jr.rna),
    "rtol must be zero or positive": lambda: jr.fixed_point(jnp.cos, X, rtol=-1),
    "max_steps must be zero or": lambda: jr.fixed_point(jnp.cos, X, max_steps=-1),
    "must have the structure of x0": lambda: jr.fixed_point(lambda x: (x, x), X),
    "must have the shape of x0": lambda: jr.fixed_point(jnp.sum, X),
    "Make x0 complex": lambda: jr.fixed_point(lambda x: 1j * x, X),
    "needs an objective": lambda: jr.fixed_point(jnp.cos, X, method=optax.lbfgs()),
    "real scalar, got float32 of shape": lambda: jr.minimize(jnp.cos, X),
    "real scalar, got complex64": lambda: jr.minimize(lambda x: 1j * x, 1.0),
    "pass has_aux=True": lambda: jr.minimize(lambda x: (x, x), 1.0),
    "must return a pair": lambda: jr.minimize(jnp.sum, X, has_aux=True),
    "jac must be None": lambda: jr.minimize(jnp.sum, X, jac="2-point"),
    "With jac=True": lambda: jr.minimize(jnp.sum, X, jac=True),
    "callback must be a function": lambda: jr.minimize(jnp.sum, X, callback=True),
    "equal lower and upper bounds": lambda: jr.minimize(jnp.sum, X, frozen=X > 0),
    "be a prefix of it": lambda: jr.minimize(jnp.sum, X, frozen=(True, False)),
    "has no unknowns": lambda: jr.fixed_point(jnp.cos, X, frozen=True),
    "must not exceed the upper": lambda: jr.minimize(jnp.sum, X, bounds=(1, 0)),
    "l1 must be zero or positive": lambda: jr.minimize(jnp.sum, X, l1=-1),
    "preconditioner must be a matrix": lambda: jr.minimize(jnp.sum, X, preconditioner=X),
    "args must be a tuple": lambda: jr.minimize(jnp.dot, X, args=X),
    "outputs must have the shape of inputs": lambda: jr.History(EYE, X),
    "must be a History": lambda: jr.extrapolate([X, X]),
    "bounds must be a pair": lambda: jr.solve_linear(EYE, X, bounds=1.0),
    "needs one array with 3 rows": lambda: jr.solve_linear(np.eye(3), X),
    "from_scipy_sparse": lambda: jr.solve_linear(scipy.sparse.eye(2), X),
    "must be linear": lambda: jr.primal_dual(jnp.sin, ZERO, ZERO, X),
    "sigma must be positive": lambda: jr.primal_dual(EYE, ZERO, ZERO, X, sigma=0.0),
    "prox_g must be a function": lambda: jr.primal_dual(EYE, ZERO, None, X),
    "labels must be -1 or 1": lambda: prox.logistic(np.array([0, 1])),
    "at least one axis": lambda: jr.sweep(abs, {}),
    "is empty": lambda: jr.sweep(abs, {"x": []}),
    "static names": lambda: jr.sweep(abs, {"x": [1]}, static=["y"]),
    "to jaxrna.sweep": lambda: jr.sweep(lambda m: jr.rna(m).init(X), {"m": [1, 2]}),
    "must be a square matrix": lambda: analysis.numerical_range(X),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("name", [n for n in transformations() if n != "chebyshev"])
def test_update_without_params(name):
    optimizer = transformations()[name]()
    with pytest.raises(ValueError, match="needs params"):
        optimizer.update(X, optimizer.init(X))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_limit_that_is_no_number_is_named(name):
    limits = ["max_steps", "atol", "rtol"]
    limits += ["adjoint_steps"] * (name in ("minimize", "fixed_point"))
    for limit in limits:
        wrong = ["9", len, {}, [1, 2], X, jnp.ones(2), 1j]
        for value in wrong + [None] * (limit in ("max_steps", "atol")):
            with pytest.raises(TypeError, match=f"{limit} must be a real number"):
                SOLVERS[name](EYE, X, X, **{limit: value})
