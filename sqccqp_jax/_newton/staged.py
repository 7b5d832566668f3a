"""A vector of the extensive form, held stage by stage."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[["Staged", Any], "Staged"]:
    return lambda self, other: each(function, other, self) if reflected else each(function, self, other)


@jax.tree_util.register_pytree_node_class
class Staged:
    """One array for each stage, with elementwise arithmetic.

    The first stage's array has shape (1, n1). The second's has shape (K, n2), or (1, n2) if scenarios share it.
    """

    __array_priority__ = 1000

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = tuple(parts)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.parts)

    def __getitem__(self, stage: int) -> Array:
        return self.parts[stage]

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, reflected=True)
    __lt__, __gt__ = _binary(operator.lt), _binary(operator.gt)
    __and__, __or__ = _binary(operator.and_), _binary(operator.or_)

    def __neg__(self) -> "Staged":
        return each(operator.neg, self)

    def __abs__(self) -> "Staged":
        return each(jnp.abs, self)

    def sum(self) -> Shaped[Array, ""]:
        return functools.reduce(jnp.add, (part.sum() for part in self))

    def max(self) -> Shaped[Array, ""]:
        """The largest entry, or 0 if that is larger."""
        return functools.reduce(jnp.maximum, (part.max(initial=0) for part in self))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> "Staged":
        return cls(parts)


def each(function: Callable[..., Any], *arguments: Any) -> Staged:
    """Applies a function stage by stage. An argument that is not `Staged` goes to every stage."""
    count = next(len(argument.parts) for argument in arguments if isinstance(argument, Staged))
    return Staged(function(*(a[i] if isinstance(a, Staged) else a for a in arguments)) for i in range(count))


where = functools.partial(each, jnp.where)
maximum = functools.partial(each, jnp.maximum)
minimum = functools.partial(each, jnp.minimum)
zeros_like = functools.partial(each, jnp.zeros_like)
