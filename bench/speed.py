"""Solve time beside other solvers on the extensive form, which must agree on the objective.

Peers run in processes of their own, so that each one's peak memory can be read.
"""

import argparse
import math
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import sqccqp_jax as sq

from .extensive import extensive_form, peers_for, variables
from .families import FAMILIES
from .timing import measure, print_table

MOST_SCENARIOS = 100_000


def load(name, seed, sample):
    if name in FAMILIES:
        return sq.sparsify(FAMILIES[name](seed)) if name == "dispatch" else FAMILIES[name](seed)
    model = sq.read(name)
    return model.problem() if model.scenario_count <= MOST_SCENARIOS else model.sample(jax.random.key(seed), sample)


def run_peer(peer, form):
    """The answer, and the megabytes by which it raised the process's peak."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    answer = peer(form)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return answer, grown / (1e6 if sys.platform == "darwin" else 1e3)


def compare(name, problem, without):
    timing = measure(sq.solve, problem)
    solution, form = timing.result, extensive_form(problem)
    violation, objective = form.violation(variables(solution)), form.objective(variables(solution))
    if solution.status != sq.Status.SOLVED or violation > 1e-6:
        sys.exit(f"{name}: {sq.Status(int(solution.status)).name}, with violation {violation:.1e}")
    yield name, "sqccqp_jax", timing.first, timing.warm, int(solution.iterations), timing.memory_mb, ""

    peers = [peer for peer in peers_for(form) if peer.__name__ not in without]
    agreed = not peers
    for peer in peers:
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            answer, memory = pool.submit(run_peer, peer, form).result()
        agrees = abs(answer.objective - objective) <= 1e-6 * abs(objective)
        agreed |= agrees
        fault = "no answer" if math.isnan(answer.objective) else "disagrees"
        ratio = f"{answer.seconds / timing.warm:.1f}×" if agrees else fault
        yield "", peer.__name__, "", answer.seconds, answer.iterations, memory, ratio
    if not agreed:
        sys.exit(f"{name}: no peer agrees with the objective {objective}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"SMPS instances, or any of {', '.join(FAMILIES)} (default: those)")
    parser.add_argument("--folder", type=Path, help="also run each instance in the subfolders of this one")
    parser.add_argument("--sample", type=int, default=200, help="scenarios to draw where there are too many to list")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="peers to leave out")
    arguments = parser.parse_args()
    names = arguments.names + (sorted(map(str, arguments.folder.glob("*/"))) if arguments.folder else [])

    def rows():
        for name in names or FAMILIES:
            try:
                problem = load(name, arguments.seed, arguments.sample)
            except sq.ReadError as error:
                print(f"Skipped {error}", file=sys.stderr)
                continue
            yield from compare(Path(name).name, problem, arguments.without)

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print_table(["Problem", "Solver", "First call, s", "Warm, s", "Iterations", "Memory, MB", "Ratio"], rows())


if __name__ == "__main__":
    main()
