"""Statuses and optima on the models of `models.py`, in both precisions, beside Clarabel.

An answer is *right* if it has the known status and, when solved, the reference objective to 1e-6 (1e-3 in float32). It
is *wrong* if it claims SOLVED, INFEASIBLE or UNBOUNDED and is not right, or if it claims SOLVED and fails the
optimality conditions in NumPy. Anything else is *undecided*. The reference is a float64 solution that passes those
conditions, or else Clarabel's at a tolerance of 1e-10.
"""

import argparse
import collections

import jax
import numpy as np
from tqdm import tqdm

import sqccqp_jax as sq

from .extensive import clarabel, clarabel_unswitched, extensive_form
from .judge import promised_error
from .models import MODELS
from .timing import print_table

CLARABEL = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
GRADES = ("right", "undecided", "wrong")
PRECISIONS = {"float64": (6, 1e-8, 1e-6), "float32": (3, 1e-5, 1e-3)}
"""The powers of ten over which data varies, the default `tol`, and the error allowed in the objective."""

solve = jax.jit(sq.solve)


def grade(status, expected, close):
    if status not in CLARABEL.values():
        return "undecided"
    return "right" if status == expected and (status != "SOLVED" or close) else "wrong"


def grades(problem, expected, dtype):
    """Those of this solver and of Clarabel, which gets the same rounded data but works in float64."""
    _, tol, allowed = PRECISIONS[dtype]
    rounded = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), problem)
    form = extensive_form(rounded)
    ours, theirs, exact = solve(rounded), clarabel(form), solve(problem)
    whole = extensive_form(problem)
    verified = exact.status == sq.Status.SOLVED and promised_error(problem, whole, exact) <= 1e-8
    reference = float(exact.objective) if verified else clarabel_unswitched(whole, tol=1e-10).objective

    def close(objective):
        # A constant may cancel most of the objective, whose rounding then remains.
        return abs(objective - reference) <= allowed * (1 + abs(reference)) + 16 * np.finfo(dtype).eps * abs(
            form.constant
        )

    status = sq.Status(int(ours.status)).name
    kept = status == "SOLVED" and promised_error(rounded, form, ours, np.finfo(dtype).eps) <= tol
    return (
        grade(status, expected, kept and close(float(ours.objective))),
        grade(CLARABEL.get(theirs.status), expected, close(theirs.objective)),
    )


def rows(dtype, count, seed, names):
    tally = collections.Counter()
    for number, (model, statuses) in enumerate(MODELS.items()):
        for index in tqdm(range(count if model.__name__ in names else 0), model.__name__, leave=False):
            expected = statuses[index % len(statuses)]
            problem = model(np.random.default_rng([seed, number, index]), expected, PRECISIONS[dtype][0])
            for solver, mark in enumerate(grades(problem, expected, dtype)):
                tally.update((row, solver, mark) for row in (model.__name__, "all"))
    for row in (*names, "all"):
        yield dtype, row, *(tally[row, solver, mark] for solver in (0, 1) for mark in GRADES)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("precisions", nargs="*", default=list(PRECISIONS))
    parser.add_argument("--count", type=int, default=200, help="problems for each model")
    parser.add_argument("--models", nargs="+", default=[model.__name__ for model in MODELS])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    header = ["Precision", "Model", *GRADES, *(f"Clarabel {mark}" for mark in GRADES)]
    print_table(
        header,
        (
            row
            for dtype in arguments.precisions
            for row in rows(dtype, arguments.count, arguments.seed, arguments.models)
        ),
    )


if __name__ == "__main__":
    main()
