"""The wait for a first answer, each time in a new process: `python -m bench.waiting [--beside FOLDER]`."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from .timing import print_table

ROOT = Path(__file__).parents[1]
TIMED = """
import time, jax, sqccqp_jax as sq
from bench import control, families, operators
jax.config.update("jax_enable_x64", True)
data, solve = {}
started = time.perf_counter()
assert solve(data).status == 0
print(time.perf_counter() - started)
"""
CALLS = {
    "A small QCQP": "families.random_qcqp(3, 3, 3, 1, 2, 1), sq.solve",
    "qcqp-small": "families.FAMILIES['qcqp-small'](0), sq.solve",
    "Control": "control.chain(50), lambda stages: sq.control.solve(*stages, steps=200)",
    "Operators": "operators.plate(12, operators.materials()), lambda stages: sq.hilbert.solve(*stages)",
}
COMMANDS = {
    "`sqccqp demo`": ["demo"],
    "`sqccqp analyze` on the demo": ["analyze", str(ROOT / "sqccqp_jax/_cli/demo"), "--sample", "50", "--cvar", "0.9"],
}


def wait(name, folder):
    """A command is timed whole."""
    arguments = ["-c", TIMED.format(CALLS[name])] if name in CALLS else ["-m", "sqccqp_jax", *COMMANDS[name], "--quiet"]
    environment, started = os.environ | {"PYTHONPATH": str(folder)}, time.perf_counter()
    printed = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
    return float(printed) if name in CALLS else time.perf_counter() - started


def rows(folders, runs):
    for name in CALLS | COMMANDS:
        by_run = [[wait(name, folder) for folder in folders] for _ in range(runs)]
        yield name, *map(statistics.median, zip(*by_run, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, nargs="+", default=[], help="other checkouts, to time in turn")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    print_table(["Task", "Wait, s", *map(str, arguments.beside)], rows([ROOT, *arguments.beside], arguments.runs))
