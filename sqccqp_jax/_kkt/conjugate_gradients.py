"""Conjugate gradients, for a batch of vectors in any inner product."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Vectors = Float[Array, "*batch n"]
Scalars = Float[Array, "*batch 1"]
Map = Callable[[Vectors], Vectors]
Inner = Callable[[Vectors, Vectors], Scalars]


def dot(u: Vectors, v: Vectors) -> Scalars:
    return jnp.sum(u * v, axis=-1, keepdims=True)


class _State(NamedTuple):
    solution: Vectors
    residual: Vectors
    search: Vectors
    energy: Scalars
    """⟨residual, preconditioned residual⟩ when the search direction was chosen."""
    error: Scalars
    steps: Int[Array, ""]


def conjugate_gradients(
    operator: Map,
    rhs: Vectors,
    allowed: ArrayLike,
    max_steps: ArrayLike,
    inner: Inner = dot,
    project: Map = lambda v: v,
    precondition: Map | None = None,
    error_of: Callable[[Vectors], Scalars] | None = None,
) -> tuple[Vectors, Bool[Array, "*batch 1"]]:
    """The v in the range of `project` for which operator(v) = rhs there, and whether its error is allowed.

    The error is the residual's squared norm, unless `error_of` is given, which needs a preconditioner. The solution is
    NaN where an operator proves not to be definite.
    """
    error_of = error_of or (lambda residual: inner(residual, residual))

    def step(state: _State) -> _State:
        running, guide, energy = state.error > allowed, state.residual, state.error
        if precondition is not None:
            guide = project(precondition(state.residual))
            energy = inner(state.residual, guide)
        search = jnp.where(running, guide + energy / state.energy * state.search, 0)
        image = operator(search)
        curvature = inner(search, image)
        length = jnp.where(running, jnp.where((curvature > 0) & (energy > 0), energy / curvature, jnp.nan), 0)
        # Projecting the whole residual, not only its change, keeps rounding from gathering outside the range.
        residual = project(state.residual - length * image)
        error = jnp.where(running, error_of(residual), state.error)
        return _State(state.solution + length * search, residual, search, energy, error, state.steps + 1)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.error > allowed).any() & (state.steps < max_steps)

    zero, error = jnp.zeros_like(rhs), error_of(rhs)
    end = jax.lax.while_loop(unfinished, step, _State(zero, rhs, zero, jnp.ones_like(error), error, jnp.asarray(0)))
    return end.solution, end.error <= allowed
