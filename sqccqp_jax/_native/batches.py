"""`vmap` of a primitive that a plan runs. It is put off until lowering, where the batch is cut into chunks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import batching

from . import library
from .plan import control
from .plan.builder import Builder
from .plan.control import Body, Vmap
from .plan.nodes import Unsupported
from .plan.views import View
from .windows import MOST_VECTORS

_MOST_IN_ONE_VECTOR = 20_000
"""The entries of a member's largest array up to which members fill the lanes. Beyond it, its own entries do."""
_MOST_IN_SEVERAL = 1000
"""The same for several vectors side by side."""
_MOST_SIDE_BY_SIDE = 500_000
"""The same for chunks that run at the same time. Larger members take turns, each on all cores."""


def put_off_vmap(primitive: Primitive) -> None:
    """The primitive has a parameter `vmaps`, from the outermost."""

    def batch(arguments: Sequence[Any], axes: Sequence[int | None], vmaps: tuple[Vmap, ...], **params: Any) -> Any:
        size = next(np.shape(x)[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
        results = primitive.bind(*arguments, vmaps=(Vmap(size, tuple(axes)), *vmaps), **params)
        return results, [0] * len(results)

    batching.primitive_batchers[primitive] = batch


def batched_type(member: Any, vmaps: Sequence[Vmap]) -> Any:
    return jax.core.ShapedArray((*(vmap.size for vmap in vmaps), *member.shape), member.dtype, member.weak_type)


def equations(jaxpr: Any) -> Iterator[Any]:
    """At every depth, with those of regions."""
    for eqn in jaxpr.eqns:
        yield eqn
        inner = [eqn.params["region"].planned().jaxpr] if "region" in eqn.params else jaxprs_in_params(eqn.params)
        for each in inner:
            yield from equations(each)


def in_chunks(b: Builder, body: Body, given: Sequence[View], vmaps: Sequence[Vmap], work: Iterator[Any]) -> list[View]:
    """`work` has the equations of the body."""
    if not vmaps:
        return body(list(given))
    if any(view.width > 1 for view in given):
        raise Unsupported("a batch inside a chunk")
    largest, entry_size, nested = 0, 8, False
    for eqn in work:
        nested |= bool(eqn.params.get("vmaps"))
        if "recording" in eqn.params:
            largest = max(largest, *eqn.params["recording"].sizes)
            entry_size = min(entry_size, np.dtype(eqn.params["recording"].grouping.dtype).itemsize)
    largest = largest or max([view.size for view in given], default=0) // math.prod(vmap.size for vmap in vmaps)

    members, width = math.prod(vmap.size for vmap in vmaps), library.vector_bytes() // entry_size
    if nested or largest > _MOST_IN_ONE_VECTOR or 2 * members < width:
        width = 1
    elif largest <= _MOST_IN_SEVERAL and members >= 4 * MOST_VECTORS * width:
        width *= MOST_VECTORS
    return control.mapped(b, body, given, vmaps, width, in_order=largest > _MOST_SIDE_BY_SIDE)
