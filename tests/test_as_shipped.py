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


def test_a_jitted_function_that_loads_the_package_is_traced_once():
    program = """
import jax, jax.extend.core, sqccqp_jax as sq  # In JAX 0.12, the first import of jax.extend itself costs a trace.
traced = jax.jit(lambda: print("traced", len([getattr(sq, name) for name in (*sq.__all__, "control", "hilbert")]) > 0))
traced(), traced()
"""
    run = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.stdout == "traced True\n", run.stderr
