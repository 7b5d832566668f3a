"""Spreading scenarios, or subtrees, over the devices of a mesh."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._jax.devices import Devices
from .._kkt.layout import FlatLayout
from .._kkt.parents import ROOT
from .._kkt.stage import AbstractStage
from .seating import Seating, seat

T = TypeVar("T")


class Shares(NamedTuple):
    """What goes to the devices, or comes back from them."""

    common: Any
    """The same on all."""
    by_stage: list[Any]
    """For each stage. Arrays that lead with the scenario axis are split."""
    own: Any = None
    """Each device's own, which comes back in a form that is good only for passing in again."""


def on_mesh(
    work: Callable[[FlatLayout, Shares], Shares], mesh: Mesh | None, stages: tuple[AbstractStage, ...], given: Shares
) -> Shares:
    """Runs the work on each device's share of the root's children, with all that lies below them."""
    if mesh is None or len(stages) == 1 or stages[1].count == 1:
        return work(FlatLayout(stages, Devices()), given)
    axes, seatings = tuple(mesh.axis_names), seat(stages[1:], mesh.size)
    whole, each = PartitionSpec(), PartitionSpec(axes)

    def seated(seating: Seating, stage: AbstractStage, values: Any) -> tuple[_Part, _Part]:
        """With the way to split each of its leaves."""
        stage, values = jax.tree.map(seating.seated, (dataclasses.replace(stage, parents=ROOT), values))
        part = _Part(dataclasses.replace(stage, parents=seating.parents), values, seating.taken)
        return part, jax.tree.map(lambda leaf: each if leaf.shape[:1] == (seating.size,) else whole, part)

    def local(common: Any, first: _Part, later: Sequence[_Part], own: Any) -> Any:
        parts = first, *later
        shares = Shares(common, [part.values for part in parts], jax.tree.map(lambda leaf: leaf[0], own))
        results = work(FlatLayout(tuple(part.without_padding() for part in parts), Devices(axes)), shares)
        of_first, *of_later = results.by_stage
        return results.common, of_first, of_later, jax.tree.map(lambda leaf: leaf[None], results.own)

    later, split = zip(*map(seated, seatings, stages[1:], given.by_stage[1:]), strict=True)
    run = jax.shard_map(
        local,
        mesh=_automatic(mesh),
        in_specs=(whole, whole, split, each),
        out_specs=(whole, whole, each, each),
        check_vma=False,
    )
    common, of_first, of_later, own = run(given.common, _Part(stages[0], given.by_stage[0]), later, given.own)
    of_later = [jax.tree.map(seating.unseated, part) for seating, part in zip(seatings, of_later, strict=True)]
    return Shares(common, [of_first, *of_later], own)


class _Part(NamedTuple):
    stage: AbstractStage
    values: Any
    taken: Any = None
    """`Seating.taken`."""

    def without_padding(self) -> AbstractStage:
        return self.stage if self.taken is None else _switched_off_unless(self.taken[:, None], self.stage)


def _automatic(mesh: Mesh) -> Mesh:
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _typed_shardings(tree: Any) -> list[NamedSharding]:
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return [sharding for sharding in shardings if AxisType.Explicit in sharding.mesh.axis_types]


def mesh_of(problem: Any) -> Any:
    """The mesh over which the types of the data say that it is split, if they do. The batch of a `vmap` is not."""
    for leaf in jax.tree.leaves(problem):
        if any(axis is not None for sharding in _typed_shardings(leaf) for axis in sharding.spec):
            return jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh
    return None


def call_on(mesh: Mesh | None, function: Callable[..., T], *arguments: Any) -> T:
    """Calls a solve with shardings taken out of the arrays' types, which moves no data."""

    def by_scenario(leaf: jax.ShapeDtypeStruct) -> PartitionSpec:
        splits = mesh is not None and leaf.ndim > 1 and leaf.shape[0] % mesh.size == 0
        return PartitionSpec(mesh.axis_names) if mesh is not None and splits else PartitionSpec()

    def call(*arguments: Any) -> T:
        assert mesh is not None
        automatic = _automatic(mesh)

        def untyped(leaf: Any) -> Any:
            typed = _typed_shardings(leaf)
            return jax.device_put(leaf, NamedSharding(automatic, typed[0].spec)) if typed else leaf

        with jax.sharding.use_abstract_mesh(automatic.abstract_mesh):
            return function(*jax.tree.map(untyped, arguments))

    context: Any
    context, typed = jax.sharding.get_abstract_mesh(), _typed_shardings(arguments)
    if AxisType.Explicit not in context.axis_types:
        if isinstance(mesh, Mesh):
            return call(*arguments)
        if not typed:
            return function(*arguments)
        context = typed[0].mesh
    # The caller computes with arrays whose types have a sharding, so the results must have one too.
    with jax.sharding.use_abstract_mesh(context):
        shapes = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), *arguments)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(by_scenario, shapes))(*arguments)


def _switched_off_unless(real: Array, stage: AbstractStage) -> AbstractStage:
    """A scenario that only pads has no cost and no rows, so it has no effect on x."""

    def unless_real(rhs: Any, far: float) -> Any:
        return None if rhs is None else jnp.where(real, rhs, far)

    b, lower, upper = (
        unless_real(stage.b, jnp.inf),
        unless_real(stage.lower, -jnp.inf),
        unless_real(stage.upper, jnp.inf),
    )
    E = None if stage.E is None else jnp.where(real[..., None], stage.E, 0)
    return dataclasses.replace(stage, probability=unless_real(stage.probability, 0), b=b, lower=lower, upper=upper, E=E)
