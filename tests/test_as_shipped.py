import os
import subprocess
import sys
from pathlib import Path

import pytest

IN_FLOAT32 = ("dense", "sparse", "riccati", "operators", "mesh", "many_scenarios")


@pytest.mark.parametrize(
    ("case", "x64"), [*((case, "0") for case in IN_FLOAT32), ("dense", "1"), ("many_scenarios", "1")]
)
def test_with_default_flags(case, x64):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"JAX_ENABLE_X64": x64, "JAX_NUM_CPU_DEVICES": "2" if case == "mesh" else "1"}
    command = [sys.executable, "-m", "tests.as_shipped", case]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
