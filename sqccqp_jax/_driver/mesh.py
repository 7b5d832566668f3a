"""Spreading scenarios over the devices of a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._jax.devices import Devices
from .._kkt.layout import FlatLayout
from .._kkt.stage import AbstractStage

T = TypeVar("T")
Work = Callable[[FlatLayout, Any, list[Any]], tuple[Any, list[Any]]]
"""Takes a layout, common data and data for each stage, and returns common results and results for each stage."""


def on_mesh(
    work: Work, mesh: Mesh | None, stages: tuple[AbstractStage, ...], common: Any, by_stage: list[Any]
) -> tuple[Any, list[Any]]:
    """Runs the work on each device's share of the scenarios. Arrays that lead with the scenario axis are split."""
    if mesh is None or len(stages) == 1 or stages[1].count == 1:
        return work(FlatLayout(stages, Devices()), common, by_stage)
    count, axes = stages[1].count, tuple(mesh.axis_names)
    # At least two for each device, as a leading axis of length 1 would mark data as shared.
    padded = max(-(-count // mesh.size), 2) * mesh.size

    def pad(leaf: Array) -> Array:
        widths = [(0, padded - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, "edge") if leaf.shape[:1] == (count,) and padded > count else leaf

    second = jax.tree.map(pad, (stages[1], by_stage[1]))
    split = jax.tree.map(
        lambda leaf: PartitionSpec(axes if leaf.shape[:1] == (padded,) else None) if leaf.ndim else PartitionSpec(),
        second,
    )

    def local(common: Any, first: tuple[AbstractStage, Any], second: tuple[AbstractStage, Any]) -> tuple[Any, Any, Any]:
        devices, stage = Devices(axes), second[0]
        if padded > count:
            real = (devices.index() * stage.count + jnp.arange(stage.count) < count)[:, None]
            stage = _switched_off_unless(real, stage)
        results, (of_first, of_second) = work(FlatLayout((first[0], stage), devices), common, [first[1], second[1]])
        return results, of_first, of_second

    whole = PartitionSpec()
    run = jax.shard_map(
        local,
        mesh=_automatic(mesh),
        in_specs=(whole, whole, split),
        out_specs=(whole, whole, PartitionSpec(axes)),
        check_vma=False,
    )
    results, of_first, of_second = run(common, (stages[0], by_stage[0]), second)
    return results, [of_first, jax.tree.map(lambda leaf: leaf[:count], of_second)]


def _automatic(mesh: Mesh) -> Mesh:
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def call_on(mesh: Mesh | None, function: Callable[..., T], *arguments: Any) -> T:
    """Calls a jitted solve with shardings taken out of the arrays' types, which moves no data."""
    if mesh is None:
        return function(*arguments)
    automatic = _automatic(mesh)

    def untyped(leaf: Any) -> Any:
        sharding = jax.typeof(leaf).sharding
        explicit = AxisType.Explicit in sharding.mesh.axis_types
        return jax.device_put(leaf, NamedSharding(automatic, sharding.spec)) if explicit else leaf

    def by_scenario(leaf: jax.ShapeDtypeStruct) -> PartitionSpec:
        return PartitionSpec(mesh.axis_names) if leaf.ndim > 1 and leaf.shape[0] % mesh.size == 0 else PartitionSpec()

    def call(*arguments: Any) -> T:
        with jax.sharding.use_abstract_mesh(automatic.abstract_mesh):
            return function(*jax.tree.map(untyped, arguments))

    if AxisType.Explicit not in jax.sharding.get_abstract_mesh().axis_types:
        return call(*arguments)
    # Under `jax.set_mesh`, the caller can compute only with arrays whose types have a sharding.
    shardings = jax.tree.map(by_scenario, jax.eval_shape(call, *arguments))
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*arguments)


def _switched_off_unless(real: Array, stage: AbstractStage) -> AbstractStage:
    """A scenario that only pads has no cost and no rows, so it has no effect on x."""

    def unless_real(rhs: Any, far: float) -> Any:
        return None if rhs is None else jnp.where(real, rhs, far)

    b, lower, upper = (
        unless_real(stage.b, jnp.inf),
        unless_real(stage.lower, -jnp.inf),
        unless_real(stage.upper, jnp.inf),
    )
    return dataclasses.replace(stage, probability=unless_real(stage.probability, 0), b=b, lower=lower, upper=upper)
