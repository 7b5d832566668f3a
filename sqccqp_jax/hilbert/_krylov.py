"""Conjugate gradients and Lanczos's method, for a batch of vectors in any inner product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vectors = Float[Array, "*batch n"]
Scalars = Float[Array, "*batch 1"]
Map = Callable[[Vectors], Vectors]
Inner = Callable[[Vectors, Vectors], Scalars]

_LANCZOS_STEPS = 16


def dot(u: Vectors, v: Vectors) -> Scalars:
    return jnp.sum(u * v, axis=-1, keepdims=True)


class _Descent(NamedTuple):
    solution: Vectors
    residual: Vectors
    search: Vectors
    energy: Scalars
    """⟨residual, preconditioned residual⟩ when the search direction was chosen."""
    error: Scalars
    """The squared norm of the residual."""
    steps: Int[Array, ""]


def conjugate_gradients(
    operator: Map,
    rhs: Vectors,
    max_steps: Int[Array, ""] | int,
    inner: Inner = dot,
    project: Map = lambda v: v,
    precondition: Map | None = None,
) -> Vectors:
    """The v in the range of `project` for which operator(v) − rhs is orthogonal to that range.

    It is NaN where the steps run out or an operator proves not to be definite, so that no failure passes unseen.
    """
    rhs = project(rhs)
    # Squares of a small right-hand side would underflow.
    scale = jnp.maximum(jnp.abs(rhs).max(axis=-1, keepdims=True), jnp.finfo(rhs.dtype).tiny)
    rhs = rhs / scale
    size = inner(rhs, rhs)
    allowed = float(jnp.finfo(rhs.dtype).eps) ** 1.4 * size

    def step(state: _Descent) -> _Descent:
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
        error = jnp.where(running, inner(residual, residual), state.error)
        return _Descent(state.solution + length * search, residual, search, energy, error, state.steps + 1)

    def unfinished(state: _Descent) -> Bool[Array, ""]:
        return (state.error > allowed).any() & (state.steps < max_steps)

    zero = jnp.zeros_like(rhs)
    end = jax.lax.while_loop(unfinished, step, _Descent(zero, rhs, zero, jnp.ones_like(size), size, jnp.asarray(0)))
    return jnp.where(end.error <= allowed, scale * end.solution, jnp.nan)


class Spectrum(NamedTuple):
    """What a few products reveal of an operator. A flaw that is found is real, but a slight one may be missed."""

    norm: Scalars
    """Not finite if the operator's values are not."""
    asymmetric: Bool[Array, "*batch 1"]
    indefinite: Bool[Array, "*batch 1"]


def probe(operator: Map, inner: Inner, start: Vectors) -> Spectrum:
    """Runs Lanczos's method, whose tridiagonal matrix has its eigenvalues within the operator's range."""
    limits = jnp.finfo(start.dtype)
    noise = float(limits.eps) ** 0.4

    def normalised(v: Vectors) -> tuple[Vectors, Scalars]:
        length = jnp.sqrt(inner(v, v))
        return jnp.where(length == 0, 0, v / length), length

    def extend(state: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
        previous, previous_image, v, beta = state
        image = operator(v)
        alpha, skew = inner(v, image), inner(previous, image) - inner(previous_image, v)
        following, length = normalised(image - alpha * v - beta * previous)
        # What is left of an invariant subspace is rounding, which is not orthogonal to it.
        spent = length <= noise * (jnp.abs(alpha) + beta)
        return (v, image, jnp.where(spent, 0, following), jnp.where(spent, 0, length)), (alpha, beta, length, skew)

    v, length = normalised(start)
    alpha, beta, length, skew = jax.lax.scan(extend, (0 * v, 0 * v, v, 0 * length), length=_LANCZOS_STEPS)[1]
    norm = jnp.sqrt(alpha**2 + beta**2 + length**2).max(axis=0)
    margin = noise * norm + float(limits.tiny) ** 0.5

    def eliminate(pivot: Scalars, row: tuple[Scalars, Scalars]) -> tuple[Scalars, Scalars]:
        pivot = row[0] + margin - row[1] ** 2 / pivot
        return pivot, pivot

    pivots = jax.lax.scan(eliminate, jnp.ones_like(norm), (alpha, beta))[1]
    return Spectrum(norm, jnp.abs(skew).max(axis=0) > margin, (pivots < 0).any(axis=0))
