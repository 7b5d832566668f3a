"""Code that is traced for the platform that it is compiled for, which JAX knows only when it lowers a program."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

T = TypeVar("T")
Axes = tuple[int | None, ...]


class Target(NamedTuple):
    platform: str
    """`cpu`, `gpu` or `tpu`."""
    exported: bool = False
    """If so, the program may run in another process, and must not call into this one's libraries."""


# Not `jax.make_user_context`, which empties the cache of every jit when it is called. This module can be imported while
# a user's function is being traced, and that function would then compile twice.
_chosen: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def current() -> Target:
    """The target inside `for_each_target`, and elsewhere that of the default device."""
    return _chosen.get() or Target(jax.default_backend())


def on_cpu() -> bool:
    return current().platform == "cpu"


@contextlib.contextmanager
def tracing_for(target: Target) -> Iterator[None]:
    """What is traced in here is for this target, wherever it runs. A jit in here must have the target in its key."""
    token = _chosen.set(target)
    try:
        yield
    finally:
        _chosen.reset(token)


def on(platform: str, special: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """A choice that also holds outside `for_each_target`, where it traces both sides."""
    if _chosen.get() is None:
        return jax.lax.platform_dependent(default=otherwise, **{platform: special})
    return special() if current().platform == platform else otherwise()


def largest_to_the(power: float, dtype: Any) -> Array:
    """A power of the largest number. A TPU emulates float64 with float32, and may have only the range of that."""

    def of(limits: Any) -> Callable[[], Array]:
        return lambda: jnp.asarray(float(limits.max) ** power, dtype)

    return on("tpu", of(jnp.finfo(jnp.float32)), of(jnp.finfo(dtype)))


def for_each_target(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, traced for the default device now, and for any other target if it is lowered for one.

    So the function must not close over a traced value. It has no derivative, and JAX's transforms do not look into it:
    `vmap` is put off until lowering, and its loops need not say how they vary over a user's `shard_map`.
    """
    if _chosen.get() is not None:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    x64, precision = jax.config.read("jax_enable_x64"), jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]

    @functools.cache
    def traced(target: Target) -> tuple[ClosedJaxpr, Any]:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            return jax.make_jaxpr(_jitted(function, target), return_shape=True)(*jax.tree.unflatten(tree, inputs))

    jaxpr, shapes = traced(current())
    results = _region.bind(*leaves, region=_Region(traced, tuple(map(_plain, jaxpr.out_avals)), jaxpr.effects))
    if varying := frozenset().union(*(each.manual_axis_type.varying for each in types)):
        results = jax.lax.pcast(results, tuple(varying), to="varying")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@functools.cache
def _jitted(function: Callable[..., T], target: Target) -> Callable[..., T]:
    return jax.jit(tracing_for(target)(function))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Region:
    traced: Callable[[Target], tuple[ClosedJaxpr, Any]]
    results: tuple[Any, ...]
    effects: Any
    batches: tuple[Axes, ...] = ()
    """The axes of each `vmap` around it, from the innermost."""

    def function(self, target: Target) -> Callable[..., Sequence[Array]]:
        return functools.reduce(jax.vmap, self.batches, jaxpr_as_fun(self.traced(target)[0]))


def _plain(typed: Any, batch: tuple[int, ...] = ()) -> Any:
    """Without a sharding."""
    return jax.core.ShapedArray((*batch, *typed.shape), typed.dtype, typed.weak_type)


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], region: _Region) -> tuple[Any, list[int]]:
    size = next(jnp.shape(x)[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    results = tuple(_plain(result, (size,)) for result in region.results)
    region = dataclasses.replace(region, results=results, batches=(*region.batches, tuple(axes)))
    return _region.bind(*arguments, region=region), [0] * len(results)


def _lower(platform: str, context: Any, *arguments: Any, region: _Region) -> Any:
    target = Target(platform, context.module_context.lowering_parameters.for_export)
    plain = context.replace(avals_in=[_plain(typed) for typed in context.avals_in])
    results = mlir.lower_fun(region.function(target))(plain, *arguments)
    if plain.tokens_out is not None:
        context.set_tokens_out(plain.tokens_out)
    return results


_region = Primitive("sqccqp_for_each_target")
_region.multiple_results = True
_region.def_impl(lambda *arguments, region: region.function(current())(*arguments))
_region.def_effectful_abstract_eval(lambda *arguments, region: (region.results, region.effects))
batching.primitive_batchers[_region] = _batch
mlir.register_lowering(_region, functools.partial(_lower, "gpu"))
mlir.register_lowering(_region, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_region, functools.partial(_lower, "tpu"), platform="tpu")
