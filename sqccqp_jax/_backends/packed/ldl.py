"""A sparse L D L' and its solves, as parts of a routine. The factor is the single pivots' columns, then the panels."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.records import record, static
from ..._native.expression import Expression
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, Window
from ..sparse.graph import Graph
from ..sparse.ordering import order
from .symbolic import Symbolic, symbolic_for

MOST_IN_LANES = 2_000_000
"""Lanes pay even out of cache, since they share the index tables. This only bounds a thread's working memory."""


def put(r: Routine, to: Slice, places: np.ndarray, values: Slice, times: float = 1) -> None:
    r.scatter(to, places, values, np.arange(len(places)), times)


def take(r: Routine, to: Slice, values: Slice, places: np.ndarray) -> Slice:
    r.scatter(to, np.arange(len(places)), values, places)
    return to


def factor(r: Routine, symbolic: Symbolic, values: Slice, shift: Slice, to: Slice, held: Slice | None = None) -> Slice:
    """Factors a matrix whose `values` follow the symbolic keys, plus a lower triangle among the graph's held variables.

    The Schur complement is the sum of what this leaves in the border's values, and of the panels that it returns.
    """
    sparse, panels = to.split(symbolic.sparse_entries)
    r.eliminate(values, shift, symbolic.columns)
    r.add(sparse, values[: len(sparse)])
    put(r, panels, symbolic.handed_over, values[len(sparse) :])
    if held is not None:
        nodes = np.array(symbolic.graph.held, int)
        put(r, panels, symbolic.place_in_panels(*nodes[np.array(np.tril_indices(len(nodes)))]), held)
    ends = symbolic.panels.value_starts[symbolic.panels.pivots :]
    r.factor_panels(panels, border := r.scratch(int(ends[-1] - ends[0])), shift, symbolic.panels)
    return border


def forward(r: Routine, symbolic: Symbolic, entries: Slice, nodes: Slice) -> None:
    """Multiplies the inner nodes by (L D)⁻¹, and takes their terms from the border's."""
    r.sweep(nodes, entries[: symbolic.sparse_entries], symbolic.columns, down=True)
    _sweep_panels(r, symbolic, entries, nodes, down=True)


def backward(r: Routine, symbolic: Symbolic, entries: Slice, nodes: Slice) -> None:
    """Completes the solution of the inner nodes, given that of the border."""
    _sweep_panels(r, symbolic, entries, nodes, down=False)
    r.sweep(nodes, entries[: symbolic.sparse_entries], symbolic.columns, down=False)


def _sweep_panels(r: Routine, symbolic: Symbolic, entries: Slice, nodes: Slice, down: bool) -> None:
    """They work on a copy of their nodes, in their own order. Subtracting a node from itself clears it."""
    places = symbolic.panel_nodes
    gathered = take(r, r.scratch(len(places)), nodes, places)
    r.scatter(nodes, places, nodes, places, -1)
    r.sweep_panels(gathered, entries[symbolic.sparse_entries :], symbolic.panels, down)
    put(r, nodes, places, gathered)


@record
class PackedLDL:
    """The factor of a matrix without a border, in routines of its own."""

    entries: Window
    symbolic: Symbolic = static()

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Float[Array, "1 _"]], pivot_shift: Float[Array, ""]) -> "PackedLDL":
        """The terms follow the graph's entries."""
        symbolic, r = symbolic_for(graph), Routine(Grouping(1, pivot_shift.dtype))
        values, shift = _summed(r, symbolic, terms), Expression.of(r, pivot_shift).entries
        factor(r, symbolic, values, shift, r.result(symbolic.sparse_entries + symbolic.panel_entries))
        return cls(r.run()[0], symbolic)

    def solve(self, rhs: Float[Array, "nodes"]) -> Float[Array, "nodes"]:
        r = Routine(Grouping(1, rhs.dtype))
        r.add(nodes := r.result(len(rhs)), r.read(Window(rhs, len(rhs), 1)))
        forward(r, self.symbolic, entries := r.read(self.entries), nodes)
        backward(r, self.symbolic, entries, nodes)
        return r.run()[0].vector


def is_definite(graph: Graph, *terms: Float[Array, "#K _"]) -> Bool[Array, "#K"]:
    """Whether the terms, which follow the graph's entries, sum to a positive definite matrix."""
    symbolic, count = symbolic_for(graph), max(map(len, terms))
    r = Routine(Grouping.of(count, terms[0].dtype, order(graph).entries, MOST_IN_LANES))
    entries = r.scratch(symbolic.sparse_entries + symbolic.panel_entries)
    factor(r, symbolic, _summed(r, symbolic, terms), r.scratch(1), entries)
    in_panels = symbolic.sparse_entries + symbolic.place_in_panels(symbolic.panel_nodes, symbolic.panel_nodes)
    diagonal = np.r_[symbolic.columns.starts[: symbolic.columns.pivots], in_panels]
    take(r, r.result(graph.size, block=count), entries, diagonal)
    inverses = r.run()[0].vector.reshape(graph.size, count)
    return ((inverses > 0) & (inverses < jnp.inf)).all(axis=0)


def _summed(r: Routine, symbolic: Symbolic, terms: Sequence[Float[Array, "#K _"]]) -> Slice:
    values, ends = r.scratch(len(symbolic.keys)), np.cumsum([term.shape[1] for term in terms])
    for places, term in zip(np.split(symbolic.place(*symbolic.graph.entries.indices), ends), terms, strict=False):
        put(r, values, places, r.read(Window.by_scenario(term)))
    return values
