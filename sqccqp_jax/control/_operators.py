"""The operators of a discretised stage.

Its variables are the states at all nodes and then the controls on all steps. Coefficients lead with axes for scenario
and time, either of length 1 if they do not vary along it.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backends.dense_matrix import DenseMatrix
from .._jax import targets
from .._jax.records import record, static
from .._kkt.stage import GeneralRows, Variables
from .._native.expression import Expression, magnitudes, padded, stack_rows, zeros_like
from .._native.routine import Routine, Slice
from ._recurrence import times


@record
class Grid:
    steps: int = static()
    states: int = static()
    controls: int = static()

    @property
    def state_entries(self) -> int:
        return (self.steps + 1) * self.states

    def split(self, v: Float[Array, "*batch variables"]) -> tuple[Array, Array]:
        x, u = jnp.split(v, [self.state_entries], axis=-1)
        batch = v.shape[:-1]
        return x.reshape(*batch, self.steps + 1, self.states), u.reshape(*batch, self.steps, self.controls)

    def join(self, x: Float[Array, "#K #nodes n"], u: Float[Array, "#K #steps m"]) -> Variables:
        x = jnp.broadcast_to(x, (len(x), self.steps + 1, self.states))
        u = jnp.broadcast_to(u, (len(u), self.steps, self.controls))
        return stack_rows([jax.lax.collapse(x, 1, 3), jax.lax.collapse(u, 1, 3)])

    def integrand(self, step: Float[Array, "1"], x: Array | None, u: Array | None, final: Array | None) -> Variables:
        """The vector of ∫ x'states + u'controls dt + final'(last state), by the trapezoidal and midpoint rules."""
        node, h = jnp.arange(self.steps + 1)[None, :, None], step[:, None, None]
        zero = jnp.zeros_like(h)
        on_states = zero if x is None else jnp.where((node == 0) | (node == self.steps), h / 2, h) * x
        if final is not None:
            on_states = on_states + jnp.where(node == self.steps, final, 0)
        return self.join(on_states, zero if u is None else h * u)


def pointwise(
    matrices: Float[Array, "#K #count i j"],
    vectors: Float[Array, "#K count*j"],
    count: int,
    transposed: bool = False,
    at_ends: float = 1,
) -> Float[Array, "#K count*i"]:
    """A product at each of so many times in each scenario. The first and the last are multiplied by `at_ends`."""
    rows, columns = matrices.shape[:1:-1] if transposed else matrices.shape[2:]
    if isinstance(vectors, Expression):
        product, size = Routine.rmatvec if transposed else Routine.matvec, rows * columns

        def kernel(r: Routine, to: Slice, entries: Slice, v: Slice, scale: float) -> None:
            with r.repeat(count) as now:
                product(r, now(to, rows), now(entries, size), now(v, columns), scale)
            if at_ends != 1:
                product(r, to[:rows], entries[:size], v[:columns], (at_ends - 1) * scale)
                product(r, to[-rows:], entries[-size:], v[-columns:], (at_ends - 1) * scale)

        return vectors.product(kernel, matrices, count * rows)

    by_time = vectors.reshape(len(vectors), count, columns)
    if targets.on_cpu():
        # Along an axis that the matrices lack, it is one larger product.
        varying = "".join(axis for axis, size in zip("kt", matrices.shape, strict=False) if size > 1)
        squeezed = matrices.reshape([size for size in matrices.shape[:2] if size > 1] + list(matrices.shape[2:]))
        images = jnp.einsum(f"ktj,{varying}{'ji' if transposed else 'ij'}->kti", by_time, squeezed)
    else:
        images = times(by_time[:, :, None], matrices if transposed else matrices.mT)[:, :, 0]
    if at_ends != 1:
        images = jnp.where(np.isin(np.arange(count), (0, count - 1))[None, :, None], at_ends * images, images)
    return jax.lax.collapse(images, 1, 3)


@record
class Weights:
    """The symmetric operator of an integral's quadratic terms. Q and R are multiplied by the step."""

    Q: Float[Array, "#K #nodes n n"] | None
    R: Float[Array, "#K #steps m m"] | None
    final: Float[Array, "#K 1 n n"] | None
    grid: Grid

    __abs__ = magnitudes

    def apply(self, v: Variables) -> Variables:
        steps, n, entries = self.grid.steps, self.grid.states, self.grid.state_entries
        x, u = v[:, :entries], v[:, entries:]
        on_states = zeros_like(x) if self.Q is None else pointwise(self.Q, x, steps + 1, at_ends=0.5)
        if self.final is not None:
            on_states += padded(pointwise(self.final, x[:, steps * n :], 1), steps * n, 0)
        return stack_rows([on_states, zeros_like(u) if self.R is None else pointwise(self.R, u, steps)])

    adjoint = apply


@record
class IntegralForms:
    """The quadratic terms of each constraint."""

    weights: tuple[Weights, ...]

    __abs__ = magnitudes

    def at(self, v: Variables) -> DenseMatrix:
        rows = stack_rows([weights.apply(v) for weights in self.weights])
        return DenseMatrix((rows.reshape(-1, len(self.weights), v.shape[1]),))


@record
class PathRows:
    """−x₀, then Φx + Γu less the next state on each step, then the linear terms of each constraint."""

    transition: Float[Array, "#K #steps n n"]
    """Φ'. The kernels' factorisation reads it and Γ by columns."""
    response: Float[Array, "#K #steps m n"]
    """Γ'."""
    integrals: DenseMatrix
    grid: Grid
    arrival: int = static(default=-1)
    """The sign of the state that each row defines."""

    def __abs__(self) -> "PathRows":
        return dataclasses.replace(magnitudes(self), arrival=1)

    def apply(self, v: Variables) -> GeneralRows:
        steps, n, entries = self.grid.steps, self.grid.states, self.grid.state_entries
        flow = pointwise(self.transition, v[:, : steps * n], steps, transposed=True)
        flow += pointwise(self.response, v[:, entries:], steps, transposed=True)
        return stack_rows([self.arrival * v[:, :entries] + padded(flow, n, 0), self.integrals.apply(v)])

    def adjoint(self, w: GeneralRows) -> Variables:
        steps, n, entries = self.grid.steps, self.grid.states, self.grid.state_entries
        later = w[:, n:entries]
        on_states = self.arrival * w[:, :entries] + padded(pointwise(self.transition, later, steps), 0, n)
        return stack_rows([on_states, pointwise(self.response, later, steps)]) + self.integrals.adjoint(w[:, entries:])
