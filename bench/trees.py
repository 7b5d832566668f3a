"""Scenario trees: growth with the nodes, the wait for a deep tree, and a step of the scenario MPC notebook."""

import json
import re
import statistics
import subprocess
import sys
from pathlib import Path

import jax

import sqccqp_jax as sq
from sqccqp_jax._driver.validation import as_arrays

from .extensive import clarabel, extensive_form
from .families import random_tree
from .timing import measure, print_table

ROOT = Path(__file__).parents[1]
RUNS = 3


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def alone(parents):
    """The first call, the warm time, the iterations, and what the data and its solves add to the process's peak."""
    jax.numpy.zeros(1).block_until_ready()
    before = peak_megabytes()
    timing = measure(sq.solve, random_tree(parents, [8] * (len(parents) + 1)), repeats=RUNS)
    assert timing.result.status == sq.Status.SOLVED
    return timing.first, timing.warm, int(timing.result.iterations), peak_megabytes() - before


def in_new_processes(parents):
    command = [sys.executable, "-m", "bench.trees", json.dumps(parents)]
    runs = [json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(RUNS)]
    nodes = 1 + sum(jax.numpy.cumprod(jax.numpy.array(parents)).tolist())
    return len(parents) + 1, f"{nodes:,}", *map(statistics.median, zip(*runs, strict=True))


def notebook_controller():
    """The notebook's own names, from its cells up to the one that makes the controller."""
    names = {}
    for cell in json.loads((ROOT / "notebooks/scenario_mpc.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code" and "robust" not in names:
            exec("".join(cell["source"]), names)
    return names


def control_steps(steps=24):
    """Along the closed loop, each step warm-started from the last, and Clarabel on the same tree."""
    crane, ours, theirs = notebook_controller(), [], []
    tree_at, state, control = crane["robust"], crane["START"], jax.numpy.zeros(())
    step = jax.jit(lambda state, last, plan: sq.solve(tree_at(state, last), warm_start=plan))
    plan = sq.solve(tree_at(state, control))
    for _ in range(steps):
        timing = measure(step, state, control, plan, repeats=RUNS)
        plan, answer = timing.result, clarabel(extensive_form(as_arrays(tree_at(state, control))))
        assert plan.status == sq.Status.SOLVED and abs(plan.objective - answer.objective) <= 1e-6 * answer.objective
        ours.append(timing.warm)
        theirs.append(answer.seconds)
        control = plan.x[crane["CONTROL"]]
        state = crane["dynamics"](3.8) @ jax.numpy.r_[state, control, 0.15]
    return 1e3 * statistics.mean(ours), 1e3 * statistics.mean(theirs), f"{sum(theirs) / sum(ours):.1f}×"


def main():
    shapes = [4], [2, 2] + [1] * 21, [10] * 3, [10] * 4, [10] * 5
    header = ["Stages", "Nodes", "First call, s", "Warm, s", "Iterations", "Memory, MB"]
    print_table(header, map(in_new_processes, shapes))
    print_table(["A step of MPC, ms", "Clarabel, ms", "Ratio"], [control_steps()])


if __name__ == "__main__":
    print(json.dumps(alone(json.loads(sys.argv[1])))) if sys.argv[1:] else main()
