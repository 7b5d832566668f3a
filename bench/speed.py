"""Solve time beside other solvers on the extensive form, which must agree on the objective.

Peers run in processes of their own, so that one that passes the time limit can be stopped. Each ratio is from one run
of a peer and a warm time that was measured just before it. The fastest peer runs three times, for the median ratio.
"""

import argparse
import math
import multiprocessing
import statistics
import sys
from pathlib import Path

import jax

import sqccqp_jax as sq
from sqccqp_jax._native import library

from .extensive import extensive_form, peers_for, variables
from .families import FAMILIES, LARGE_SPARSE, TREES
from .timing import measure, print_table

MOST_SCENARIOS = 100_000


def load(name, seed, sample):
    if name in LARGE_SPARSE:
        return sq.sparsify(LARGE_SPARSE[name](seed))
    if name in TREES:
        return TREES[name](seed)
    if name in FAMILIES:
        return sq.sparsify(FAMILIES[name](seed)) if name == "dispatch" else FAMILIES[name](seed)
    model = sq.read(name)
    return model.problem() if model.scenario_count <= MOST_SCENARIOS else model.sample(jax.random.key(seed), sample)


PEERS = ("clarabel", "clarabel_unswitched", "qoco", "moreau", "piqp", "highs")


def run_peer(peer, form, limit):
    """The answer, or None after the limit. Building the peer's input gets a few seconds more."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        try:
            answer = pool.apply_async(peer, (form,)).get(limit + 5)
        except multiprocessing.TimeoutError:
            return None
    return answer if answer.seconds < limit else None


def compare(name, problem, without, limit):
    solve, problem = jax.jit(sq.solve), jax.device_put(problem)
    timing = measure(solve, problem, repeats=0)
    solution, form = timing.result, extensive_form(problem)
    violation, objective = form.violation(variables(solution)), form.objective(variables(solution))
    if solution.status != sq.Status.SOLVED or violation > 1e-6:
        sys.exit(f"{name}: {sq.Status(int(solution.status)).name}, with violation {violation:.1e}")

    def paired(peer):
        return measure(solve, problem).warm, run_peer(peer, form, limit)

    cells, agreeing = dict.fromkeys(PEERS, "–"), {}
    for peer in (peer for peer in peers_for(form) if peer.__name__ not in without):
        warm, answer = paired(peer)
        if answer is not None and abs(answer.objective - objective) <= 1e-6 * abs(objective):
            cells[peer.__name__], agreeing[peer] = answer.seconds, (warm, answer)
        else:
            cells[peer.__name__] = (
                f"> {limit:g}" if answer is None else "fails" if math.isnan(answer.objective) else "differs"
            )
    if not agreeing:
        sys.exit(f"{name}: no peer agrees with the objective {objective} within {limit:g} s")
    fastest = min(agreeing, key=lambda peer: agreeing[peer][1].seconds)
    runs = [
        (warm, answer.seconds if answer else limit)
        for warm, answer in (agreeing[fastest], paired(fastest), paired(fastest))
    ]
    warm, cells[fastest.__name__] = map(statistics.median, zip(*runs, strict=True))
    ratio = statistics.median(seconds / warm for warm, seconds in runs)
    ratios = f"{cells[fastest.__name__] / timing.first:.2f}×", f"{ratio:.1f}×"
    return name, timing.first, warm, int(solution.iterations), *cells.values(), *ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"SMPS instances, or any of {', '.join(FAMILIES | TREES | LARGE_SPARSE)} (default: those)",
    )
    parser.add_argument("--folder", type=Path, help="also run each instance in the subfolders of this one")
    parser.add_argument("--sample", type=int, default=200, help="scenarios to draw where there are too many to list")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="peers to leave out")
    parser.add_argument("--limit", type=float, default=20, help="seconds after which a peer is stopped")
    arguments = parser.parse_args()
    names = arguments.names + (sorted(map(str, arguments.folder.glob("*/"))) if arguments.folder else [])

    def rows():
        for name in names or FAMILIES | TREES | LARGE_SPARSE:
            try:
                problem = load(name, arguments.seed, arguments.sample)
            except sq.ReadError as error:
                print(f"Skipped {error}", file=sys.stderr)
                continue
            yield compare(Path(name).name, problem, arguments.without, arguments.limit)

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}. {library.description()}\n")
    costs = ["First call, s", "Warm, s", "Iterations"]
    print_table(["Problem", *costs, *PEERS, "Cold ratio", "Warm ratio"], rows())


if __name__ == "__main__":
    main()
