"""Making a plan, and the foreign call that runs it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt8

from .. import library
from . import host
from .builder import Builder
from .encoding import encode
from .views import View

Plan = UInt8[np.ndarray, "bytes"]


@functools.cache
def available() -> bool:
    """Whether this process has the library for its default device. The first call registers it."""
    if jax.default_backend() != "cpu" or not library.register():
        return False
    host.connect()
    return True


def make_plan(function: Callable[[Builder, list[View]], Sequence[View]], arguments: Sequence[Any]) -> Plan:
    """For arguments of these shapes and types.

    Raises:
        Unsupported: Only XLA can run the function.
    """
    b = Builder()
    results = function(b, [b.new(argument.dtype, (*argument.shape, 1)) for argument in arguments])
    block = b.scopes[0].closed([b.contiguous(view) for view in results])
    return np.frombuffer(encode(b, block, len(arguments)), np.uint8)


def run_plan(
    plan: Plan, arguments: Sequence[Array], results: Sequence[Any], aliases: dict[int, int], reports: bool = False
) -> Sequence[Array]:
    """`aliases` has the result that takes the place of each of some arguments."""
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    aliases = {argument + 1: result for argument, result in aliases.items()}
    foreign = jax.ffi.ffi_call(library.TARGET, types, input_output_aliases=aliases, has_side_effect=reports)
    return foreign(plan, *arguments)
