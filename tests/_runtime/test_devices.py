import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
ON_CPU = {**os.environ, "JAX_PLATFORMS": "cpu"}


@pytest.mark.slow
def test_four_devices():
    command = [sys.executable, "-m", "pytest", "-n0", HERE / "check_sharding.py"]
    run = subprocess.run(
        command, env=ON_CPU | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    example = HERE.parents[1] / "docs" / "examples" / "two_hosts.py"
    processes = [
        subprocess.Popen(
            [sys.executable, example, address, "2", str(i)],
            env=ON_CPU,
            stdout=subprocess.PIPE,
            text=True,
        )
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()

    x, y = np.split(
        np.vstack([np.random.default_rng(i).normal(size=(500, 5)) for i in range(2)]), [4], 1
    )
    expected = np.linalg.lstsq(x, x @ [1, 2, 3, 4] + 0.1 * y[:, 0])[0]
    for output in outputs:
        status, *weights = output.splitlines()[-1].split()
        assert status == "CONVERGED"
        np.testing.assert_allclose(np.float64(weights), expected, atol=1e-5)
