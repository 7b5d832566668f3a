"""Time and peak memory of reading SMPS files as they grow: python bench/reading.py

Size 1 is that of the storm model: about 700 rows, 1,400 columns, 4,000 coefficients and 117 random demands.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np

import sqccqp_jax as sq

SIZES = (1, 2, 5, 10, 20)
SCENARIOS = 100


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
    for extension, lines in {"cor": core, "tim": periods, "sto": ["STOCH bench", f"{form} DISCRETE", *stoch]}.items():
        (folder / f"bench.{extension}").write_text("\n".join([*lines, "ENDATA\n"]))
    return sum(path.stat().st_size for path in folder.iterdir())


def measure(folder):
    def load():
        started = time.process_time()
        sq.read(folder).sample(jax.random.key(0), SCENARIOS)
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
    for form in ("INDEP", "SCENARIOS"):
        for size in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                file_bytes = write_model(Path(folder), size, form)
                seconds, peak = measure(Path(folder))
            print(f"| {form} | {size} | {file_bytes / 1e6:.2f} | {seconds:.3f} | {peak / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
