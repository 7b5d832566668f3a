"""Code that is traced for the platform that it is compiled for, which JAX knows only when it lowers a program."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


class Target(NamedTuple):
    platform: str
    """`cpu`, `gpu` or `tpu`."""
    exported: bool = False
    """If so, the program may run in another process, and must not call into this one's libraries."""
    planned: bool = False
    """If so, the package's own library runs the program, and XLA never sees it."""


# Not `jax.make_user_context`, which empties the cache of every jit when it is called. This module can be imported while
# a user's function is being traced, and that function would then compile twice.
_chosen: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def chosen() -> Target | None:
    return _chosen.get()


def current() -> Target:
    """The target inside a region, and elsewhere that of the default device."""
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
    """A choice that also holds outside a region, where it traces both sides."""
    if _chosen.get() is None:
        return jax.lax.platform_dependent(default=otherwise, **{platform: special})
    return special() if current().platform == platform else otherwise()


def largest_to_the(power: float, dtype: Any) -> Array:
    """A power of the largest number. A TPU emulates float64 with float32, and may have only the range of that."""

    def of(limits: Any) -> Callable[[], Array]:
        return lambda: jnp.asarray(float(limits.max) ** power, dtype)

    return on("tpu", of(jnp.finfo(jnp.float32)), of(jnp.finfo(dtype)))
