"""Calling a JAX program on tensors, under PyTorch's autograd and its transforms.

Each derivative and each batch is itself a call of a program, so they nest in any order.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import torch

from ._programs import Places, Program, scattered


@dataclasses.dataclass(frozen=True)
class Call:
    """All of a call but its tensors."""

    program: Program
    constants: Any
    check: Callable[[list[jax.Array], Any], None] | None = None
    """Is shown the arrays and the result, except under `torch.vmap`."""
    known: tuple[Any, ...] = ()
    """Further arguments that save the program work. They hold only for these tensors, not for a batch or a change."""

    def __call__(self, tensors: Sequence[torch.Tensor]) -> Any:
        """The program's result, with tensors as its leaves."""
        moving = _places(torch.is_grad_enabled() and each.requires_grad for each in tensors)
        ran, *leaves = _Function.apply(self, moving, *tensors)
        return ran.tree.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class _Ran:
    tree: Any
    """The structure of the result."""
    linear: Any = None
    """Its linear map from the tensors that are moving."""


class _Function(torch.autograd.Function):
    """Its arguments are a `Call`, the places of the tensors that are moving, and the tensors."""

    @staticmethod
    def forward(call: Call, moving: Places, *tensors: torch.Tensor) -> tuple[Any, ...]:
        # Without this JAX would round float64 tensors. It leaves float32 ones as they are.
        with jax.enable_x64(True):
            arrays = [jax.dlpack.from_dlpack(each.detach().resolve_neg().contiguous()) for each in tensors]
            if moving:
                result, linear = call.program.linearise(moving, call.constants, arrays)
            else:
                result, linear = call.program.run(call.constants, arrays, *call.known), None
            if call.check is not None:
                call.check(arrays, result)
        leaves, tree = jax.tree.flatten(result)
        return _Ran(tree, linear), *map(torch.from_dlpack, leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        (ctx.call, ctx.moving, *tensors), ctx.ran = inputs, output[0]
        # The linear map may share the tensors' memory. Saving them makes PyTorch refuse it once they are overwritten.
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, _: None, *gradients: Any) -> tuple[Any, ...]:
        tensors, moving = ctx.saved_tensors, _places(ctx.needs_input_grad[2:])
        found, used = [None] * len(tensors), _places(each is not None for each in gradients)
        if used:
            known = (ctx.ran.linear,) if moving == ctx.moving else ()
            pull = Call(ctx.call.program.pulled(moving, used), ctx.call.constants, known=known)
            found = scattered(pull([*tensors, *(gradients[place] for place in used)]), moving, found)
        return None, None, *found

    @staticmethod
    def jvp(ctx: Any, _call: None, _moving: None, *changes: Any) -> tuple[Any, ...]:
        moving = _places(each is not None for each in changes)
        push = Call(ctx.call.program.pushed(moving), ctx.call.constants)
        return None, *push([*ctx.saved_tensors, *(changes[place] for place in moving)])

    @staticmethod
    def vmap(_: Any, in_dims: tuple[Any, ...], call: Call, _moving: Places, *tensors: torch.Tensor) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(Call(call.program.batched(in_dims[2:]), call.constants)(tensors))
        return (_Ran(tree), *leaves), (None, *[0] * len(leaves))


def _places(flags: Iterable[bool]) -> Places:
    return tuple(place for place, flag in enumerate(flags) if flag)
