"""Without usable kernels a solve goes through XLA, and the user is told once."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.kernels.problems import needs_kernels

SCRIPT = """
import jax, numpy as np, sqccqp_jax as sq
from sqccqp_jax._native import library

def refuse(*arguments, **options):
    raise jax.errors.JaxRuntimeError("XLA FFI handler registration failed")

{}
for size in (1, 2):
    program = jax.jit(sq.solve).lower(sq.Problem(sq.Stage(sq.Cost(np.ones(size, "float32")), lower=0.0)))
    assert library.TARGET not in program.as_text()
assert program.compile()(sq.Problem(sq.Stage(sq.Cost(np.ones(2, "float32")), lower=0.0))).status == 0
"""


@needs_kernels
@pytest.mark.parametrize(
    ("fault", "cause", "remedy"),
    [
        ("library._find = lambda: None", "were not built", "install GCC or Clang"),
        ("jax.ffi.register_ffi_target = refuse", "this jaxlib refuses", "--no-build-isolation"),
    ],
)
def test_it_says_why_and_what_to_do(fault, cause, remedy):
    command = [sys.executable, "-c", SCRIPT.format(fault)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count(cause), run.stderr.count(remedy)) == (0, 1, 1), run.stderr
