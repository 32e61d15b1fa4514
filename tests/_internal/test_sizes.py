"""What would not fit is refused before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrna
from jaxrna import analysis
from jaxrna._internal import sizes


def traced_solve(b):
    return jaxrna.fixed_point(jnp.cos, b, trace=True, max_steps=10**7)


HUGE = {
    "traces": lambda: jax.vmap(traced_solve)(jnp.zeros(1000)),
    "range": lambda: jaxrna.sweep(lambda a: a, {"a": range(10**9)}),
    "grid": lambda: jaxrna.sweep(
        lambda a, b, c: jnp.stack([a, b, c]), dict.fromkeys("abc", np.ones(1000))
    ),
    "steps": lambda: jaxrna.record(jnp.cos, jnp.zeros(100), 10**9),
    "more steps": lambda: jaxrna.record(jnp.cos, 0.0, 10**12),
    "stride": lambda: jaxrna.record(jnp.cos, 0.0, 10, stride=10**12),
    "every": lambda: jaxrna.offline_rna(optax.sgd(1.0), every=10**12),
    "num_angles": lambda: analysis.numerical_range(np.eye(2), 10**12),
    "num_points": lambda: analysis.block_ellipse(np.eye(2)).boundary(10**9),
}


@pytest.mark.parametrize("name", HUGE)
def test_the_refusal_names_the_limit(name, monkeypatch):
    assert sizes._memory() > 2**28
    monkeypatch.setattr(sizes, "_memory", lambda: 16 * 2**30)
    with pytest.raises(ValueError, match=r"must be at most [\d,]+, |memory, 16.0 GiB"):
        HUGE[name]()
