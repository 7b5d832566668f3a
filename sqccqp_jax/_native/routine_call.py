"""The call of a routine, as a primitive. It has no derivative, since the derivative rule never looks into a solve."""

import dataclasses
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from .._jax import targets
from .batches import batched_type, in_chunks, put_off_vmap
from .plan.builder import Builder, layout, nest, widest
from .plan.call import available, make_plan, run_plan
from .plan.control import Vmap
from .plan.nodes import Call
from .plan.rules import rule
from .plan.views import View
from .windows import Grouping


def on_this_platform() -> bool:
    """Whether the platform being traced for has the kernels, even if this program will not call them."""
    return available() and targets.on_cpu()


def in_use() -> bool:
    """Whether the code being traced is to call routines. Ask it inside a region."""
    return on_this_platform() and not targets.current().exported


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """What is static in a call. `cpp/routine.h` explains the records."""

    grouping: Grouping
    vector_bytes: int
    work: int
    windows: list[tuple[int, ...]]
    operations: list[tuple[int, ...]]
    """Each ends with the number of its table."""
    tables: list[bytes]
    sizes: tuple[int, ...]
    """Of the results."""
    overwritten: dict[int, int]
    """The result that each of the last arguments becomes."""

    @property
    def contents(self) -> Hashable:
        return self.grouping, tuple(self.windows), tuple(self.operations), tuple(self.tables), self.sizes

    def __repr__(self) -> str:
        return f"Recording({len(self.operations)} operations)"


def call(recording: Recording, arguments: Sequence[Array]) -> list[Array]:
    """Arguments and results are vectors."""
    return _routine.bind(*arguments, recording=recording, vmaps=())


_routine = Primitive("sqccqp_routine")
_routine.multiple_results = True
_routine.def_impl(lambda *arguments, **params: jax.jit(lambda *given: _routine.bind(*given, **params))(*arguments))
put_off_vmap(_routine)


@_routine.def_abstract_eval
def _results(*arguments: Any, recording: Recording, vmaps: Sequence[Vmap]) -> list[Any]:
    return [batched_type(jax.core.ShapedArray((size,), recording.grouping.dtype), vmaps) for size in recording.sizes]


@rule(_routine.name)
def _plan(b: Builder, eqn: Any, *given: View) -> list[View]:
    recording = eqn.params["recording"]

    def of_chunk(given: list[View]) -> list[View]:
        width, first_kept = widest(*given), len(given) - len(recording.overwritten)
        kept = [b.contiguous(view, width) for view in given[first_kept:]]

        def apart(view: View) -> View:
            """Or the whole of what it is a part of could not be overwritten in place."""
            if not view.size or all(view.slot != other.slot for other in kept):
                return b.contiguous(view)
            return b.written(copy := layout(view.dtype, view.shape), [nest(copy, view)])

        arguments = (*map(apart, given[:first_kept]), *kept)
        results = [layout(recording.grouping.dtype, (size, width)) for size in recording.sizes]
        reads, sizes = tuple(view.slot for view in arguments), [view.size * view.dtype.itemsize for view in results]
        key = recording.contents, arguments
        slots = b.add(Call, reads, sizes, recording, arguments, width, level=b.level_for(reads), key=key)
        return [view._replace(slot=slot) for view, slot in zip(results, slots, strict=True)]

    alone = types.SimpleNamespace(params={"recording": recording})
    return in_chunks(b, of_chunk, given, eqn.params["vmaps"], iter([alone]))


def _lower(*arguments: Array, **params: Any) -> Sequence[Array]:
    """Within a program that XLA runs, it is a plan by itself."""
    plan = make_plan(lambda b, given: _plan(b, types.SimpleNamespace(params=params), *given), arguments)
    return run_plan(plan, arguments, _results(**params), {} if params["vmaps"] else params["recording"].overwritten)


mlir.register_lowering(_routine, mlir.lower_fun(_lower), platform="cpu")
