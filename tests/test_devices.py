import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.on_many_devices import results


@pytest.fixture(scope="module")
def on_one_device():
    return results()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("processes", [1, 2])
def test_four_devices_agree_with_one(processes, on_one_device, tmp_path):
    port = free_port()
    # The processes talk only to each other, so a proxy must stay out of it.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    outputs = [tmp_path / f"{number}.npz" for number in range(processes)]
    runs = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "tests.on_many_devices",
                output,
                *([str(port), str(number)] if processes > 1 else []),
            ],
            cwd=Path(__file__).parents[1],
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for number, output in enumerate(outputs)
    ]
    try:
        assert [run.wait(timeout=400) for run in runs] == [0] * processes
    finally:
        for run in runs:
            run.kill()
    for output in outputs:
        with np.load(output) as found:
            for name, expected in on_one_device.items():
                np.testing.assert_allclose(found[name], expected, atol=1e-3, err_msg=name)
