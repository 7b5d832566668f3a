"""Whether a call is being traced, and tracing no more of a derivative than is needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def is_outermost(arguments: Any) -> bool:
    """Whether a call with these arguments would run at once, outside any jit or `vmap`."""
    return not is_traced(arguments) and not is_traced(jax.lax.stop_gradient(0.0))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def tangent(function: Callable[[Any], T], point: Any, changes: Any) -> T:
    """That of `jax.jvp`, in which no leaf is traced whose change is a `SymbolicZero` or None."""
    tree: Any
    leaves, tree = jax.tree.flatten(point)
    changes = [None if isinstance(change, SymbolicZero) else change for change in tree.flatten_up_to(changes)]

    def of_moving(moved: list[Any]) -> T:
        return function(tree.unflatten(leaf if new is None else new for leaf, new in zip(leaves, moved, strict=True)))

    moving = [None if change is None else leaf for leaf, change in zip(leaves, changes, strict=True)]
    return jax.jvp(of_moving, (moving,), (changes,))[1]
