"""The instruments of other tests, which would pass in silence if these saw nothing."""

import jax
import numpy as np

from tests.helpers import Counted, compilations


def test_compilations_sees_each_new_program_and_no_repeat():
    double = jax.jit(lambda x: 2 * x)
    for size, expected in ((2, 1), (2, 0), (3, 1)):
        with compilations() as messages:
            double(np.ones(size))
        assert len(messages) == expected


def test_counted_counts_runs_and_not_traces():
    counted = Counted(lambda x: x + 1)
    assert jax.lax.fori_loop(0, 7, lambda _, x: counted(x), 0) == counted.calls == 7
