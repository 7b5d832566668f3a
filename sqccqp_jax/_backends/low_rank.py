"""Stages in large spaces with few inequalities: what the control and the operator back ends share.

Such a stage has a `Kernel`, which solves with H on the subspace of its equalities. Its inequalities, and in the first
stage the scenarios' Schur complement, are a correction of low rank: for their gradients J it factors only

    M = diag(W) + J H⁻¹J†.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.devices import Devices
from .._jax.records import record, static
from .._kkt.cholesky import inverse_factor
from .._kkt.stage import GeneralRows, Variables
from .dense_matrix import as_diagonal, matvec, rmatvec, stack_rows, with_raised_pivots

SchurVectors = Float[Array, "rank n1"]
"""Vectors V such that the scenarios add V†V to the first stage's H."""


class Kernel(Protocol):
    """Solves H dv + E†dν = a and E dv = c, in two halves. The equalities E, if any, are hard.

    The first few equalities, the *entries*, may link the stage to the first: they hold with c − shift in place of c.
    """

    def reduce(self, a: Float[Array, "#K r n"], c: Float[Array, "K r equalities"] | None) -> Any:
        """The first half, for r right-hand sides. A `c` of None is zero, and marks `columns`."""

    def products(self, columns: Any, reduced: Any) -> Float[Array, "K r s"]:
        """⟨a, dv⟩ for each a of the columns and each dv of the other solves."""

    def expand(self, reduced: Any, columns: Any, weights: GeneralRows, shift: Array | None) -> tuple[Array, Array]:
        """The second half: dv and dν for one right-hand side less a combination of the columns."""


class EnteredKernel(Kernel, Protocol):
    """A kernel with entries."""

    def entry_gradient(self, reduced: Any) -> Float[Array, "K r entries"]:
        """−dν in the entries, without a shift. For a column it is also the derivative of ⟨a, dv⟩ in the shift."""

    def entry_hessian(self) -> Float[Array, "K entries entries"]:
        """The derivative of the entries' dν in the shift."""


@record
class LowRankTechnology:
    """T, as a few functionals of x that all scenarios share, mixed differently in each, plus rows of their own.

    The Schur complement then has the rank of the shared functionals, plus K for each of the `own_rows`.
    """

    shared: Any
    """An `Operator` whose rows are the vectors `.array`, of shape (1, features, n1)."""
    to_entries: Float[Array, "1 entries features"]
    to_inequalities: Float[Array, "#K m features"]
    own: Any
    """Like `shared`, of shape (K, len(own_rows), n1), or None."""
    own_rows: tuple[int, ...] = static()
    """The inequalities that `own` adds to."""
    equalities: int = static()

    def __abs__(self) -> "LowRankTechnology":
        parts = {name: getattr(self, name) for name in ("shared", "to_entries", "to_inequalities", "own")}
        return dataclasses.replace(self, **{name: abs(part) for name, part in parts.items() if part is not None})

    def apply(self, x: Float[Array, "1 n1"]) -> GeneralRows:
        entries, inequalities = self.parts(x)
        return stack_rows([jnp.pad(entries, ((0, 0), (0, self.equalities - self.entries))), inequalities])

    def adjoint_sum(self, w: GeneralRows) -> Float[Array, "1 n1"]:
        return self.adjoint_of_parts(w[:, : self.entries], w[:, self.equalities :])

    @property
    def entries(self) -> int:
        return self.to_entries.shape[1]

    def parts(self, x: Float[Array, "1 n1"]) -> tuple[Float[Array, "1 entries"], Float[Array, "#K m"]]:
        """T x in the entries and in the inequalities."""
        features = self.shared.apply(x)
        inequalities = matvec(self.to_inequalities, features)
        if self.own is not None:
            inequalities += self.own.apply(x) @ np.eye(inequalities.shape[1], dtype=x.dtype)[list(self.own_rows)]
        return matvec(self.to_entries, features), inequalities

    def adjoint_of_parts(
        self, entries: Float[Array, "K entries"], inequalities: Float[Array, "K m"]
    ) -> Float[Array, "1 n1"]:
        """Σ T†w, given w in the entries and in the inequalities."""
        features = rmatvec(self.to_entries, entries) + rmatvec(self.to_inequalities, inequalities)
        total = self.shared.adjoint(features.sum(axis=0, keepdims=True))
        return total if self.own is None else total + self.own.adjoint_sum(inequalities[:, np.array(self.own_rows)])


@record
class LowRankFactor:
    """A stage's Newton equations, as its kernel and the factor of M."""

    kernel: Any
    columns: Any
    """The inequalities' gradients and then the Schur complement's vectors, reduced by the kernel."""
    root: Float[Array, "K rank rank"]
    """R⁻¹, where R R' = M."""
    T: LowRankTechnology | None
    equalities: int = static()
    inequalities: int = static()

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        gradients: Float[Array, "#K m n"],
        W: Float[Array, "K rows"],
        pivot_shift: Float[Array, ""],
        T: LowRankTechnology | None,
        schur_complement: SchurVectors | None,
    ) -> "LowRankFactor":
        """`W` covers the equalities, for which it is ignored, and then the inequalities."""
        equalities = W.shape[1] - gradients.shape[1]
        if schur_complement is not None:
            gradients = stack_rows([gradients, schur_complement[None]])
        columns = kernel.reduce(gradients, None)
        normal = kernel.products(columns, columns)
        return cls.from_products(kernel, columns, normal, W[:, equalities:], equalities, pivot_shift, T)

    @classmethod
    def from_products(
        cls,
        kernel: Any,
        columns: Any,
        normal: Float[Array, "K rank rank"],
        W: Float[Array, "K m"],
        equalities: int,
        pivot_shift: Float[Array, ""],
        T: LowRankTechnology | None,
    ) -> "LowRankFactor":
        """From J H⁻¹J†, and the inequalities' W."""
        inequalities = W.shape[1]
        # Rows V with W = 1 add V†V to H.
        W = jnp.pad(W, ((0, 0), (0, normal.shape[1] - inequalities)), constant_values=1)
        normal = with_raised_pivots(normal + as_diagonal(W), pivot_shift)
        root = _inverse_factor_ending_in(() if T is None else T.own_rows, normal)
        return cls(kernel, columns, root, T, equalities, inequalities)

    def schur_complement(self, devices: Devices) -> SchurVectors:
        T = self.T
        assert T is not None
        mixing = T.to_inequalities
        if T.entries:
            mixing = mixing + self.kernel.entry_gradient(self.columns) @ T.to_entries
        mixing = self.root @ mixing

        # Only the last rows of R⁻¹T involve the scenario's own functionals. The others sum to one small matrix.
        common, own = jnp.split(mixing, [self.inequalities - len(T.own_rows)], axis=1)
        curvature = jnp.einsum("kmf,kmg->fg", common, common)
        if T.entries:
            curvature += T.to_entries[0].T @ self.kernel.entry_hessian().sum(axis=0) @ T.to_entries[0]
        vectors = _semidefinite_root(devices.sum(curvature)) @ T.shared.array[0]
        if T.own is None:
            return vectors
        own = own @ T.shared.array + self.root[:, common.shape[1] :, np.array(T.own_rows)] @ T.own.array
        if devices.axes:
            own = jax.lax.all_gather(own, devices.axes, tiled=True)
        return jnp.concatenate([vectors, jax.lax.collapse(own, 0, 2)])

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Any, Array], Array | None]:
        reduced = self.kernel.reduce(a[:, None], c[:, None, : self.equalities])
        asked = jnp.pad(c[:, self.equalities :], ((0, 0), (0, self.root.shape[1] - self.inequalities)))
        ddual = self._solve_rows(self.kernel.products(self.columns, reduced)[:, :, 0] - asked)
        if self.T is None:
            return (reduced, ddual), None
        entries = ddual[:, :0]
        if self.T.entries:
            entries = (
                rmatvec(self.kernel.entry_gradient(self.columns), ddual) - self.kernel.entry_gradient(reduced)[:, 0]
            )
        return (reduced, ddual), self.T.adjoint_of_parts(entries, ddual)

    def backward(self, work: tuple[Any, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        (reduced, ddual), shift = work, None
        if self.T is not None and dx is not None:
            entries, Tdx = self.T.parts(dx)
            if self.T.entries:
                shift, Tdx = entries, Tdx + matvec(self.kernel.entry_gradient(self.columns), entries)
            ddual = ddual + self._solve_rows(Tdx)
        dv, of_equalities = self.kernel.expand(reduced, self.columns, ddual, shift)
        return dv, stack_rows([of_equalities, ddual[:, : self.inequalities]])

    def _solve_rows(self, c: GeneralRows) -> GeneralRows:
        return rmatvec(self.root, matvec(self.root, c))


def _inverse_factor_ending_in(last: Sequence[int], matrices: Float[Array, "K m m"]) -> Float[Array, "K m m"]:
    """An R⁻¹ whose columns `last` are zero in all but its last rows, as those pivots are taken last."""
    if not last:
        return inverse_factor(matrices).mT
    order = np.array([*(row for row in range(matrices.shape[1]) if row not in last), *last])
    return inverse_factor(matrices[:, order][:, :, order])[:, np.argsort(order)].mT


def _semidefinite_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """U with U'U = the matrix, by Cholesky's method. A pivot that is lost in rounding leaves a row of zeros."""
    noise = len(matrix) * float(jnp.finfo(matrix.dtype).eps) * jnp.diagonal(matrix)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row = jnp.where(rest[j, j] <= noise[j], 0, rest[j] * jax.lax.rsqrt(rest[j, j] + noise[j]))
        row = jnp.where(jnp.arange(len(matrix)) < j, 0, row)
        return rest - jnp.outer(row, row), row

    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1] if len(matrix) else matrix
