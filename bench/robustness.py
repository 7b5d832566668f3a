"""Statuses and optima on seeded awkward problems, beside Clarabel. Half of them are in random units.

An answer is *right* if it has the known status and, when solved, the known objective to 1e-6. It is *wrong* if it
claims SOLVED, INFEASIBLE or UNBOUNDED and is not right. Anything else is *undecided*.
"""

import argparse
import collections
import itertools

import jax
from tqdm import tqdm

import sqccqp_jax as sq

from .awkward import SHAPES, STATUSES, awkward_case
from .extensive import clarabel, extensive_form
from .timing import print_table

CLARABEL = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
GRADES = ("right", "undecided", "wrong")


def grade(case, status, objective):
    if status not in CLARABEL.values():
        return "undecided"
    close = status != "SOLVED" or abs(objective - case.objective) <= 1e-6 * (1 + abs(case.objective))
    return "right" if status == case.status and close else "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    solve, tally = jax.jit(sq.solve), collections.Counter()
    settings = itertools.cycle(itertools.product((0, 4), SHAPES.values(), STATUSES))
    for index, (decades, shape, kind) in zip(tqdm(range(arguments.count), leave=False), settings, strict=False):
        case = awkward_case(shape, kind, [arguments.seed, index], decades)
        ours, theirs = solve(case.problem), clarabel(extensive_form(case.problem))
        for row in (kind, "all"):
            tally[row, 0, grade(case, sq.Status(int(ours.status)).name, float(ours.objective))] += 1
            tally[row, 1, grade(case, CLARABEL.get(theirs.status), theirs.objective)] += 1
    rows = ([kind, *(tally[kind, solver, name] for solver in (0, 1) for name in GRADES)] for kind in [*STATUSES, "all"])
    print_table(["Kind", *GRADES, *(f"Clarabel {name}" for name in GRADES)], rows)


if __name__ == "__main__":
    main()
