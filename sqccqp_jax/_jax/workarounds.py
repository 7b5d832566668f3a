"""Ways round faults and costs of XLA, kept apart from the mathematics. Each returns what the plain form would.

Each names the versions of jaxlib on which it was found to be needed, and its upstream report if there is one.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Bool, Float

from . import targets
from .records import record, select

T = TypeVar("T")
Flag = Bool[Array, ""]


def largest(values: Array, axis: int | None = None) -> Array:
    """The maximum of the values and 0, in which a NaN counts as infinite.

    On a CPU, jaxlib 0.10.2 drops NaNs from a maximum, even a single one: https://github.com/openxla/xla/issues/21461.
    """

    def without_nan(values: Array) -> Array:
        return jnp.where(values != values, jnp.inf, values)

    return (
        without_nan(values.max(axis, initial=0))
        if targets.current().planned
        else without_nan(values).max(axis, initial=0)
    )


def not_constant(matrices: Float[Array, "#K *shape"]) -> Float[Array, "#K *shape"]:
    """Shared matrices, in a form that XLA cannot reduce to one repeated number.

    jaxlib 0.10.2 reads past such a number when it fuses a product by it with a sum. Adding ±0 in a pattern hides it.
    That version also miscompiles a vmapped product followed by a sum: https://github.com/jax-ml/jax/issues/39103.
    The solver's own products avoid that, as `many_scenarios` in `tests/as_shipped.py` checks.
    """
    if len(matrices) > 1 or targets.current().planned:
        return matrices
    first = jax.lax.broadcasted_iota(jnp.int32, matrices.shape, matrices.ndim - 1) == 0
    return matrices + jnp.where(first, -0.0, 0.0).astype(matrices.dtype)


def sum_after_product(matrix: Float[Array, "m n"], axis: int) -> Array:
    """A sum along an axis, which is kept.

    jaxlib 0.10 would merge a plain sum with the product before it, and transpose or write out matrices to do so.
    """
    ones = jnp.ones(matrix.shape[axis], matrix.dtype)
    return jnp.expand_dims(ones @ matrix if axis == 0 else matrix @ ones, axis)


def in_small_batches(function: Callable[[Array], Array], matrices: Float[Array, "K n n"]) -> Array:
    """A function that calls LAPACK, on a CPU for a few matrices at a time. An outer `vmap` counts towards their number.

    jaxlib 0.10 splits a batch of more than 50,000 operations over XLA's thread pool, and blocks a thread of that pool
    while it waits. As many independent calls as there are cores then deadlock.
    """

    @jax.custom_batching.custom_vmap
    def on_cpu(matrices: Array) -> Array:
        count, size, _ = matrices.shape
        batches = -(-count // max(50_000 // max(size, 1) ** 3, 1))
        if batches <= 1:
            return function(matrices)
        padded = jnp.pad(matrices, ((0, -count % batches), (0, 0), (0, 0)), "edge")
        return jax.lax.collapse(jax.lax.map(function, padded.reshape(batches, -1, size, size)), 0, 2)[:count]

    @on_cpu.def_vmap
    def _(size: int, batched: list[bool], matrices: Array) -> tuple[Array, bool]:
        result = on_cpu(jax.lax.collapse(matrices, 0, 2))
        return result.reshape(*matrices.shape[:2], *result.shape[1:]), True

    return targets.on("cpu", lambda: on_cpu(matrices), lambda: function(matrices))


def materialised(tree: T) -> T:
    """Arrays that are computed once. jaxlib 0.10 would compile what makes them into each of their users."""
    return jax.lax.optimization_barrier(tree)


def concatenate(parts: Sequence[Array], as_rows: bool) -> Array:
    """The entries of all parts, as one vector.

    jaxlib 0.10 fuses a join of vectors into a loop that it cannot vectorise, but copies rows into place. So parts that
    were just transposed are joined `as_rows`.
    """
    return jnp.concatenate([part.reshape((1, -1) if as_rows else -1) for part in parts], axis=-1).ravel()


def padding_to_vectorise(length: int) -> int:
    """The entries to add to a vector, since jaxlib 0.10 vectorises best over a round length."""
    return -length % 16


@record
class Appended:
    """An array in a loop's state that is only appended to, and whose length the state counts.

    Under `vmap` a loop's body also runs for members that have ended, and their state is then put back. That would copy
    all of this array in each turn, so what they append is left where it is, past their count.
    """

    array: Array


def while_loop(going: Callable[[T], Flag], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` for a large body, which would otherwise be slow to compile.

    If a condition reads one number, jaxlib 0.10 takes that for a count of trips, and copies the body to study it in
    each of many passes. So this one also reads a true count, which never ends the loop.
    """
    if targets.current().planned:
        return jax.lax.while_loop(going, body, start)
    packed, unpack = _packed((start, going(start), jnp.asarray(0)))

    def packed_going(packed: Any) -> Flag:
        _, goes, count = unpack(packed)
        return _for_some(goes & (count >= 0))

    def packed_body(packed: Any) -> Any:
        state, goes, count = unpack(packed)
        state = _unless_ended(_given_some(goes), body(state), state)
        return _packed((state, going(state), count + 1))[0]

    return unpack(jax.lax.while_loop(packed_going, packed_body, _batched_together(packed)))[0]


def _unless_ended(goes: Flag, new: T, old: T) -> T:
    def is_appended(part: Any) -> bool:
        return isinstance(part, Appended)

    return jax.tree.map(lambda a, b: a if is_appended(a) else jnp.where(goes, a, b), new, old, is_leaf=is_appended)


def _packed(tree: T) -> tuple[Any, Callable[[Any], T]]:
    """With its scalars in a vector of floats and one of integers, and the way back.

    On a GPU, jaxlib 0.10 launches a copy for each scalar that a loop carries. A CPU gains nothing.
    """
    leaves, structure = jax.tree.flatten(tree)
    types = list(map(jnp.result_type, leaves))
    groups: dict[Any, list[int]] = {}
    for place, (leaf, dtype) in enumerate(zip(leaves, types, strict=True)):
        if not jnp.ndim(leaf) and not targets.on_cpu():
            groups.setdefault(dtype if jnp.issubdtype(dtype, jnp.floating) else np.dtype("int32"), []).append(place)

    def unpack(packed: Any) -> T:
        arrays, vectors = list(packed[0]), packed[1]
        for places, vector in zip(groups.values(), vectors, strict=True):
            for place, scalar in zip(places, jnp.unstack(vector), strict=True):
                arrays[place] = scalar.astype(types[place])
        return jax.tree.unflatten(structure, arrays)

    taken = {place for places in groups.values() for place in places}
    vectors = [jnp.stack([jnp.asarray(leaves[place], dtype) for place in places]) for dtype, places in groups.items()]
    return ([None if place in taken else leaf for place, leaf in enumerate(leaves)], vectors), unpack


@jax.custom_batching.custom_vmap
def _batched_together(state: T) -> T:
    """A loop's first state. In every version, `vmap` traces the body again each time it finds more of it batched."""
    return state


@_batched_together.def_vmap
def _(size: int, batched: list[Any], state: Any) -> tuple[Any, Any]:
    def member_by_member(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

    return _batched_together(jax.tree.map(member_by_member, state, batched[0])), jax.tree.map(lambda _: True, state)


def unhoisted(data: T, state: object) -> T:
    """Data that a loop's body reads, made to seem as if it changed with the loop's state.

    jaxlib 0.10 would move cheap expressions of the data out of the loop, and hold each as a vector of its own.
    """
    return data if targets.current().planned else jax.lax.optimization_barrier((data, state))[0]


def cond(condition: ArrayLike, costly: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Runs `costly` only if the condition holds, or in a batch if it holds for some member.

    In every version, `lax.cond` with a batched condition runs both sides, and gives each member a copy of their data.
    An accelerator waits for the host at a branch, which costs more than a side without products or loops.
    """
    condition = jnp.asarray(condition)
    if targets.current().planned:
        return jax.lax.cond(condition, costly, otherwise)
    if not targets.on_cpu():
        jaxpr, shapes = jax.make_jaxpr(costly, return_shape=True)()

        def costly() -> T:
            return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)())

        if not jaxpr.effects and not _has_products_or_loops(jaxpr):
            return select(condition, costly(), otherwise())
    return jax.lax.cond(_for_some(condition), lambda: select(_given_some(condition), costly(), otherwise()), otherwise)


def _has_products_or_loops(jaxpr: Any) -> bool:
    inner = (value for eqn in jaxpr.eqns for value in eqn.params.values() if hasattr(value, "eqns"))
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    return bool(names & {"dot_general", "scatter-add", "while", "scan", "cond"}) or any(
        map(_has_products_or_loops, inner)
    )


@jax.custom_batching.custom_vmap
def _for_some(condition: Flag) -> Flag:
    return condition


@_for_some.def_vmap
def _(size: int, batched: list[bool], conditions: Array) -> tuple[Flag, bool]:
    return _for_some(conditions.any()), False


@jax.custom_batching.custom_vmap
def _given_some(condition: Flag) -> Flag:
    """The condition, where `_for_some` holds. Outside a batch that is a constant, so XLA drops the selection."""
    return jnp.ones_like(condition)


@_given_some.def_vmap
def _(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return conditions, batched[0]


def batched_like(tree: T, flag: Flag) -> T:
    """The tree, batched wherever the flag is, as JAX 0.10 needs of a `custom_jvp` whose tangent reads the flag."""
    return tree if targets.current().planned else select(flag, tree, tree)
