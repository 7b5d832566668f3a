"""Stages in large spaces with few inequalities: what the control and the operator back ends share.

Such a stage has a `SubspaceSolver`, which solves with H where its equalities hold. Its inequalities, and in the first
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
from .._native.expression import padded, scenario_sum, stack_rows
from .dense_matrix import as_diagonal, matvec, rmatvec, with_raised_pivots

SchurVectors = Float[Array, "rank n1"]
"""Vectors V such that the scenarios add V†V to the first stage's H."""


class SubspaceSolver(Protocol):
    """Solves H dv + E†dν = a and E dv = c, in two halves. The equalities E, if any, are hard.

    The first few equalities, the *initial* rows, may link the stage to the first: they have c − shift in place of c.
    """

    def reduce(self, a: Float[Array, "#K r n"], c: Float[Array, "K r equalities"] | None) -> Any:
        """The first half, for r right-hand sides. A `c` of None is zero, and marks `columns`."""

    def products(self, columns: Any, reduced: Any) -> Float[Array, "K r s"]:
        """⟨a, dv⟩ for each a of the columns and each dv of the other solves."""

    def expand(self, reduced: Any, columns: Any, weights: GeneralRows, shift: Array | None) -> tuple[Array, Array]:
        """The second half: dv and dν for one right-hand side less a combination of the columns."""


class LinkedSolver(SubspaceSolver, Protocol):
    """A solver with initial rows."""

    def initial_gradient(self, reduced: Any) -> Float[Array, "K r initial"]:
        """−dν in the initial rows, without a shift. For a column it is also the derivative of ⟨a, dv⟩ in the shift."""

    def initial_hessian(self) -> Float[Array, "K initial initial"]:
        """The derivative of the initial rows' dν in the shift."""


@record
class LowRankTechnology:
    """T, as a few functionals of x that all scenarios share, mixed differently in each, plus rows of their own.

    The Schur complement then has the rank of the shared functionals, plus K for each of the `own_rows`.
    """

    shared: Any
    """An `Operator` whose rows are the vectors `.array`, of shape (1, features, n1)."""
    to_initial: Float[Array, "1 initial features"]
    to_inequalities: Float[Array, "#K m features"]
    own: Any
    """Like `shared`, of shape (K, len(own_rows), n1), or None."""
    own_rows: tuple[int, ...] = static()
    """The inequalities that `own` adds to."""
    equalities: int = static()

    def __abs__(self) -> "LowRankTechnology":
        names = "shared", "to_initial", "to_inequalities", "own"
        parts = {name: abs(part) for name in names if (part := getattr(self, name)) is not None}
        return dataclasses.replace(self, **parts)

    def apply(self, x: Float[Array, "1 n1"]) -> GeneralRows:
        initial, inequalities = self.parts(x)
        return stack_rows([padded(initial, 0, self.equalities - self.initial_rows), inequalities])

    def adjoint_sum(self, w: GeneralRows) -> Float[Array, "1 n1"]:
        return self.adjoint_of_parts(w[:, : self.initial_rows], w[:, self.equalities :])

    @property
    def initial_rows(self) -> int:
        return self.to_initial.shape[1]

    def parts(self, x: Float[Array, "1 n1"]) -> tuple[Float[Array, "1 initial"], Float[Array, "#K m"]]:
        """T x in the initial rows and in the inequalities."""
        features = self.shared.apply(x)
        inequalities = matvec(self.to_inequalities, features)
        if self.own is not None:
            inequalities += rmatvec(self._own_selection(x.dtype), self.own.apply(x))
        return matvec(self.to_initial, features), inequalities

    def adjoint_of_parts(
        self, initial: Float[Array, "K initial"], inequalities: Float[Array, "K m"]
    ) -> Float[Array, "1 n1"]:
        """Σ T†w, given w in the initial rows and in the inequalities."""
        features = rmatvec(self.to_initial, initial) + rmatvec(self.to_inequalities, inequalities)
        total = self.shared.adjoint(scenario_sum(features))
        if self.own is None:
            return total
        return total + self.own.adjoint_sum(matvec(self._own_selection(total.dtype), inequalities))

    def _own_selection(self, dtype: Any) -> Float[Array, "1 own m"]:
        return jnp.asarray(np.eye(self.to_inequalities.shape[1])[None, list(self.own_rows)], dtype)


@record
class LowRankFactor:
    """A stage's Newton equations, as its solver and the factor of M."""

    solver: Any
    columns: Any
    """The inequalities' gradients and then the Schur complement's vectors, reduced by the solver."""
    root: Float[Array, "K rank rank"]
    """R⁻¹, where R R' = M."""
    T: LowRankTechnology | None
    equalities: int = static()
    inequalities: int = static()

    @classmethod
    def of(
        cls,
        solver: SubspaceSolver,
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
        columns = solver.reduce(gradients, None)
        normal = solver.products(columns, columns)
        return cls.from_products(solver, columns, normal, W[:, equalities:], equalities, pivot_shift, T)

    @classmethod
    def from_products(
        cls,
        solver: Any,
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
        return cls(solver, columns, root, T, equalities, inequalities)

    def schur_complement(self, devices: Devices) -> SchurVectors:
        T = self.T
        assert T is not None
        mixing = T.to_inequalities
        if T.initial_rows:
            mixing = mixing + self.solver.initial_gradient(self.columns) @ T.to_initial
        mixing = self.root @ mixing

        # Only the last rows of R⁻¹T involve the scenario's own functionals. The others sum to one small matrix.
        common, own = jnp.split(mixing, [self.inequalities - len(T.own_rows)], axis=1)
        curvature = jnp.einsum("kmf,kmg->fg", common, common)
        if T.initial_rows:
            curvature += T.to_initial[0].T @ self.solver.initial_hessian().sum(axis=0) @ T.to_initial[0]
        vectors = _semidefinite_root(devices.sum(curvature)) @ T.shared.array[0]
        if T.own is None:
            return vectors
        own = own @ T.shared.array + self.root[:, common.shape[1] :, np.array(T.own_rows)] @ T.own.array
        if devices.axes:
            own = jax.lax.all_gather(own, devices.axes, tiled=True)
        return jnp.concatenate([vectors, jax.lax.collapse(own, 0, 2)])

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Any, Array], Array | None]:
        reduced = self.solver.reduce(a[:, None], c[:, None, : self.equalities])
        asked = jnp.pad(c[:, self.equalities :], ((0, 0), (0, self.root.shape[1] - self.inequalities)))
        ddual = self._solve_rows(self.solver.products(self.columns, reduced)[:, :, 0] - asked)
        if self.T is None:
            return (reduced, ddual), None
        initial = ddual[:, :0]
        if self.T.initial_rows:
            initial = (
                rmatvec(self.solver.initial_gradient(self.columns), ddual) - self.solver.initial_gradient(reduced)[:, 0]
            )
        return (reduced, ddual), self.T.adjoint_of_parts(initial, ddual)

    def backward(self, work: tuple[Any, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        (reduced, ddual), shift = work, None
        if self.T is not None and dx is not None:
            initial, Tdx = self.T.parts(dx)
            if self.T.initial_rows:
                shift, Tdx = initial, Tdx + matvec(self.solver.initial_gradient(self.columns), initial)
            ddual = ddual + self._solve_rows(Tdx)
        dv, of_equalities = self.solver.expand(reduced, self.columns, ddual, shift)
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
