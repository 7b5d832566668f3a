"""Few, large scenarios: what is planned, and the time and memory of a solve. Each runs in three new processes."""

import json
import re
import statistics
import subprocess
import sys
import time

import sqccqp_jax as sq
from sqccqp_jax._driver.validation import as_arrays

from .families import commitment, heated_plate
from .timing import measure, print_table
from .trees import ROOT, RUNS, peak_megabytes

PROBLEMS = {
    "commitment, three days": lambda: commitment(10, 72),
    "commitment, a week": lambda: commitment(10, 168),
    "plate, 200 × 200": lambda: heated_plate(200),
}


def alone(name):
    """The plan is announced before the rest is traced, so a solve that is stopped there times the ordering."""
    problem = as_arrays(PROBLEMS[name]())

    def stop_once_planned(line):
        if line.startswith("Planned"):
            raise InterruptedError(line)

    started = time.perf_counter()
    try:
        sq.solve(problem, verbose=stop_once_planned)
    except InterruptedError as planned:
        ordering, said = time.perf_counter() - started, str(planned)
    timing = measure(sq.solve, problem, repeats=1)
    assert timing.result.status == sq.Status.SOLVED
    way, entries = re.search(r"a factor (.*), with ([\d,]+) entries", said).groups()
    figures = ordering, ordering + timing.first, timing.warm, int(timing.result.iterations), peak_megabytes()
    return [f"{timing.result.x.size:,}", way, entries], figures


def in_new_processes(name):
    runs = [
        json.loads(subprocess.check_output([sys.executable, "-m", "bench.large", name], cwd=ROOT)) for _ in range(RUNS)
    ]
    return name, *runs[0][0], *map(statistics.median, zip(*(figures for _, figures in runs), strict=True))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(alone(sys.argv[1])))
    else:
        figures = ["Ordering, s", "First call, s", "Warm, s", "Iterations", "Memory, MB"]
        print_table(["Problem", "Entries of x", "Factor", "Its entries", *figures], map(in_new_processes, PROBLEMS))
