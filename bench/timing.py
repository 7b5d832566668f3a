"""Timing a jitted function, and printing results."""

import statistics
import time
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)


class Timing(NamedTuple):
    first: float
    """Seconds for the first call: tracing, planning or compiling, and one run."""
    warm: float
    """The median seconds of later calls, or of the first run if there are none."""
    result: Any
    compiling: float


def measure(function, *arguments, repeats=5):
    """A function that is jitted already is compiled only once."""
    arguments = jax.device_put(arguments)
    started = time.perf_counter()
    compiled = (function if hasattr(function, "lower") else jax.jit(function)).lower(*arguments).compile()
    compiling = time.perf_counter() - started
    result = jax.block_until_ready(compiled(*arguments))
    first = time.perf_counter() - started
    times = []
    for _ in range(repeats):
        del result
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - started)
    return Timing(first, statistics.median(times or [first - compiling]), result, compiling)


def print_table(header, rows):
    """Prints Markdown, each row as soon as it is ready."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"

    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
