"""What a GPU or a TPU would run, read from the exported program or emulated."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxrna
from jaxrna._internal import staging
from tests.helpers import SOLVERS, contraction, slow_except, spd, train, transformations

A = np.float32(spd(np.linspace(0.2, 1, 8)))


def precisions(function):
    """Those of all the products in the program, which must not call the host."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(jnp.ones(8))
    module = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", module)
    products = re.findall(r"stablehlo\.dot_general.*", module)
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.parametrize("name", slow_except(transformations(), "rna"))
def test_transformations_have_full_precision(name):
    def fit(x):
        optimizer = transformations()[name]()
        x, state, _ = train(optimizer, lambda x: sum(x * x), x, 3)
        return x, jaxrna.eval_params(state, x)

    has_products = name != "chebyshev"
    assert precisions(fit) == ({"HIGHEST"} if has_products else set())


@jax.custom_jvp
def times_a(x):
    return A @ x


times_a.defjvps(lambda dx, *_: A @ dx)


@pytest.mark.parametrize("name", slow_except(SOLVERS, "fixed_point"))
def test_a_users_products_and_their_derivatives_have_full_precision(name):
    operator = times_a if name in ("fixed_point", "minimize") else jax.jit(lambda x: A @ x)
    gradient = jax.grad(lambda b: SOLVERS[name](operator, b, b).x.sum())
    assert precisions(gradient) == {"HIGHEST"}


def test_a_users_choice_of_precision_holds():
    def solve(b, **choice):
        return jaxrna.fixed_point(lambda x: jnp.dot(A, x / 2, **choice) + b, b).x

    assert precisions(lambda b: solve(b, precision="default")) == {"DEFAULT", "HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(lambda b: solve(b)) == {"HIGH", "HIGHEST"}


@pytest.mark.parametrize(
    "name", slow_except(["solve_linear", "primal_dual"], "solve_linear")
)
def test_a_users_choice_of_precision_holds_for_a_matrix(name):
    assert precisions(lambda b: SOLVERS[name](A, b, b).x) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions(lambda b: SOLVERS[name](A, b, b).x)


def test_untraced_functions_have_full_precision_too():
    seen = set()

    def step(x):
        seen.add(jax.default_matmul_precision.value)
        return x / 2

    jaxrna.fixed_point(step, np.ones(2), jit=False, max_steps=2, method=optax.sgd(1.0))
    assert seen == {"highest"}


@pytest.mark.parametrize(
    ("choice", "bits"),
    [
        (None, None),
        ("float32", None),
        ("BF16_BF16_F32_X6", None),
        ("bfloat16", 8),
        ("BF16_BF16_F32", 8),
        ("tensorfloat32", 11),
        ("F16_F16_F32", 11),
        ("BF16_BF16_F32_X3", 16),
        ("TF32_TF32_F32_X3", 22),
        ("ANY_F8_ANY_F8_F32", 3),
    ],
)
def test_the_rounding_that_a_choice_allows(choice, bits):
    with jax.default_matmul_precision(choice):
        program = staging.hoisted(lambda x: A @ x, jnp.ones(8))
    assert program.roundoff == (2.0**-bits if bits else 0)


@pytest.mark.parametrize(
    ("algorithm", "bits"),
    [
        (lax.DotAlgorithm("bfloat16", "bfloat16", "float32"), 8),
        (lax.DotAlgorithm("float32", "float16", "float32"), 11),
        (lax.DotAlgorithm("float16", "float16", "bfloat16"), 8),
        (lax.DotAlgorithm("bfloat16", "bfloat16", "float32", 1, 1, 3), 16),
        (lax.DotAlgorithm("bfloat16", "bfloat16", "float32", 1, 1, 6), None),
        (lax.DotAlgorithm("float32", "float32", "float32"), None),
    ],
)
def test_the_rounding_that_an_algorithm_allows(algorithm, bits):
    program = staging.hoisted(lambda x: jnp.dot(A, x, precision=algorithm), jnp.ones(8))
    assert program.roundoff == (2.0**-bits if bits else 0)


def rounded_product(a, b):
    """As on a TPU, by default."""
    return lax.reduce_precision(a, 8, 7) @ lax.reduce_precision(b, 8, 7)


@pytest.mark.parametrize("name", slow_except(["fixed_point", "primal_dual"], "fixed_point"))
def test_a_run_at_low_precision_ends_soon_and_names_it(name):
    w = np.float32(contraction(64)[0])
    u = np.random.default_rng(0).normal(size=(32, 64)).astype("float32")
    if name == "fixed_point":
        found = jaxrna.fixed_point(lambda z: jnp.tanh(rounded_product(z, w) + u), 0 * u)
    else:
        proxes = jaxrna.prox.squared_l2(center=u[0]), jaxrna.prox.l1(0.1)
        found = jaxrna.primal_dual(lambda v: rounded_product(u.T, v), *proxes, 0 * u[:, 0])
    assert found.status == jaxrna.Status.STALLED
    assert found.num_steps < 1500
    assert "matmul precision" in str(found)
