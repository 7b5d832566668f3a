"""Time and peak memory of reading SMPS files as they grow: python bench/reading.py

Size 1 is that of the storm model: about 700 rows, 1,400 columns, 4,000 coefficients and 117 random demands.
The trees have seven stages of 100 rows, and each scenario lists the demands from where it branches.
"""

import itertools
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import numpy as np

import sqccqp_jax as sq

SIZES = (1, 2, 5, 10, 20)
SCENARIOS = 100
TREE_STAGES, TREE_ROWS, TREE_CHILDREN = 7, 100, (2, 3, 4)


def write_model(folder, size, form):
    rng = np.random.default_rng(0)
    rows, columns, first_columns, random = 700 * size, 1400 * size, 120 * size, 117 * size
    core = ["NAME bench", "ROWS", " N cost", *(f" G r{i}" for i in range(rows)), "COLUMNS"]
    for j in range(columns):
        entries = ["cost", *(f"r{i}" for i in rng.choice(rows, 3, replace=False))]
        core += [f"    c{j:<9}{row:10}{rng.uniform(1, 9):12.6f}" for row in entries]
    periods = ["TIME bench", "PERIODS", " c0 cost first", f" c{first_columns} r0 second"]
    if form == "INDEP":
        stoch = [f"    RHS r{i} {rng.uniform(1, 9):.4f} second 0.2" for i in range(random) for _ in range(5)]
    else:
        stoch = []
        for k in range(SCENARIOS):
            stoch.append(f" SC s{k} ROOT {1 / SCENARIOS} second")
            stoch += [f"    RHS r{i} {rng.uniform(1, 9):.4f}" for i in range(random)]
    return write_files(folder, core, periods, [f"{form} DISCRETE", *stoch])


def write_tree(folder, children):
    rng, count = np.random.default_rng(0), children ** (TREE_STAGES - 1)
    rows = TREE_STAGES * TREE_ROWS
    core = ["NAME bench", "ROWS", " N cost", *(f" G r{i}" for i in range(rows)), "COLUMNS"]
    for j in range(rows):
        core += [f" c{j} cost 1", *(f" c{j} r{i} 1" for i in range(j, rows, TREE_ROWS)[:3])]
    periods = ["TIME bench", "PERIODS", *(f" c{t * TREE_ROWS} r{t * TREE_ROWS} t{t}" for t in range(TREE_STAGES))]
    stoch = ["SCENARIOS DISCRETE"]
    for k in range(count):
        stage = next(t for t in range(1, TREE_STAGES) if k % children ** (TREE_STAGES - 1 - t) == 0)
        parent = f"s{k - 1}" if k else "ROOT"
        stoch.append(f" SC s{k} {parent} {1 / count} t{stage}")
        stoch += [f"    RHS r{i} {rng.uniform(1, 9):.4f}" for i in range(stage * TREE_ROWS, rows)]
    return write_files(folder, core, periods, stoch)


def write_files(folder, core, periods, stoch):
    for extension, lines in {"cor": core, "tim": periods, "sto": ["STOCH bench", *stoch]}.items():
        (folder / f"bench.{extension}").write_text("\n".join([*lines, "ENDATA\n"]))
    return sum(path.stat().st_size for path in folder.iterdir())


def measure(folder, build):
    def load():
        started = time.process_time()
        build(sq.read(folder))
        return time.process_time() - started

    seconds = min(load() for _ in range(3))
    tracemalloc.start()
    load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Form | Size | Files (MB) | CPU time (s) | Peak memory (MB) |\n| --- | --- | --- | --- | --- |")

    def row(form, size, write, build):
        with tempfile.TemporaryDirectory() as folder:
            file_bytes = write(Path(folder))
            seconds, peak = measure(Path(folder), build)
        print(f"| {form} | {size} | {file_bytes / 1e6:.2f} | {seconds:.3f} | {peak / 1e6:.1f} |", flush=True)

    def sample(model):
        return model.sample(jax.random.key(0), SCENARIOS)

    for form, size in itertools.product(("INDEP", "SCENARIOS"), SIZES):
        row(form, size, partial(write_model, size=size, form=form), sample)
    for children in TREE_CHILDREN:
        row(
            "tree",
            f"{children ** (TREE_STAGES - 1)} scenarios",
            partial(write_tree, children=children),
            sq.Model.problem,
        )


if __name__ == "__main__":
    main()
