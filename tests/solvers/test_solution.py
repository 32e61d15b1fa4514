"""What a printed solution says."""

import jax.numpy as jnp
import pytest

import jaxrna


@pytest.mark.parametrize("status", [jaxrna.Status.MAX_STEPS, jaxrna.Status.STALLED])
@pytest.mark.parametrize(
    ("fields", "advice"),
    [({"value": 1.0}, "smooth"), ({"dual": 1.0}, "feasible"), ({}, "hermitian=False")],
    ids=["minimize", "primal_dual", "solve_linear"],
)
def test_the_advice_after_a_failure_suits_the_solver(status, fields, advice):
    counts = {"num_evals": 3, "num_steps": 2, "status": jnp.int32(status)}
    text = str(jaxrna.Solution(x=jnp.ones(2), residual_norm=1.0, **counts, **fields))
    said = [word for word in ("smooth", "feasible", "hermitian=False") if word in text]
    assert said == [advice]
