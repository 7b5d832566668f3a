"""The supernodes' part of the factorisation in JAX: the multifrontal method (Duff and Reid, 1983).

A supernode's *front* is a dense matrix on its pivots and the nodes below them. Eliminating the pivots leaves a matrix
on the others, which is added to the parent's front. Fronts of one height in the tree and of like size make a *batch*,
in which they are padded to one shape. The last front is that of the tail and the border.
"""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._jax.records import record, static
from ..._kkt.cholesky import inverse_factor
from ..dense_matrix import as_diagonal, with_raised_pivots
from .graph import Graph
from .matrix import add_at, take
from .ordering import order
from .supernodes import Supernode, owners, parents_of

Nodes = Float[Array, "nodes K"]

_MOST_PADDING = 500_000
"""The entries that a batch may waste, beyond doubling each front. Another batch would take a second to compile."""


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    nodes: Int[np.ndarray, "fronts size"]
    """Of each front: variables, rows, and then the nodes below. Padding is the node after the graph's last."""
    variables: int
    pivots: int
    start: int
    """Where its fronts begin, among the entries of all."""
    signs: Int[np.ndarray, "fronts size"]
    in_parent: Int[np.ndarray, "2 fronts below"]
    """Where the row of each node below begins in the parent's front, and its column there."""


@dataclasses.dataclass(frozen=True, eq=False)
class FrontSchedule:
    batches: list[Batch]
    entries: int
    """Those of all fronts, which are squares."""
    pairs: Int[np.ndarray, "2 given"]
    """The nonzeros that the single pivots leave in the supernodes' columns,"""
    places: Int[np.ndarray, "given"]
    """and where each lies in a front's lower triangle."""
    last: int
    """The size of the last front."""


@functools.lru_cache(maxsize=32)
def fronts_for(graph: Graph) -> FrontSchedule:
    ordering = order(graph)
    supernodes, parents = ordering.supernodes, parents_of(ordering.supernodes, graph.size)
    groups = _batched(supernodes, parents)
    sides = [(*np.split(s.pivots, [np.searchsorted(s.pivots, graph.variables)]), s.below) for s in supernodes]
    blocks = [[_padded([sides[i][side] for i in group], graph.size) for side in range(3)] for group in groups]
    tables = [*map(np.hstack, blocks), np.r_[ordering.tail.pivots, graph.inner : graph.size][None]]

    # The fronts lie batch by batch. A key pairs a supernode with a node of its front, and leads to that node's column.
    fronts = np.array([*itertools.chain(*groups), len(supernodes)])
    sizes = np.concatenate([np.full(len(table), table.shape[1]) for table in tables])
    starts, number = np.cumsum([0, *sizes**2]), np.argsort(fronts)
    keys = fronts.repeat(sizes) * (graph.size + 1) + np.concatenate([table.ravel() for table in tables])
    by_key, columns = np.argsort(keys), np.arange(len(keys)) - (np.cumsum(sizes) - sizes).repeat(sizes)

    def located(front: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the node's row begins, and its column. Padding, which holds zeros, goes to the first entry."""
        found = np.searchsorted(keys, front * (graph.size + 1) + node, sorter=by_key).clip(max=len(keys) - 1)
        column, real = columns[by_key[found]], node < graph.size
        return real * (starts[number[front]] + column * sizes[number[front]]), real * column

    batches = []
    for group, (variables, rows, below), nodes in zip(groups, blocks, tables, strict=False):
        signs, pivots = graph.signs(nodes), variables.shape[1] + rows.shape[1]
        signs[:, : variables.shape[1]], signs[:, variables.shape[1] : pivots] = 1, -1
        in_parent, start = np.array(located(parents[group][:, None], below)), int(starts[number[group[0]]])
        batches.append(Batch(nodes.astype(np.int32), variables.shape[1], pivots, start, signs, in_parent))

    owner = owners(supernodes, graph.size)
    pairs = np.c_[ordering.left, np.tile(np.arange(graph.size), (2, 1))]
    pairs = pairs[:, owner[pairs].min(axis=0) < len(supernodes)]
    (first_row, first), (second_row, second) = (located(owner[pairs].min(axis=0), end) for end in pairs)
    places = np.maximum(first_row, second_row) + np.minimum(first, second)
    return FrontSchedule(batches, int(starts[-1]), pairs, places, int(sizes[-1]))


def _batched(supernodes: list[Supernode], parents: np.ndarray) -> list[list[int]]:
    heights, sizes = [0] * (len(supernodes) + 1), [sum(map(len, each)) for each in supernodes]
    for child, parent in enumerate(parents.tolist()):
        heights[parent] = max(heights[parent], heights[child] + 1)
    batches: list[list[int]] = []
    padding = 0
    for front in sorted(range(len(supernodes)), key=lambda front: (heights[front], -sizes[front])):
        largest = batches[-1][0] if batches else front
        padding += max(sizes[largest] ** 2 - 2 * sizes[front] ** 2, 0)
        if not batches or heights[largest] != heights[front] or padding > _MOST_PADDING:
            batches.append([])
            padding = 0
        batches[-1].append(front)
    return batches


def _padded(parts: list[np.ndarray], padding: int) -> np.ndarray:
    lengths = np.array(list(map(len, parts)))
    table = np.full((len(parts), lengths.max()), padding)
    table[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(parts)
    return table


@record
class Fronts:
    """A batch of factored fronts [N B; B' C], where N⁻¹ = X' diag(signs) X."""

    batch: Batch = static()
    root: Float[Array, "K fronts pivots pivots"]
    """X."""
    border: Float[Array, "K fronts pivots below"]
    """X B."""

    def forward(self, nodes: Nodes) -> tuple[Nodes, Float[Array, "K fronts pivots"]]:
        """Takes the pivots' terms from the nodes below them, and returns work for `backward`."""
        pivots, below = np.hsplit(self.batch.nodes, [self.batch.pivots])
        solved = self._signs * jnp.einsum("kfij,fjk->kfi", self.root, take(nodes, pivots))
        return add_at(nodes, below, -jnp.einsum("kfib,kfi->fbk", self.border, solved)), solved

    def backward(self, nodes: Nodes, solved: Float[Array, "K fronts pivots"]) -> Nodes:
        """Adds the pivots' solution, given that of the nodes below them."""
        pivots, below = np.hsplit(self.batch.nodes, [self.batch.pivots])
        solved -= self._signs * jnp.einsum("kfib,fbk->kfi", self.border, take(nodes, below))
        return add_at(nodes, pivots, jnp.einsum("kfij,kfi->fjk", self.root, solved))

    @property
    def _signs(self) -> Float[Array, "1 1 pivots"]:
        return jnp.asarray(self.batch.signs[None, :1, : self.batch.pivots], self.root.dtype)


def factor_fronts(
    graph: Graph, given: Float[Array, "given K"], pivot_shift: Array
) -> tuple[list[Fronts], Float[Array, "K last last"]]:
    """From the values of the schedule's `pairs`. Also returns what the supernodes add to the tail and the border."""
    schedule, count, dtype = fronts_for(graph), given.shape[1], given.dtype
    entries = add_at(jnp.zeros((schedule.entries, count), dtype), schedule.places, given)

    def symmetric(start: int, fronts: int, size: int) -> Float[Array, "K*fronts size size"]:
        lower = entries[start : start + fronts * size**2].T.reshape(count * fronts, size, size)
        return jnp.tril(lower) + jnp.tril(lower, -1).mT

    factors = []
    for batch in schedule.batches:
        (fronts, size), pivots = batch.nodes.shape, batch.pivots
        front, signs = symmetric(batch.start, fronts, size), jnp.tile(batch.signs.astype(dtype), (count, 1))
        padding = jnp.tile(batch.nodes == graph.size, (count, 1))
        own = front[:, :pivots, :pivots] + as_diagonal(jnp.where(padding, signs, 0)[:, :pivots])
        root = signed_root(own, batch.variables, pivot_shift)
        border = root @ front[:, :pivots, pivots:]
        left = front[:, pivots:, pivots:] - border.mT @ (signs[:, :pivots, None] * border)
        left += as_diagonal(pivot_shift * signs[:, pivots:] * jnp.square(border).sum(axis=1))
        factors.append(Fronts(batch, *(part.reshape(count, fronts, *part.shape[1:]) for part in (root, border))))
        rows, columns = jnp.asarray(batch.in_parent)
        entries = add_at(entries, (rows[:, :, None] + columns[:, None]).ravel(), left.reshape(count, -1).T)
    return factors, symmetric(schedule.entries - schedule.last**2, 1, schedule.last)


def signed_root(matrix: Float[Array, "K n n"], positive: int, pivot_shift: Array) -> Float[Array, "K n n"]:
    """X such that X' diag(signs) X inverts [H J'; J −W], where H has size `positive`."""
    first = inverse_factor(with_raised_pivots(matrix[:, :positive, :positive], pivot_shift), lower=True)
    jacobian = matrix[:, positive:, :positive] @ first.mT
    rows = with_raised_pivots(jacobian @ jacobian.mT, pivot_shift) - matrix[:, positive:, positive:]
    second = inverse_factor(with_raised_pivots(rows, pivot_shift), lower=True)
    return jnp.block([[first, jnp.zeros_like(jacobian.mT)], [-(second @ jacobian) @ first, second]])
