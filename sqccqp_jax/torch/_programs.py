"""A JAX function, compiled, with the batched and differentiated forms of it that PyTorch asks for."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

Function = Callable[..., Any]
"""From a pytree of constants and a list of arrays to a pytree of arrays."""
Places = tuple[int, ...]
"""Some of a function's arrays, or some leaves of its result."""


class Program:
    """It keeps the programs that are derived from it, so each is traced once for each set of shapes."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._derived: dict[Any, Program] = {}
        self.run = jax.jit(function)
        self.linearise = jax.jit(self._linearise, static_argnums=0)

    def batched(self, axes: tuple[int | None, ...]) -> "Program":
        """The program over these axes of its arrays. Every result leads with the batch."""
        return self._kept(("batched", axes), lambda *both: jax.vmap(self._function, (None, list(axes)))(*both))

    def pushed(self, moving: Places) -> "Program":
        """From the arrays, and then the changes of some, to the change of each leaf of the result that has one."""

        def push(constants: Any, arrays: list[Array]) -> Any:
            return self._linearise(moving, constants, arrays[: -len(moving)])[1](*arrays[-len(moving) :])

        return self._kept(("pushed", moving), push)

    def pulled(self, moving: Places, used: Places) -> "Program":
        """From the arrays, and then the gradients in some leaves of the result, to the gradients in some arrays.

        Given what `linearise` returned, it does not run the function again.
        """

        def pull(constants: Any, arrays: list[Array], linear: Any = None) -> Any:
            arrays, gradients = arrays[: -len(used)], arrays[-len(used) :]
            if linear is None:
                _, linear = self._linearise(moving, constants, arrays)

            # An unused leaf takes no part. A gradient of zeros would still need a linear solve, which can fail.
            def of_used(*changes: Array) -> list[Array]:
                return _at(linear(*changes), used)

            return jax.linear_transpose(of_used, *_at(arrays, moving))(gradients)

        return self._kept(("pulled", moving, used), pull)

    def _kept(self, key: Any, function: Function) -> "Program":
        if key not in self._derived:
            self._derived[key] = Program(function)
        return self._derived[key]

    def _linearise(self, moving: Places, constants: Any, arrays: list[Array]) -> tuple[Any, Any]:
        """The result, and the linear map from the changes of some arrays to those of its leaves."""

        def of_moving(*moved: Array) -> tuple[list[Array | None], Any]:
            result = self._function(constants, scattered(moved, moving, arrays))
            return [
                each if jnp.issubdtype(each.dtype, jnp.floating) else None for each in jax.tree.leaves(result)
            ], result

        _, linear, result = jax.linearize(of_moving, *_at(arrays, moving), has_aux=True)
        return result, linear


def scattered(items: Sequence[Any], places: Places, others: Sequence[Any]) -> list[Any]:
    """The others, with the items in their places."""
    placed = dict(zip(places, items, strict=True))
    return [placed.get(place, other) for place, other in enumerate(others)]


def _at(items: Sequence[Any], places: Places) -> list[Any]:
    return [items[place] for place in places]
