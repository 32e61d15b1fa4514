"""What a solution says, and what it passes on."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxrna
from tests.helpers import SOLVERS

ADVICE = {
    "minimize": "smooth",
    "fixed_point": "For EM",
    "root": "signs differ",
    "solve_linear": "hermitian=False",
    "primal_dual": "feasible",
}


def failure(name):
    return jax.jit(lambda b: SOLVERS[name](lambda x: x / 3, b, 0 * b, max_steps=0))(
        np.ones(1)
    )


@pytest.mark.parametrize("name", ADVICE)
def test_the_advice_after_a_failure_suits_the_solver(name):
    text = str(failure(name))
    assert [word for word in ADVICE.values() if word in text] == [ADVICE[name]]
    assert "float64" in text


def test_float64_is_not_told_to_try_float64(x64):
    text = str(failure("root"))
    assert "max_steps" in text and "float" not in text


def test_the_solvers_name_is_neither_stored_nor_compared():
    found = failure("root")
    assert b"root" not in pickle.dumps(found)
    stored = pickle.loads(pickle.dumps(found))
    assert jax.tree.structure(stored) == jax.tree.structure(found)
    assert "signs differ" not in str(stored)


@pytest.mark.parametrize("xp", [jnp, np])
def test_x_or_nan_masks_each_failure_of_a_batch(xp):
    x = {"w": xp.ones((2, 3), "float16"), "index": xp.arange(2), "name": "kept"}
    counts = {"num_evals": 3, "num_steps": 2, "status": xp.array([0, 2])}
    masked = jaxrna.Solution(x=x, residual_norm=1.0, **counts).x_or_nan
    assert_array_equal(masked["w"], np.float16([[1] * 3, [np.nan] * 3]), strict=True)
    assert masked["index"] is x["index"] and masked["name"] == "kept"
