"""Sparse stages as the one matrix of their extensive form.

Eliminating by scenario puts all of x last, where it is dense. With few scenarios that each involve thousands of its
entries, an ordering that is free to cut across the scenarios can save nearly all of the work.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._jax.records import record, static
from ..._kkt.parents import ROOT
from ..._kkt.stage import GeneralRows, StageEquations, Variables
from ..._sparse import Pattern
from ..packed.ldl import PackedLDL
from .factor import SparseLDL, eliminate
from .graph import Graph, tail_density
from .ordering import order
from .schedule import schedule_for

WIDE = 200
"""The entries of x that scenarios involve, below which eliminating by scenario is taken without a count."""
_SINGLE_PIVOT = 10
"""The multiplications in dense blocks that take as long as one of a single pivot."""
_REST_OF_ITERATION = 300
"""The same for all else that an iteration does with an entry of the matrix. Less work than that is not worth saving."""
_HANDICAP = 3
"""The same work takes up to so many times as long in the extensive form, where scenarios share no lanes or tables."""


def graphs_by_scenario(stages: Sequence[Any]) -> list[Any]:
    """That of each sparse stage, which holds the variables that its child involves, and None for a dense one."""
    held = [child.linked for child in stages[1:]]
    return [s.graph(each) if hasattr(s, "graph") else None for s, each in zip(stages, [*held, ()], strict=True)]


def cheaper_whole(stages: Sequence[Any]) -> Graph | None:
    """The extensive form's graph, if factoring it is less work than eliminating by scenario."""
    if not any(len(s.linked) >= WIDE for s in stages) or any(s.parents.index is not None for s in stages):
        return None
    if not all(graphs := graphs_by_scenario(stages)):
        return None
    by_scenario = sum(s.count * _work(graph) for s, graph in zip(stages, graphs, strict=True))
    entries = sum(s.count * graph.entries.size for s, graph in zip(stages, graphs, strict=True))
    if by_scenario < _REST_OF_ITERATION * entries:
        return None
    whole = extensive_graph(stages)
    return whole if _HANDICAP * _work(whole) < by_scenario else None


def _work(graph: Graph) -> float:
    single, dense = order(graph).multiplications
    return _SINGLE_PIVOT * single + dense


def extensive_graph(stages: Sequence[Any]) -> Graph:
    """Its entries are those of each stage's `graph`, term by term, and within a term scenario by scenario."""
    shapes, ends = _shapes(stages), []
    sizes = np.prod(shapes, axis=1).reshape(3, -1).sum(axis=1)
    nodes = list(map(np.hstack, _by_stage(np.arange(sizes.sum()), shapes)))
    for index, stage in enumerate(stages):
        own = nodes[index]
        if stage.T is not None:
            parents = np.arange(stage.count) // (stage.count // stage.parents.count)
            own = np.c_[own, nodes[index - 1][parents][:, list(stage.linked)]]
        ends += [own[:, positions].swapaxes(0, 1).reshape(2, -1) for positions in stage.positions()]
    variables, equalities, rows = sizes.tolist()
    entries = Pattern(list(np.concatenate(ends, axis=1)), (variables + equalities + rows,) * 2)
    return Graph(entries, variables, equalities + rows, equalities, tail_density=tail_density(1), slacks_suffice=True)


def _shapes(stages: Sequence[Any]) -> list[tuple[int, int]]:
    """Those of all the stages' variables, then of their equalities, and then of their other rows."""
    widths = [(s.size, s.equalities, s.b.shape[1] - s.equalities) for s in stages]
    return [(s.count, width[kind]) for kind in range(3) for s, width in zip(stages, widths, strict=True)]


def _by_stage(vector: Any, shapes: Sequence[tuple[int, int]]) -> list[list[Any]]:
    """Each stage's three parts of a vector over the nodes."""
    spans = itertools.pairwise(itertools.accumulate((count * width for count, width in shapes), initial=0))
    parts = [vector[start:end].reshape(shape) for (start, end), shape in zip(spans, shapes, strict=True)]
    return [parts[index :: len(parts) // 3] for index in range(len(parts) // 3)]


@record
class ExtensiveFactor:
    ldl: SparseLDL | PackedLDL
    shapes: tuple[tuple[int, int], ...] = static()

    @classmethod
    def of(
        cls, stages: Sequence[Any], graph: Graph, equations: Sequence[StageEquations], on_kernels: bool
    ) -> "ExtensiveFactor":
        terms = [
            jnp.broadcast_to(values, (stage.count, values.shape[1])).reshape(1, -1)
            for stage, each in zip(stages, equations, strict=True)
            for *_, values in stage.terms(each)
        ]
        shift, shapes = equations[0].pivot_shift, tuple(_shapes(stages))
        if on_kernels:
            return cls(PackedLDL.of(graph, terms, shift), shapes)
        schedule = schedule_for(graph)
        return cls(SparseLDL.of(schedule, eliminate(schedule, terms, shift), shift, ROOT, None), shapes)

    def solve(self, sides: Sequence[tuple[Variables, GeneralRows]]) -> list[tuple[Variables, GeneralRows]]:
        equalities = [width for _, width in self.shapes[len(sides) : 2 * len(sides)]]
        parts = [(a, c[:, :end], c[:, end:]) for (a, c), end in zip(sides, equalities, strict=True)]
        rhs = jnp.concatenate([part.ravel() for kind in zip(*parts, strict=True) for part in kind])
        return [(dv, jnp.concatenate(rows, axis=1)) for dv, *rows in _by_stage(self.ldl.solve(rhs), self.shapes)]
