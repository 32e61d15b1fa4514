"""Settings and fixtures shared by the tests and the examples in docstrings."""

import contextlib
import gc
import importlib.metadata
import os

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
from tests.helpers import gpu_path

collect_ignore_glob = [f"tests/devices/{apart}_*" for apart in ("four", "two", "gpu")]

# Tracing makes millions of short-lived objects, and the default collects far too often.
gc.set_threshold(100_000)

# A cross-section of the suite that runs in about a minute, for `pytest --quick`.
QUICK = (
    "jaxrna/solvers/",
    "tests/frozen/test_frozen.py::test_pickled",
    "tests/frozen/test_frozen.py::test_stored_checkpoints_open_whole_and_run_on[rna",
    "tests/sweeps/test_sweep.py::test_a_repeated_call",
    "tests/_internal/test_staging.py",
    "tests/test_helpers.py",
    "tests/test_mistakes.py",
    "tests/devices/test_accelerators.py::test_the_rounding",
    "tests/transforms/test_clients.py::test_nnx_optimizer[accelerate",
    "tests/transforms/test_eval_params.py::test_it_gives_the_last_accepted_point[masked",
)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def set_optimizations(on: bool) -> None:
    """Switches XLA's optimizations for this process, and for those that it starts.

    Most tests compile far more than they run, and compile five times faster without.
    But the rounding is then not what users get, so a test of accuracy or of derivatives
    is marked `optimized`.
    """
    if jax.config.read("jax_disable_most_optimizations") == on:
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", not on)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not on)
    # XLA aborts on a flag that it does not know. The first flag has XLA read them anew.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        emitters = f"--xla_cpu_use_fusion_emitters={str(on).lower()}"
        os.environ["XLA_FLAGS"] = f"--xla_flags_reset=true {emitters}"


set_optimizations(False)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    is_marked = item.get_closest_marker("optimized") is not None
    set_optimizations(is_marked or item.config.getoption("--optimized"))


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--quick", action="store_true", help="run a cross-section only")
    parser.addoption(
        "--optimized", action="store_true", help="treat all tests as so marked"
    )
    parser.addoption("--gpu-path", action="store_true", help="use an accelerator's forms")


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("--quick"):  # Collecting the other files would import every peer.
        config.args = sorted({start.partition("::")[0] for start in QUICK})


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("--quick"):
        for start in QUICK:
            if not any(item.nodeid.startswith(start) for item in items):
                raise pytest.UsageError(f"--quick wants {start}, which was not collected.")
        items[:] = [item for item in items if item.nodeid.startswith(QUICK)]


@pytest.fixture
def x64() -> Iterator[None]:
    """Float64, for one test."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="session")
def _chosen_path(pytestconfig: pytest.Config) -> Iterator[None]:
    with gpu_path() if pytestconfig.getoption("--gpu-path") else contextlib.nullcontext():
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
