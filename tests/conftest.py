import gc
import importlib.metadata
import os
from pathlib import Path

import pytest

# What goes through XLA spends nearly all of its time compiling, and is too small to gain from optimised code.
quick = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    quick += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", quick)

import jax  # noqa: E402
from hypothesis import settings  # noqa: E402

from sqccqp_jax._native import library  # noqa: E402

if not library.vector_bytes():
    os.environ[library.SWITCH] = "off"  # Or each command that a test starts would say that the kernels are missing.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Linux allows a process 65,530 memory mappings, and XLA aborts beyond them. A solve that it compiles holds about 500.
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 25_000


@pytest.fixture(autouse=True, scope="module")
def room_for_more_programs():
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::sqccqp_jax.SolverWarning")
