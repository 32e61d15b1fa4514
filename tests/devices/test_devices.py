"""Several devices, and several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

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
