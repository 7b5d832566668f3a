"""Runs a schedule: a sparse LDL' factorisation with a dense tail, and its solves, for all scenarios at once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax import targets
from ..._jax.records import record, static
from ..._kkt.cholesky import inverse_factor, is_definite
from ..._kkt.parents import Parents
from ..dense_matrix import gram_sum, matmul, matvec, rmatvec, rmatvec_sum, with_raised_pivots
from .matrix import add_at, take
from .schedule import PivotSchedule

Slots = Float[Array, "slots K"]
Nodes = Float[Array, "nodes K"]

_MOST_UNROLLED = 16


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


def _tail(schedule: PivotSchedule, slots: Slots) -> Float[Array, "K tail tail_and_border"]:
    return jnp.moveaxis(take(slots, schedule.tail_slots), -1, 0)


def has_positive_pivots(schedule: PivotSchedule, slots: Slots) -> Bool[Array, "K"]:
    positive = (take(slots, schedule.pivots) > 0).all(axis=0)
    return positive & is_definite(_tail(schedule, slots)) if len(schedule.tail) else positive


@record
class SparseLDL:
    """A factored matrix [N B; B' 0], where B is the border. Of the tail, N⁻¹ = X' diag(signs) X."""

    schedule: PivotSchedule = static()
    multipliers: list[Float[Array, "chunks width K"]]
    """The entries of L, table by table."""
    scales: Nodes
    """The inverses of the sparse pivots, and 0 at other nodes."""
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
        tail = _tail(schedule, slots)
        if held_block is not None:
            held = np.searchsorted(schedule.tail, schedule.graph.held)
            tail = tail.at[:, held[:, None], held[None]].add(held_block)
        root = _signed_root(tail[:, :, :size], positive, pivot_shift)
        border = matmul(root, tail[:, :, size:])
        schur = _sparse_schur(schedule, slots, parents)
        schur = schur + gram_sum(parents, border[:, positive:]) - gram_sum(parents, border[:, :positive])
        scales = jnp.where(np.isin(np.arange(schedule.nodes), schedule.pivots)[:, None], 1 / slots[: schedule.nodes], 0)
        multipliers = [take(slots, entry) * take(scales, pivot) for _, pivot, entry in schedule.column_chunks(count)]
        return cls(schedule, multipliers, scales, root, border, schur, parents)

    def forward(self, rhs: Float[Array, "inner K"]) -> tuple[tuple[Nodes, Array], Float[Array, "parents border"]]:
        """Returns work for `backward`, and the sums of B'N⁻¹rhs."""
        schedule, inner = self.schedule, len(rhs)
        nodes = self._sweep(jnp.pad(rhs, ((0, schedule.border), (0, 0))), backwards=False)
        tail = self._signs() * matvec(self.root, take(nodes, schedule.tail).T)
        return (nodes, tail), rmatvec_sum(self.border, tail, self.parents) - self.parents.sum(nodes[inner:].T)

    def backward(self, work: tuple[Nodes, Array], at_border: Float[Array, "#K border"]) -> Float[Array, "inner K"]:
        """Returns N⁻¹(rhs − B · at_border)."""
        (nodes, tail), schedule = work, self.schedule
        inner = schedule.nodes - schedule.border
        tail = rmatvec(self.root, tail - self._signs() * matvec(self.border, at_border))
        nodes = add_at(nodes * self.scales + jnp.pad(at_border.T, ((inner, 0), (0, 0))), schedule.tail, tail.T)
        return self._sweep(nodes, backwards=True)[:inner]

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


def _signed_root(matrix: Float[Array, "K n n"], positive: int, pivot_shift: Array) -> Float[Array, "K n n"]:
    """X such that X' diag(signs) X inverts [H J'; J −W], where H has size `positive`."""
    first = inverse_factor(with_raised_pivots(matrix[:, :positive, :positive], pivot_shift), lower=True)
    jacobian = matrix[:, positive:, :positive] @ first.mT
    second = inverse_factor(
        with_raised_pivots(jacobian @ jacobian.mT - matrix[:, positive:, positive:], pivot_shift), lower=True
    )
    return jnp.block([[first, jnp.zeros_like(jacobian.mT)], [-(second @ jacobian) @ first, second]])


def _sparse_schur(schedule: PivotSchedule, slots: Slots, parents: Parents) -> Float[Array, "parents border border"]:
    def summed(chunk: Array) -> Array:
        left, right, pivot = chunk
        terms = take(slots, left) * take(slots, right) / take(slots, pivot)
        return parents.sum(terms.T).T if parents.several else terms @ jnp.ones((slots.shape[1], 1), slots.dtype)

    upper = jnp.zeros((schedule.border**2, parents.count), slots.dtype)
    for table in schedule.border_chunks(slots.shape[1]):
        upper = upper.at[table[0]].add(-jax.lax.map(summed, table[1:].swapaxes(0, 1)))
    upper = upper.T.reshape(parents.count, schedule.border, schedule.border)
    return upper + jnp.triu(upper, 1).mT
