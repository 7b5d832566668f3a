"""Time, iterations and memory as scenarios grow, on the shape of qcqp-small."""

import argparse

import jax

import sqccqp_jax as sq

from .families import random_qcqp
from .timing import measure, print_table


def run(K, mesh):
    problem = random_qcqp(K, 10, 8, 1, 3, 2)
    timing = measure(
        lambda data: sq.solve(data, mesh=mesh), problem, repeats=5 if K <= 10_000 else 1 if K <= 100_000 else 0
    )
    assert timing.result.status == sq.Status.SOLVED
    iterations = int(timing.result.iterations)
    return K, timing.compiling, timing.warm, iterations, 1e6 * timing.warm / iterations / K, timing.memory_mb


def plot(rows, path):
    import matplotlib.pyplot as plt

    K, _, seconds, iterations, _, memory = zip(*rows, strict=True)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.7), layout="constrained")
    for panel, title, values in zip(
        panels, ("Solve, s", "Iterations", "Memory, MB"), (seconds, iterations, memory), strict=True
    ):
        panel.plot(K, values, "o-")
        panel.set(title=title, xlabel="scenarios", xscale="log", yscale="linear" if values is iterations else "log")
        panel.grid(alpha=0.3)
    panels[1].set_ylim(bottom=0)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[100, 1000, 10_000, 100_000, 1_000_000])
    parser.add_argument("--cpu-devices", type=int, help="split the CPU into this many devices, and use them as a mesh")
    parser.add_argument("--plot", help="a PNG file to write")
    arguments = parser.parse_args()
    mesh = None
    if arguments.cpu_devices:
        jax.config.update("jax_num_cpu_devices", arguments.cpu_devices)
        mesh = jax.sharding.Mesh(jax.devices("cpu"), ("scenarios",))
    rows = [run(K, mesh) for K in arguments.counts]
    print_table(["K", "Compiling, s", "Solve, s", "Iterations", "µs a scenario and iteration", "Memory, MB"], rows)
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
