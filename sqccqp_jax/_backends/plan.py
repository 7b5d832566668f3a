"""What a large problem's factorisation will take, which is said with `verbose` and checked before the solve starts."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._jax import targets
from .._kkt.layout import FlatLayout
from .._kkt.system import stated_rhs
from .._native import routine_call
from .._native.windows import triangle
from .sparse.extensive import graphs_by_scenario
from .sparse.fronts import fronts_for
from .sparse.graph import Graph, PlanTooLarge, require_memory
from .sparse.ordering import order
from .sparse.stage import SparseStage

_LARGE = 10_000
"""With fewer variables and rows, planning takes no time, and even a dense factor fits."""
_BYTES_AN_INDEX = 100
"""What one item of an index table takes while it is made, with the copies that compiling makes."""
_MOST_ENTRIES = 2**31 - 2**20
"""Indices have 32 bits."""
_WITHOUT_FORCE = ". A mesh and path following eliminate by scenario. The default method on one device may need less"


class _Size(NamedTuple):
    entries: float
    """Of the factor."""
    bytes: float


def as_factored(layout: FlatLayout) -> tuple[Any, ...]:
    """The stages, with any cones in a frame."""
    if not layout.has_cones:
        return layout.stages
    return layout.in_frame(layout.cones.cold_start(jnp.ones_like(stated_rhs(layout)))[1]).stages


def announce(layout: FlatLayout, by_scenario: bool, report: Callable[[str], object] | None) -> None:
    """Plans, as JAX traces. Later uses of the plan find it cached.

    Raises:
        PlanTooLarge: The factor cannot fit in memory.
    """
    variables, rows = (sum(s.count * getattr(s, name).shape[1] for s in layout.stages) for name in "qb")
    if variables + rows < _LARGE:
        return
    say, started = report or (lambda line: None), time.perf_counter()
    forced = by_scenario or bool(layout.devices.axes)
    say(f"Planning the factorisation of {variables:,} variables and {rows:,} rows")

    def plan(layout: FlatLayout) -> None:
        stages = as_factored(layout)
        whole = None if forced else stages[0].extensive_plan(stages)
        sizes = [_of_graph(whole, 1, layout.dtype)] if whole else _by_scenario(stages)
        entries, needed = map(sum, zip(*sizes, strict=True))
        way = "in one stage" if len(stages) == 1 else "of the extensive form" if whole else "by scenario"
        seconds = time.perf_counter() - started
        say(f"Planned in {seconds:.1f} s: a factor {way}, with {entries:,.0f} entries, in about {needed / 1e9:.2f} GB")
        if targets.on_cpu():  # XLA refuses what does not fit on an accelerator.
            require_memory(variables, rows, needed, _WITHOUT_FORCE if forced else "")

    jax.eval_shape(plan, layout)


def _by_scenario(stages: tuple[Any, ...]) -> list[_Size]:
    sizes, dtype = [], stages[0].q.dtype
    for stage, graph, child in zip(stages, graphs_by_scenario(stages), [*stages[1:], None], strict=True):
        linked = 0 if child is None else len(child.linked)
        if isinstance(stage, SparseStage):
            # The child's Schur complement is added by two tables.
            entries, needed = _of_graph(graph, stage.count, dtype)
            sizes.append(_Size(entries, needed + triangle(linked) * _BYTES_AN_INDEX))
        else:
            entries = stage.count * triangle(stage.size if linked else min(stage.size, stage.b.shape[1]))
            sizes.append(_Size(entries, (entries + stage.count * triangle(linked)) * dtype.itemsize))
    return sizes


def _of_graph(graph: Graph, count: int, dtype: Any) -> _Size:
    ordering = order(graph)
    indices, values = graph.entries.size + ordering.touched.nnz + ordering.left.shape[1], ordering.entries
    if not routine_call.in_use():
        indices += int(ordering.multiplications[0]) + len(ordering.tail.pivots) ** 2
        values += fronts_for(graph).entries if ordering.supernodes else 0
    if values > _MOST_ENTRIES:
        raise PlanTooLarge(
            f"the factor of {graph.variables:,} variables and {graph.rows:,} rows fills in to {values:,} entries, or "
            f"{values * dtype.itemsize / 1e9:,.0f} GB, and one block can have at most {_MOST_ENTRIES:,}"
        )
    return _Size(count * ordering.entries, indices * _BYTES_AN_INDEX + count * values * dtype.itemsize)
