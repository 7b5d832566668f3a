"""Affine recurrences in time: step by step on a CPU, and in a logarithmic number of launches on an accelerator."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import targets
from .._jax.workarounds import materialised

_MOST_WRITTEN_OUT = 16
"""The terms in a product from which a library's is worth its own launch."""


def times(left: Float[Array, "*batch m n"], right: Float[Array, "*batch n p"]) -> Float[Array, "*batch m p"]:
    """A product of small matrices. For an accelerator it is written out, so that it fuses with its neighbours."""
    if targets.on_cpu() or not left.shape[-1]:
        return left @ right
    if left.shape[-1] > _MOST_WRITTEN_OUT:
        # jaxlib 0.10 aborts if it fuses a product with the strided slices of `associative_scan`.
        return jnp.matmul(*materialised((left, right)))
    return functools.reduce(jnp.add, (left[..., j, None] * right[..., None, j, :] for j in range(left.shape[-1])))


def recurrence(
    matrices: Float[Array, "steps K n n"],
    terms: Float[Array, "steps K r n"],
    start: Float[Array, "K r n"],
    backwards: bool,
) -> Float[Array, "nodes K r n"]:
    """The values at all nodes of x₊ = C x + term, or backwards of g = C'g₊ + term. Vectors are rows."""
    if not targets.on_cpu():
        order = slice(None, None, -1 if backwards else 1)
        return _by_composing((matrices if backwards else matrices.mT)[order], terms[order], start)[order]

    def step(value: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value = value @ (inputs[0] if backwards else inputs[0].mT) + inputs[1]
        return value, value

    values = jax.lax.scan(step, start, (matrices, terms), reverse=backwards)[1]
    return jnp.concatenate([values, start[None]] if backwards else [start[None], values])


def _by_composing(matrices: Array, terms: Array, start: Array) -> Array:
    """Affine maps compose. With a constant one first, the term of each composition is a value."""

    def then(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(earlier[0], later[0]), times(earlier[1], later[0]) + later[1]

    maps = jnp.concatenate([jnp.zeros_like(matrices[:1]), matrices]), jnp.concatenate([start[None], terms])
    return jax.lax.associative_scan(then, maps)[1]
