"""Several devices, several processes, and lowering for accelerators."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from tests.helpers import SOLVERS, slow_except, train, transformations

HERE = Path(__file__).parent


@pytest.mark.parametrize("part", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_four_devices(part):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", HERE / "four_devices.py"]
    subprocess.run([*command, "-m", part], check=True, timeout=1200)


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [sys.executable, HERE / "two_processes.py", port]
    processes = [subprocess.Popen([*command, index]) for index in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def assert_lowers(function):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(jnp.ones(8))
    module = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", module)
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("name", slow_except(transformations(), "rna"))
def test_transformations_lower_for_accelerators(name):
    assert_lowers(lambda x: train(transformations()[name](), lambda x: sum(x * x), x, 3)[0])


@pytest.mark.parametrize("name", slow_except(SOLVERS, "solve_linear"))
def test_solvers_and_their_derivatives_lower_for_accelerators(name):
    assert_lowers(jax.grad(lambda b: SOLVERS[name](lambda x: x / 2, b, b).x.sum()))
