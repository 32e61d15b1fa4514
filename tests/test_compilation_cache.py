"""JAX's persistent cache, set up as the README says."""

import pytest

from benchmarks import compilation
from tests.helpers import slow_except


@pytest.mark.parametrize("name", slow_except(compilation.CALLS, "minimize"))
def test_a_second_process_compiles_nothing(name, tmp_path):
    (_, first, _), (_, second, loaded) = (
        compilation.first_call(name, tmp_path) for _ in range(2)
    )
    assert first > 0
    assert (second, loaded) == (0, first)
