"""The cost of `LongStep` beside `PrimalDual`: `python -m bench.path_following [NAME...]`."""

import functools
import sys

import numpy as np

import sqccqp_jax as sq

from .families import FAMILIES
from .timing import measure, print_table

WITH_CONES = "socp", "log-utility"
"""The families that path following does not take."""


def compare(name):
    problem = FAMILIES[name]()
    default, long = (
        measure(functools.partial(sq.solve, method=method), problem, repeats=3)
        for method in (sq.PrimalDual(), sq.LongStep())
    )
    return (
        name,
        ", ".join(sq.Status(int(timing.result.status)).name for timing in (default, long)),
        int(default.result.iterations),
        int(long.result.iterations),
        int(np.nansum(long.result.history.newton_steps)),
        default.warm,
        long.warm,
        long.warm / default.warm,
        long.first,
    )


if __name__ == "__main__":
    header = ["Family", "Statuses", "PrimalDual iterations", "LongStep values of μ", "LongStep Newton steps"]
    header += ["PrimalDual warm (s)", "LongStep warm (s)", "Ratio", "LongStep first call (s)"]
    print_table(header, map(compare, sys.argv[1:] or [name for name in FAMILIES if name not in WITH_CONES]))
