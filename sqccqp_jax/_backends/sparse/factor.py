"""Runs a schedule: a sparse LDL' factorisation with fronts and a dense tail, and its solves, for all scenarios."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax import targets
from ..._jax.records import record, static
from ..._kkt.cholesky import is_definite
from ..._kkt.parents import Parents
from ..dense_matrix import gram_sum, matmul, matvec, rmatvec, rmatvec_sum
from .fronts import Fronts, Nodes, factor_fronts, signed_root
from .matrix import add_at, take
from .schedule import PivotSchedule

Slots = Float[Array, "slots K"]
Work = tuple[Nodes, list[Array], Array]
"""Half of a solve: in the single pivots, in each batch of fronts, and in the tail."""

_MOST_UNROLLED = 16
_ROOM_FOR_PADDING = ((0, 1), (0, 0))
"""Fronts are padded with one more node, which stays zero."""


def eliminate(
    schedule: PivotSchedule, terms: Sequence[Float[Array, "#K _"]], pivot_shift: Array | float = 0.0
) -> Slots:
    """Sums the terms, which follow the graph's entries, and eliminates the sparse pivots."""
    count = max(map(len, terms))
    slots = jnp.zeros((schedule.slots, count), terms[0].dtype).at[-2].set(1)
    places = np.split(schedule.assembly, np.cumsum([term.shape[1] for term in terms[:-1]], dtype=int))
    for place, term in zip(places, terms, strict=True):
        slots = add_at(slots, place, term.T)

    def update(slots: Slots, chunk: Sequence[Any]) -> tuple[Slots, None]:
        target, sources, weight = chunk
        # An accelerator would launch each of three gathers.
        left, right, pivot = (take(slots, each) for each in sources) if targets.on_cpu() else take(slots, sources)
        return add_at(slots, target, weight[:, None] * (left * right / pivot)), None

    for target, *sources, push in schedule.update_chunks(count):
        chunks = target, np.stack(sources, axis=1), -(1 + pivot_shift * jnp.asarray(push, slots.dtype))
        slots, _ = jax.lax.scan(update, slots, chunks, unroll=_unrolls(target))
    return slots


def _unrolls(chunks: np.ndarray) -> bool:
    """On an accelerator a loop's counting and slicing are launches too. Only a long one is worth them."""
    return not targets.on_cpu() and len(chunks) <= _MOST_UNROLLED


def _up_to_the_tail(
    schedule: PivotSchedule, slots: Slots, pivot_shift: Array
) -> tuple[list[Fronts], Float[Array, "K tail tail_and_border"], Float[Array, "K border border"] | None]:
    """Factors any fronts. Returns them, the tail, and what they add to the border's own block."""
    tail, size = jnp.moveaxis(take(slots, schedule.tail_slots), -1, 0), len(schedule.tail)
    if not len(schedule.front_slots):
        return [], tail, None
    fronts, last = factor_fronts(schedule.graph, take(slots, schedule.front_slots), pivot_shift)
    return fronts, tail + last[:, :size], last[:, size:, size:]


def has_positive_pivots(schedule: PivotSchedule, slots: Slots) -> Bool[Array, "K"]:
    fronts, tail, _ = _up_to_the_tail(schedule, slots, jnp.zeros((), slots.dtype))
    positive = (take(slots, schedule.pivots) > 0).all(axis=0)
    for batch in fronts:
        positive &= jnp.isfinite(batch.root).all(axis=(1, 2, 3))
    return positive & is_definite(tail) if len(schedule.tail) else positive


@record
class SparseLDL:
    """A factored matrix [N B; B' 0], where B is the border. Of the tail, N⁻¹ = X' diag(signs) X."""

    schedule: PivotSchedule = static()
    multipliers: list[Float[Array, "chunks width K"]]
    """The entries of L, table by table."""
    scales: Nodes
    """The inverses of the sparse pivots, and 0 at other nodes."""
    fronts: list[Fronts]
    root: Float[Array, "K tail tail"]
    """X."""
    border: Float[Array, "K tail border"]
    """X B."""
    schur: Float[Array, "parents border border"]
    """−B'N⁻¹B, summed over each parent's children."""
    parents: Parents

    @classmethod
    def of(
        cls, schedule: PivotSchedule, slots: Slots, pivot_shift: Array, parents: Parents, held_block: Array | None
    ) -> "SparseLDL":
        """Completes `eliminate`. `held_block` is added among the graph's held variables."""
        count, size, positive = (
            slots.shape[1],
            len(schedule.tail),
            int(np.sum(schedule.tail < schedule.graph.variables)),
        )
        fronts, tail, of_fronts = _up_to_the_tail(schedule, slots, pivot_shift)
        if held_block is not None:
            held = np.searchsorted(schedule.tail, schedule.graph.held)
            tail = tail.at[:, held[:, None], held[None]].add(held_block)
        root = signed_root(tail[:, :, :size], positive, pivot_shift)
        border = matmul(root, tail[:, :, size:])
        schur = _sparse_schur(schedule, slots, parents)
        schur = schur + gram_sum(parents, border[:, positive:]) - gram_sum(parents, border[:, :positive])
        schur = schur if of_fronts is None else schur + parents.sum(of_fronts)
        scales = jnp.where(
            np.isin(np.arange(schedule.graph.size), schedule.pivots)[:, None], 1 / slots[: schedule.graph.size], 0
        )
        multipliers = [take(slots, entry) * take(scales, pivot) for _, pivot, entry in schedule.column_chunks(count)]
        return cls(schedule, multipliers, scales, fronts, root, border, schur, parents)

    def forward(self, rhs: Float[Array, "inner K"]) -> tuple[Work, Float[Array, "parents border"]]:
        """Returns work for `backward`, and the sums of B'N⁻¹rhs."""
        schedule, inner = self.schedule, len(rhs)
        nodes = self._sweep(jnp.pad(rhs, ((0, schedule.graph.border), (0, 0))), backwards=False)
        nodes, solved = self._through_fronts(nodes)
        tail = self._signs() * matvec(self.root, take(nodes, schedule.tail).T)
        return (nodes, solved, tail), rmatvec_sum(self.border, tail, self.parents) - self.parents.sum(nodes[inner:].T)

    def backward(self, work: Work, at_border: Float[Array, "#K border"]) -> Float[Array, "inner K"]:
        """Returns N⁻¹(rhs − B · at_border)."""
        (nodes, solved, tail), schedule, inner = work, self.schedule, self.schedule.graph.inner
        tail = rmatvec(self.root, tail - self._signs() * matvec(self.border, at_border))
        nodes = add_at(nodes * self.scales + jnp.pad(at_border.T, ((inner, 0), (0, 0))), schedule.tail, tail.T)
        if self.fronts:
            nodes = jnp.pad(nodes, _ROOM_FOR_PADDING)
            for batch, part in zip(self.fronts[::-1], solved[::-1], strict=True):
                nodes = batch.backward(nodes, part)
        return self._sweep(nodes, backwards=True)[:inner]

    def solve(self, rhs: Float[Array, "nodes"]) -> Float[Array, "nodes"]:
        """For one scenario without a border."""
        return self.backward(self.forward(rhs[:, None])[0], jnp.zeros((1, 0), rhs.dtype))[:, 0]

    def _through_fronts(self, nodes: Nodes) -> tuple[Nodes, list[Array]]:
        if not self.fronts:
            return nodes, []
        nodes, solved = jnp.pad(nodes, _ROOM_FOR_PADDING), []
        for batch in self.fronts:
            nodes, part = batch.forward(nodes)
            solved.append(part)
        return nodes[:-1], solved

    def _signs(self) -> Float[Array, "1 tail"]:
        return jnp.asarray(np.where(self.schedule.tail < self.schedule.graph.variables, 1, -1)[None], self.root.dtype)

    def _sweep(self, nodes: Nodes, backwards: bool) -> Nodes:
        """Solves with L, or with L'."""

        def substitute(nodes: Nodes, chunk: tuple[Array, Array, Array]) -> tuple[Nodes, None]:
            to, source, multipliers = chunk
            return add_at(nodes, to, -multipliers * take(nodes, source)), None

        tables = list(zip(self.schedule.column_chunks(nodes.shape[1]), self.multipliers, strict=True))
        for (node, pivot, _), multipliers in reversed(tables) if backwards else tables:
            ends = (pivot, node) if backwards else (node, pivot)
            nodes, _ = jax.lax.scan(substitute, nodes, (*ends, multipliers), reverse=backwards, unroll=_unrolls(node))
        return nodes


def _sparse_schur(schedule: PivotSchedule, slots: Slots, parents: Parents) -> Float[Array, "parents border border"]:
    def summed(chunk: Array) -> Array:
        left, right, pivot = chunk
        terms = take(slots, left) * take(slots, right) / take(slots, pivot)
        return parents.sum(terms.T).T if parents.several else terms @ jnp.ones((slots.shape[1], 1), slots.dtype)

    upper = jnp.zeros((schedule.graph.border**2, parents.count), slots.dtype)
    for table in schedule.border_chunks(slots.shape[1]):
        upper = upper.at[table[0]].add(-jax.lax.map(summed, table[1:].swapaxes(0, 1)))
    upper = upper.T.reshape(parents.count, schedule.graph.border, schedule.graph.border)
    return upper + jnp.triu(upper, 1).mT
