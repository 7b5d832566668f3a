"""What one scenario takes in an iteration, on either matrix back end.

A cost is a weighted sum of counts. For the CPU kernels, `python -m bench.backend_costs` fits the weights, which are in
nanoseconds. No accelerator has been timed, so there a cost is the number of entries that are read or written.
"""

import numpy as np

from .._jax import targets
from .dense import elimination_costs
from .sparse.ordering import order
from .sparse.stage import SparseStage

WEIGHTS = {
    ("dense", "many"): (0.014, 0, 80),
    ("sparse", "many"): (0.38, 0, 0.0022, 46),
    ("dense", "one"): (0.017, 17, 1200),
    ("sparse", "one"): (3.5, 16, 0, 310),
    ("dense", "batch"): (0.0047, 10, 0),
    ("sparse", "batch"): (2, 0.95, 0, 81),
}
"""By back end, and by whether the stage has many scenarios, one, or one in each member of a `vmap`."""
BATCH = 32
"""The members of a usual `vmap`."""
TRAFFIC = {"dense": (0, 1, 0), "sparse": (2, 1, 0, 0)}
"""A sparse pivot of degree d makes d²/2 updates, which each touch four entries."""


def counts(stage: SparseStage, back_end: str) -> tuple[float, ...]:
    n, m, border = stage.size, stage.b.shape[1], len(stage.linked)
    if back_end == "dense":
        diagonal = stage.P.matrix is None and stage.Q is None
        n1 = 0 if stage.T is None else stage.T.parts[0].pattern.shape[1]
        operations = min(elimination_costs(stage, diagonal)) + m * n1 * min(m, n1)
        entries = m * (n + n1 + min(m, n)) + (0 if diagonal else n * n * (1 + stage.quadratics))
        return operations, entries, n + m
    ordering = order(stage.graph())
    blocks = [*ordering.supernodes, ordering.tail]
    in_blocks = sum(len(block.pivots) * (len(block.pivots) + len(block.below)) ** 2 for block in blocks)
    return np.square(ordering.degrees).sum(), ordering.entries + border**2 / 2, in_blocks, n + m


def cost(stage: SparseStage, back_end: str) -> float:
    found = counts(stage, back_end)
    if not targets.on_cpu():
        return float(np.dot(TRAFFIC[back_end], found))
    many, one, member = (float(np.dot(WEIGHTS[back_end, kind], found)) for kind in ("many", "one", "batch"))
    # Whether a `vmap` will come is not known. By the geometric mean, a wrong guess loses the least factor.
    return many if stage.count > 1 else (one * BATCH * member) ** 0.5
