"""Regions: functions that JAX's transforms do not look into, and that are traced for the platform that they run on.

On a CPU with the library, a region is lowered to a plan and runs in one foreign call. Elsewhere XLA compiles it.
Its `vmap` is the same region with one more batch axis, and its derivatives are further regions.
"""

import contextlib
import dataclasses
import functools
import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, mlir, partial_eval
from jaxtyping import Array

from .._jax import targets
from .._jax.targets import Target
from .batches import batched_type, equations, in_chunks, put_off_vmap
from .partitions import partitioned
from .plan.builder import Builder
from .plan.call import available, make_plan, run_plan
from .plan.control import Vmap
from .plan.nodes import Unsupported
from .plan.rules import evaluate, rule
from .plan.views import View

T = TypeVar("T")
Marks = tuple[bool, ...]

_PLANNED = Target("cpu", planned=True)
_MOST_REMEMBERED = 16
"""Jaxprs, of which a solve's takes megabytes. One that is forgotten before it is lowered is traced again."""


def in_region(function: Callable[..., T], *arguments: Any, like: Any = None, plannable: bool = True) -> T:
    """`function(*arguments)`, for a function of pytrees that closes over no traced value.

    Args:
        function: Equal functions share their traces.
        *arguments: Pytrees of arrays.
        like: A result of the same types. With it, the function is traced only if it is lowered.
        plannable: False if it is sure to need XLA, or to run faster there.
    """
    leaves, tree = jax.tree.flatten(arguments)
    region = _Region.of(_Flat(function, tree), leaves, plannable)
    if like is None:
        jaxpr, like = _traced(region, region.target(targets.current()))
        region = dataclasses.replace(region, effects=frozenset(jaxpr.effects))
    return jax.tree.unflatten(jax.tree.structure(like), _bind(region.giving(jax.tree.leaves(like)), leaves))


def tangents_in_region(
    function: Callable[..., T], arguments: Sequence[Any], changes: Sequence[Array | None], like: T, plannable: bool
) -> T:
    """The derivative alone of `in_region`. There is a change for each leaf of the arguments, or None."""
    leaves, tree = jax.tree.flatten(tuple(arguments))
    region = _Region.of(_Flat(function, tree), leaves, plannable).giving(jax.tree.leaves(like))
    return jax.tree.unflatten(jax.tree.structure(like), _tangents(region, (), leaves, changes))


@dataclasses.dataclass(frozen=True)
class _Flat:
    function: Callable[..., Any]
    tree: Any

    def __call__(self, *leaves: Array) -> Any:
        return self.function(*jax.tree.unflatten(self.tree, leaves))


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """The derivative of some results in some arguments, or its transpose. It takes the point, and then the vector."""

    function: Callable[..., Any]
    moving: Marks
    used: Marks
    transposed: bool = False

    def __call__(self, *given: Array) -> list[Array]:
        point, vector = given[: len(self.moving)], list(given[len(self.moving) :])

        def restricted(*moved: Array) -> list[Array]:
            return _those(jax.tree.leaves(self.function(*_merged(self.moving, moved, point))), self.used)

        def forward(*changes: Array) -> list[Array]:
            return jax.jvp(restricted, _those(point, self.moving), list(changes))[1]

        if self.transposed:
            return list(jax.linear_transpose(forward, *_those(point, self.moving))(vector))
        return forward(*vector)

    def transpose(self, inputs: Marks, outputs: Marks) -> "_Linearised":
        """Of the map from these of its inputs to these of its outputs."""
        of_moving, of_used = (outputs, inputs) if self.transposed else (inputs, outputs)
        moving, used = _merged(self.moving, of_moving, self.moving), _merged(self.used, of_used, self.used)
        return _Linearised(self.function, tuple(moving), tuple(used), not self.transposed)


def _those(items: Sequence[T], marks: Sequence[bool]) -> list[T]:
    return list(itertools.compress(items, marks))


def _merged(marks: Sequence[bool], marked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The others, with the marked ones replaced."""
    following = iter(marked)
    return [next(following) if mark else other for mark, other in zip(marks, others, strict=True)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Settings:
    """Those that a trace depends on. There is a new one whenever a jit would trace anew, as after `clear_caches`."""

    x64: bool
    precision: Any


@jax.jit
def _settings() -> _Settings:
    return _Settings(jax.config.read("jax_enable_x64"), jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True, repr=False)
class _Region:
    """Its types are those of one member of a batch."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    plannable: bool
    settings: _Settings
    kept: Marks | None = None
    """Which of the function's results it gives, if not all."""
    results: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    effects: frozenset[Any] = dataclasses.field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Sequence[Array], plannable: bool) -> "_Region":
        return cls(function, _types(arguments), plannable, _settings.eval_shape())

    def giving(self, results: Sequence[Any]) -> "_Region":
        return dataclasses.replace(self, results=_types(results))

    def among_all(self, marks: Marks) -> Marks:
        """Marks on its results, as marks on the function's."""
        return marks if self.kept is None else tuple(_merged(self.kept, marks, self.kept))

    def jaxpr(self, target: Target) -> ClosedJaxpr:
        closed = _traced(dataclasses.replace(self, kept=None), target)[0]
        if self.kept is None:
            return closed
        outputs = _those(closed.jaxpr.outvars, self.kept)
        return ClosedJaxpr(
            closed.jaxpr.replace(outvars=outputs, debug_info=closed.jaxpr.debug_info.with_unknown_names()),
            closed.consts,
        )

    def target(self, platform: Target) -> Target:
        plain = platform._replace(planned=False)
        return _PLANNED if self.plannable and plain == Target("cpu") and available() else plain

    def planned(self) -> ClosedJaxpr:
        if not self.plannable:
            raise Unsupported("a region that is left to XLA")
        return self.jaxpr(_PLANNED)


def _types(arrays: Sequence[Any]) -> tuple[Any, ...]:
    """Without their shardings."""
    typed = (each if isinstance(each, jax.ShapeDtypeStruct) else jax.typeof(each) for each in arrays)
    return tuple(jax.core.ShapedArray(each.shape, each.dtype, each.weak_type) for each in typed)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing and planning make a million objects that stay alive, which Python would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.lru_cache(_MOST_REMEMBERED)
@_without_collecting()
def _traced(region: _Region, target: Target) -> tuple[ClosedJaxpr, Any]:
    given = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in region.arguments]
    with jax.enable_x64(region.settings.x64), jax.default_matmul_precision(region.settings.precision):
        # JAX keeps a trace for as long as its function lives, so that is a new one.
        return jax.make_jaxpr(targets.tracing_for(target)(region.function), return_shape=True)(*given)


def _bind(region: _Region, arguments: Sequence[Array], vmaps: tuple[Vmap, ...] = ()) -> list[Array]:
    """Under a user's `shard_map`, everything varies over the axes that any argument does."""
    varying = [jax.typeof(each).manual_axis_type.varying for each in arguments]
    axes = frozenset().union(*varying)
    pairs = zip(arguments, varying, strict=True)
    arguments = [x if own == axes else jax.lax.pcast(x, tuple(axes - own), to="varying") for x, own in pairs]
    return _region.bind(*arguments, region=region, vmaps=vmaps)


_region = Primitive("sqccqp_region")
_region.multiple_results = True
put_off_vmap(_region)


@_region.def_impl
@functools.partial(jax.jit, static_argnames=("region", "vmaps"))
def _run_region(*arguments: Array, region: _Region, vmaps: tuple[Vmap, ...]) -> list[Array]:
    return _region.bind(*arguments, region=region, vmaps=vmaps)


@_region.def_effectful_abstract_eval
def _(*arguments: Any, region: _Region, vmaps: Sequence[Vmap]) -> tuple[list[Any], Any]:
    results = [batched_type(result, vmaps) for result in region.results]
    if arguments and arguments[0].manual_axis_type.varying:
        sharding, varying = jax.NamedSharding(arguments[0].sharding.mesh, jax.P()), arguments[0].manual_axis_type
        results = [result.update(sharding=sharding, manual_axis_type=varying) for result in results]
    return results, region.effects


def _without_unused(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """XLA cannot drop a part of a foreign call."""
    eqn = rest[-1]  # JAX 0.12 puts another argument before it.
    region = eqn.params["region"]
    if not any(used) and not region.effects:
        return [False] * len(eqn.invars), None
    if not all(used):
        region = dataclasses.replace(
            region, kept=region.among_all(tuple(used)), results=tuple(_those(region.results, used))
        )
        eqn = eqn.replace(outvars=_those(eqn.outvars, used), params=eqn.params | {"region": region})
    return [True] * len(eqn.invars), eqn


partial_eval.dce_rules[_region] = _without_unused


# Derivatives.


def _tangents(region: _Region, vmaps: Sequence[Vmap], point: Sequence[Array], changes: Sequence[Any]) -> list[Any]:
    """Those of the results that are floats."""
    moving = tuple(change is not None for change in changes)
    used = tuple(bool(jnp.issubdtype(result.dtype, jnp.floating)) for result in region.results)
    linear = dataclasses.replace(
        region,
        function=_Linearised(region.function, moving, region.among_all(used)),
        kept=None,
        arguments=(*region.arguments, *_those(region.arguments, moving)),
        results=tuple(_those(region.results, used)),
    )
    vmaps = tuple(Vmap(size, (*axes, *_those(axes, moving))) for size, axes in vmaps)
    return _merged(used, _bind(linear, [*point, *_those(changes, moving)], vmaps), [None] * len(used))


def _jvp(point: Sequence[Array], changes: Sequence[Any], region: _Region, vmaps: tuple[Vmap, ...]) -> Any:
    results = _bind(region, point, vmaps)
    tangents = _tangents(region, vmaps, point, [None if isinstance(each, ad.Zero) else each for each in changes])
    pairs = zip(results, tangents, strict=True)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) if tangent is None else tangent for x, tangent in pairs]


def _transpose(weights: Sequence[Any], *given: Any, region: _Region, vmaps: tuple[Vmap, ...]) -> list[Any]:
    assert isinstance(region.function, _Linearised)
    count = len(region.function.moving)
    sought, weighted = tuple(map(ad.is_undefined_primal, given)), tuple(not isinstance(w, ad.Zero) for w in weights)
    if not any(weighted):
        return [None] * len(given)
    transposed = dataclasses.replace(
        region,
        function=region.function.transpose(sought[count:], region.among_all(weighted)),
        kept=None,
        arguments=(*region.arguments[:count], *_those(region.results, weighted)),
        results=tuple(_those(region.arguments, sought)),
    )
    leading = tuple(Vmap(size, (*axes[:count], *[0] * sum(weighted))) for size, axes in vmaps)
    results = _bind(transposed, [*given[:count], *_those(weights, weighted)], leading)
    axes = ([vmap.axes[index] for vmap in vmaps] for index in _those(range(len(given)), sought))
    return _merged(sought, list(map(_as_given, results, axes)), [None] * len(given))


def _as_given(cotangents: Array, axes: Sequence[int | None]) -> Array:
    """The members' cotangents lead. They are summed where they share the argument, and otherwise go to its axis."""
    for depth, axis in reversed(list(enumerate(axes))):
        cotangents = cotangents.sum(depth) if axis is None else jnp.moveaxis(cotangents, depth, depth + axis)
    return cotangents


ad.primitive_jvps[_region] = _jvp
ad.primitive_transposes[_region] = _transpose


# Lowering.


def _planned(b: Builder, given: Sequence[View], region: _Region, vmaps: Sequence[Vmap]) -> list[View]:
    jaxpr = region.planned()
    return in_chunks(b, functools.partial(evaluate, b, jaxpr), given, vmaps, equations(jaxpr.jaxpr))


rule(_region.name)(lambda b, eqn, *given: _planned(b, given, **eqn.params))


@_without_collecting()
def _lowered(target: Target, *arguments: Array, region: _Region, vmaps: Sequence[Vmap]) -> Sequence[Array]:
    results = [batched_type(result, vmaps) for result in region.results]
    if target.planned and all(vmap.size for vmap in vmaps):
        with contextlib.suppress(Unsupported):
            plan = make_plan(functools.partial(_planned, region=region, vmaps=vmaps), arguments)
            return run_plan(plan, arguments, results, {}, reports=bool(region.effects))
    function = jaxpr_as_fun(region.jaxpr(target._replace(planned=False)))
    for vmap in reversed(vmaps):
        function = jax.vmap(function, vmap.axes)
    return function(*arguments)


def _lower(platform: str, context: Any, *arguments: Any, region: _Region, vmaps: Sequence[Vmap]) -> Any:
    target = region.target(targets.chosen() or Target(platform, context.module_context.lowering_parameters.for_export))
    plain = context.replace(avals_in=[batched_type(typed, ()) for typed in context.avals_in])
    function: Callable[..., Any] = functools.partial(_lowered, target, region=region, vmaps=vmaps)
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if target.planned and vmaps and devices > 1 and not region.effects:
        function = functools.partial(partitioned, function, devices, vmaps)
    results = mlir.lower_fun(function)(plain, *arguments)
    if plain.tokens_out is not None:
        context.set_tokens_out(plain.tokens_out)
    return results


mlir.register_lowering(_region, functools.partial(_lower, "gpu"))
mlir.register_lowering(_region, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_region, functools.partial(_lower, "tpu"), platform="tpu")
