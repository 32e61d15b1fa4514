"""Settings and fixtures shared by the tests and the examples in docstrings."""

import os

# The tests compile far more than they run, so they trade speed of code for that of LLVM.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run in parallel.
os.environ.setdefault("MPLBACKEND", "Agg")

from collections.abc import Iterator
from typing import Any

import hypothesis
import jax
import jax.numpy as jnp
import optax
import pytest

import jaxrna
from benchmarks.problems.data import MissingDataError

collect_ignore_glob = ["tests/devices/four_*", "tests/devices/two_*"]  # Run apart.

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64() -> Iterator[None]:
    """Float64, for one test."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _names_for_examples(request: pytest.FixtureRequest) -> None:
    if isinstance(request.node, pytest.DoctestItem):
        names = request.getfixturevalue("doctest_namespace")
        names.update(jax=jax, jnp=jnp, optax=optax, jaxrna=jaxrna)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs() -> Iterator[None]:
    """Thousands of live programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Any:
    """Skips a test whose data set is absent."""
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))
