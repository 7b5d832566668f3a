"""The time and memory that planning takes for the heated plate, a sparse QP of 20,000 variables."""

import time
import tracemalloc

import jax

from sqccqp_jax._backends.build import build
from sqccqp_jax._backends.packed.symbolic import symbolic_for
from sqccqp_jax._backends.sparse.ordering import order
from sqccqp_jax._driver.validation import as_arrays, standardise

from .families import heated_plate
from .timing import print_table


def plan(graph):
    order.cache_clear()
    started = time.perf_counter()
    symbolic_for.__wrapped__(graph)
    return order(graph).entries, time.perf_counter() - started


if __name__ == "__main__":
    graphs = []
    jax.eval_shape(lambda problem: graphs.append(build(standardise(problem))[0].graph()), as_arrays(heated_plate()))
    entries, seconds = sorted(plan(*graphs) for _ in range(3))[1]
    tracemalloc.start()
    plan(*graphs)
    print_table(
        ["Entries of the factor", "Time, s", "Peak memory, MB"],
        [(entries, seconds, tracemalloc.get_traced_memory()[1] / 1e6)],
    )
