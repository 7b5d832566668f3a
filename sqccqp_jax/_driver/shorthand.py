"""Spelling out what users may abbreviate: parts that are zero, scalars for vectors, and lists of blocks."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._fields import arrays_of, axes_of
from .._problem import Cones, Cost, Quadratic, StackedCones
from .._sparse import Sparse, as_sparse

Blocks = dict[str, dict[str, Any]]
"""For each kind, such as `ineq`, its blocks by their names in a message."""


def size_of(blocks: Blocks, bounds: Sequence[Any], axis: str = "n") -> int | None:
    """The length of the axis n or x, by the first array that shows it."""
    arrays = [*(value for name, value in _named(blocks) if axes_of(name).endswith(axis)), *bounds]
    return next((np.shape(value)[-1] for value in arrays if np.ndim(value)), None)


def spelled_out(blocks: Blocks, sizes: dict[str, int], dtype: Any) -> dict[str, Any]:
    """One complete block of each kind. `sizes` has the lengths of the axes n and x."""
    sparse = any(isinstance(value, Sparse) for _, value in _named(blocks))

    def zeros(shape: tuple[int, ...]) -> Any:
        empty = Sparse(np.zeros(0, dtype), [np.zeros(0, int)] * len(shape), shape)
        return empty if sparse else np.zeros(shape, dtype)

    def filled(value: Any, length: int) -> Any:
        if value is None or np.ndim(value):
            return value
        return jnp.full(length, value) if isinstance(value, jax.Array) else np.full(length, value, dtype)

    def complete(name: str, block: Any, linked: bool) -> Any:
        if isinstance(block, Cost):
            q, P_diag = (filled(value, sizes["n"]) for value in (0 if block.q is None else block.q, block.P_diag))
            return dataclasses.replace(block, q=q, P_diag=P_diag)
        m = _row_count(name, block)
        A = zeros((m, sizes["n"])) if block.A is None else block.A
        T = zeros((m, sizes["x"])) if block.T is None and linked else block.T
        return dataclasses.replace(block, A=A, b=filled(block.b, m), T=T)

    def joined(kind: str, named: dict[str, Any]) -> Any:
        linked = "x" in sizes and any(getattr(block, "T", None) is not None for block in named.values())
        parts = {name: complete(name, block, linked) for name, block in named.items()}
        return _stacked(kind, parts) if len(parts) > 1 else next(iter(parts.values()), None)

    return {kind: joined(kind, named) for kind, named in blocks.items()}


def _named(blocks: Blocks) -> Iterator[tuple[str, Any]]:
    for kind, named in blocks.items():
        for block in named.values():
            yield from ((f"{kind}.{field}", value) for field, value in arrays_of(block).items())


def _row_count(name: str, block: Any) -> int:
    candidates: Any = [(block.A, 2), (block.P if isinstance(block, Quadratic) else None, 3), (block.T, 2)]
    if all(matrix is None for matrix, _ in candidates):
        raise ValueError(f"{name}.A is required, but is None")
    return next((np.shape(matrix)[-rank] for matrix, rank in candidates if np.ndim(matrix) >= rank), 1)


def _stacked(kind: str, blocks: dict[str, Any]) -> Any:
    """One block with the rows of all."""
    first, *_ = blocks.values()
    stacked = {}
    for field in dict.fromkeys(field for block in blocks.values() for field in arrays_of(block)):
        rank, parts = len(axes_of(f"{kind}.{field}")), [getattr(block, field) for block in blocks.values()]
        fullest = max(map(np.shape, parts), key=len)
        for (name, block), part in zip(blocks.items(), parts, strict=True):
            if part is None:
                raise ValueError(f"{kind}.T was given, but only the second stage has T, as do those after it")
            shared = (_row_count(name, block), *fullest[len(fullest) - rank + 1 :])
            if len(shared) != rank or part.shape not in (shared, fullest[:-rank] + shared):
                expected = f"{shared}, after any scenario axis, which has one length in every block"
                raise ValueError(f"{name}.{field} has shape {part.shape}, but should have shape {expected}")
        stacked[field] = _rows_together(parts, rank)
    return _sorted_cones(blocks, stacked) if isinstance(first, Cones) else type(first)(**stacked)


def _sorted_cones(blocks: dict[str, Cones], stacked: dict[str, Any]) -> Cones:
    """One block of cones, given the arrays of several one above the other."""
    kinds: list[np.ndarray] = []
    orders = []
    for name, block in blocks.items():
        check_cones(name, block)
        kind = np.repeat([0, 1, 2], [sum(block.sizes), 3 * block.exponential, 3 * len(block.powers)])
        orders.append(sum(len(earlier) for earlier in kinds) + np.array(getattr(block, "order", range(len(kind))), int))
        kinds.append(kind)
    cones = {
        name: functools.reduce(operator.add, (getattr(block, name) for block in blocks.values()))
        for name in ("sizes", "exponential", "powers")
    }
    source = np.argsort(np.concatenate(kinds), kind="stable")
    place = np.argsort(source)
    order = place[np.concatenate(orders)]
    if (order == np.arange(len(order))).all() and (place == order).all():
        return Cones(**stacked, **cones)

    def moved(field: str, value: Any) -> Any:
        if isinstance(value, Sparse):
            return Sparse(value.values, (place[value.indices[0]], value.indices[1]), value.shape[-2:])
        return value[..., source] if field == "b" else value[..., source, :]

    return StackedCones(
        **{field: moved(field, value) for field, value in stacked.items()}, **cones, order=tuple(order.tolist())
    )


def check_cones(name: str, cones: Any) -> None:
    sizes, exponential, powers, rows = cones.sizes, cones.exponential, cones.powers, _row_count(name, cones)
    if not isinstance(sizes, tuple) or not all(isinstance(size, int) for size in sizes):
        raise ValueError(f"{name}.sizes must be a tuple of integers, got {sizes!r}")
    if min(sizes, default=1) < 1:
        raise ValueError(f"{name}.sizes holds {min(sizes)}, but a cone has at least 1 row")
    if not isinstance(exponential, int) or exponential < 0:
        raise ValueError(f"{name}.exponential must be a count of cones, got {exponential!r}")
    if not isinstance(powers, tuple) or not all(isinstance(power, int | float) for power in powers):
        raise ValueError(f"{name}.powers must be a tuple of fixed numbers, which cannot be traced, got {powers!r}")
    for index, power in enumerate(powers):
        if not 0 < power < 1:
            raise ValueError(f"{name}.powers[{index}] is {power}, but must lie strictly between 0 and 1")
    if sum(sizes) + 3 * (exponential + len(powers)) != rows:
        triples = {"exponential": exponential, "powers": len(powers)}
        others = "".join(f", {name}.{field} takes {3 * count} rows" for field, count in triples.items() if count)
        raise ValueError(f"{name}.sizes adds up to {sum(sizes)}{others}, but {name}.A has {rows} rows")


def _rows_together(parts: Sequence[Any], rank: int) -> Any:
    """Concatenates along the first of the last `rank` axes. What is on the host stays there."""
    library: Any = np if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(parts)) else jnp
    lead = max((part.shape[:-rank] for part in parts), key=len)
    if not any(isinstance(part, Sparse) for part in parts):
        return library.concatenate([library.broadcast_to(part, lead + part.shape[-rank:]) for part in parts], -rank)
    parts = [part if isinstance(part, Sparse) else as_sparse(part, rank) for part in parts]
    tops = np.cumsum([0, *(part.shape[-rank] for part in parts)])
    indices = np.hstack([(part.indices[0] + top, *part.indices[1:]) for part, top in zip(parts, tops, strict=False)])
    values = _rows_together([part.values for part in parts], 1)
    return Sparse(values, tuple(indices), (tops[-1], *parts[0].shape[1 - rank :]))
