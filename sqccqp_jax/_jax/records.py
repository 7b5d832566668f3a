"""Immutable records that JAX can trace through."""

import dataclasses
import json
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field as part of the tree's structure, so that a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def public_record(cls: type[T]) -> type[T]:
    """A `record` that `jax.export` can serialise. Its static fields go as JSON, and its name must never change.

    A static field that is added later goes last, and takes its default in what was stored before.
    """
    made: Any = record(cls)
    defaults = [field.default for field in dataclasses.fields(made) if field.metadata.get("static")]
    return jax.export.register_pytree_node_serialization(
        made,
        serialized_name=f"{cls.__module__}.{cls.__name__}",
        serialize_auxdata=lambda fields: json.dumps(fields).encode(),
        deserialize_auxdata=lambda text: _with_tuples((stored := json.loads(text)) + defaults[len(stored) :]),
    )


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
