"""Time, iterations and memory as scenarios grow, on the shape of qcqp-small, on one device and on a mesh of all."""

import argparse
import os
import re
from pathlib import Path

import jax
import numpy as np

import sqccqp_jax as sq

from .families import random_qcqp
from .timing import measure, print_table

PROCESS = Path("/proc/self")
"""Linux's account of the process, whose peak resident size counts the data, the solver's work space, JAX and Python."""
MOST_ON_MESH = 10_000


def timed(problem, K, mesh=None):
    """Its solution is dropped, since at the largest K there is no room for two."""
    timing = measure(lambda data: sq.solve(data, mesh=mesh), problem, repeats=3 if K <= 100_000 else 0)
    assert timing.result.status == sq.Status.SOLVED
    return timing._replace(result=None), int(timing.result.iterations)


def run(K, seed, mesh):
    def by_scenario(leaf):
        split = np.shape(leaf)[:1] == (K,) and K % mesh.size == 0
        return jax.device_put(leaf, jax.NamedSharding(mesh, jax.P(mesh.axis_names) if split else jax.P()))

    problem = jax.device_put(random_qcqp(K, 10, 8, 1, 3, 2, seed))
    PROCESS.joinpath("clear_refs").write_text("5")  # Resets the peak.
    alone, iterations = timed(problem, K)
    peak_mb = int(re.search(r"VmHWM:\s*(\d+)", PROCESS.joinpath("status").read_text())[1]) * 1024 / 1e6
    spread = timed(jax.tree.map(by_scenario, problem), K, mesh)[0].warm if K <= MOST_ON_MESH else np.nan
    return K, alone.compiling, alone.warm, iterations, 1e6 * alone.warm / iterations / K, peak_mb, spread


def plot(rows, devices, path):
    import matplotlib.pyplot as plt

    K, _, seconds, iterations, _, memory, on_mesh = zip(*rows, strict=True)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.7), layout="constrained")
    for panel, title, values in zip(
        panels, ("Solve, s", "Iterations", "Memory, MB"), (seconds, iterations, memory), strict=True
    ):
        panel.plot(K, values, "o-", label="one device")
        panel.set(title=title, xlabel="scenarios", xscale="log", yscale="linear" if values is iterations else "log")
        panel.grid(alpha=0.3)
    panels[0].plot(K, on_mesh, "s--", label=f"mesh of {devices}")
    panels[0].legend()
    panels[1].set_ylim(bottom=0)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[100, 1000, 10_000, 100_000, 1_000_000])
    parser.add_argument("--cpu-devices", type=int, default=os.cpu_count(), help="how many to split the CPU into")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="a PNG file to write")
    arguments = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", arguments.cpu_devices)
    mesh = jax.sharding.Mesh(jax.devices(), ("scenarios",))
    rows = [run(K, arguments.seed, mesh) for K in arguments.counts]
    costs = ["Preparing, s", "Solve, s", "Iterations", "µs a scenario and iteration", "Memory, MB"]
    print_table(["K", *costs, f"Solve on {mesh.size} devices, s"], rows)
    if arguments.plot:
        plot(rows, mesh.size, arguments.plot)


if __name__ == "__main__":
    main()
