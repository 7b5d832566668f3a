"""The dense back end.

Each scenario eliminates its variables and then its rows. When inequalities far outnumber variables they are first
*folded* into H, which leaves only the equalities to eliminate last.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._newton.devices import Devices
from .._newton.stage import Equations, GeneralRows, Stage, Variables
from .._pytree import record, static
from .batches import in_batches
from .cholesky import inverse_factor, is_definite
from .cost_matrix import CostMatrix
from .coupling import Coupling
from .dense_matrix import (
    DenseForms,
    DenseMatrix,
    diagonal,
    gram_sum,
    matmul,
    matvec,
    raised,
    rmatvec,
    rmatvec_sum,
    stack_rows,
)
from .faults import Convexity, convexity_margin

_WORKING_ENTRIES = 4_000_000
"""On a CPU, a large factorisation goes in batches whose intermediate arrays are about this size."""
_FEW_BATCHES = 4
"""So few would save little memory, and gathering their results takes a tenth of an iteration."""


@record
class DenseStage(Stage):
    P: CostMatrix
    A: DenseMatrix
    Q: DenseForms | None
    T: DenseMatrix | None

    def factor(self, equations: Equations, coupling: Coupling | None = None) -> "_RowsLast | _Folded":
        def factor(data: tuple[DenseStage, Equations]) -> _RowsLast | _Folded:
            return data[0]._factor_at_once(data[1], coupling)

        limit = max(_WORKING_ENTRIES // max(self.size, self.b.shape[1]) ** 2, 64)
        data = self, equations
        if self.count <= _FEW_BATCHES * limit:
            return factor(data)
        return jax.lax.platform_dependent(
            data, cpu=lambda data: in_batches(factor, data, self.count, limit), default=factor
        )

    def _factor_at_once(self, equations: Equations, coupling: Coupling | None) -> "_RowsLast | _Folded":
        jacobian = self.A.array
        if equations.bend is not None:
            jacobian += jnp.pad(equations.bend.array, ((0, 0), (self.linear_rows, 0), (0, 0)))
        link = None if self.T is None else self.T.array
        hessian = self._hessian(equations, coupling)
        rows_last, folded = _elimination_costs(self, diagonal=hessian.ndim == 2)
        if folded < rows_last:
            return _Folded.of(_as_matrix(hessian), jacobian, link, equations, self.equalities)
        return _RowsLast.of(hessian, jacobian, link, equations.softness, equations.rounding)

    def convexity(self, unit: Variables) -> Convexity:
        n, added = self.size, self.P.added
        cost = jnp.zeros((0, n, n), added.dtype) if self.P.matrix is None else self.P.matrix.array + _as_matrix(added)
        forms = jnp.zeros((1, 0, n, n), added.dtype) if self.Q is None else self.Q.matrices
        # In one batch, since every batch compiles a loop of its own.
        convex = _are_convex(jnp.concatenate([cost, jax.lax.collapse(forms, 0, 2)]), unit)
        of_cost, of_rows = jnp.split(convex, [len(cost)])
        if self.P.matrix is None:
            of_cost = (added + convexity_margin(added, unit) > 0).all(axis=1)
        return of_cost, of_rows.reshape(forms.shape[:2]).all(axis=1)

    def _hessian(self, equations: Equations, coupling: Coupling | None) -> Float[Array, "K n n"] | Variables:
        """H with the diagonal of the equations, as a vector if that is all there is."""
        diagonal = equations.diagonal + self.weight * self.P.added
        terms = [] if self.P.matrix is None else [self.weight[:, :, None] * self.P.matrix.array]
        terms += [] if self.Q is None else [self.Q.combine(equations.quad_duals)]
        terms += [] if coupling is None else [coupling.todense(self.size)[None]]
        return sum(terms, _as_matrix(diagonal)) if terms else diagonal


def _elimination_costs(stage: Stage, diagonal: bool) -> tuple[float, float]:
    """Rough operation counts for eliminating all rows last, and for folding the inequalities first."""
    n, m, kept = stage.size, stage.b.shape[1], stage.equalities

    def rows_last(rows: int, diagonal: bool) -> float:
        return (0 if diagonal else n**3 + n * n * rows) + n * rows**2 + rows**3

    return rows_last(m, diagonal), n * n * (m - kept) + rows_last(kept, diagonal=False) if m > n else math.inf


def dense_cost(stage: Any) -> float:
    """Rough nanoseconds that one scenario of a stage would take in an iteration on this back end."""
    n, m = stage.size, stage.b.shape[1]
    operations = min(_elimination_costs(stage, diagonal=stage.P.matrix is None and stage.Q is None))
    return (0.2 if stage.count > 1 else 0.05) * operations + 2 * m * (n + m) + 2 * n * n * stage.quadratics


def _are_convex(matrices: Float[Array, "count n n"], unit: Float[Array, "1 n"]) -> Bool[Array, "count"]:
    if not len(matrices):
        return jnp.ones(0, bool)
    return is_definite(matrices + _as_matrix(convexity_margin(diagonal(matrices), unit)))


def _as_matrix(hessian: Array) -> Float[Array, "K n n"]:
    if hessian.ndim == 3:
        return hessian
    return jnp.where(jnp.eye(hessian.shape[1], dtype=bool)[None], hessian[:, :, None], 0)


def _weighted_gram(matrix: Float[Array, "#K m n"], weights: Float[Array, "K n"]) -> Float[Array, "K m m"]:
    """A diag(w) A'."""
    count, m, n = matrix.shape
    if count == 1 and m <= len(weights):
        # One large product in place of K small ones, and no copy of the shared matrix for each scenario.
        return (weights @ jnp.einsum("in,jn->nij", matrix[0], matrix[0]).reshape(n, m * m)).reshape(len(weights), m, m)
    return matmul(matrix * weights[:, None], matrix.mT)


@record
class _RowsLast:
    """With H⁻¹ = X X' and (diag(softness) + J H⁻¹J')⁻¹ = Y'Y, the coupling T'Y'Y T subtracts nothing."""

    columns: Array
    """X, or H⁻¹ as a vector if H is diagonal."""
    jacobian: Float[Array, "#K m n"]
    """J X, or J if H is diagonal."""
    rows: Float[Array, "K m m"]
    """Y."""
    link: Float[Array, "#K m n1"] | None
    """Y T, or T if that is shared."""
    shared_link: bool = static()

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, link: Array | None, softness: Array, rounding: Array) -> "_RowsLast":
        if hessian.ndim == 2:
            columns = 1 / hessian
            normal = _weighted_gram(jacobian, columns)
        else:
            columns = inverse_factor(raised(hessian, rounding))
            jacobian = matmul(jacobian, columns)
            normal = matmul(jacobian, jacobian.mT)
        rows = inverse_factor(raised(normal + _as_matrix(softness), rounding), lower=True)
        shared = link is not None and len(link) < len(rows)
        return cls(columns, jacobian, rows, link if link is None or shared else matmul(rows, link), shared)

    def coupling(self, devices: Devices) -> Coupling:
        assert self.link is not None
        if self.shared_link:
            return Coupling.whole(devices.sum(self.link[0].T @ gram_sum(self.rows) @ self.link[0]))
        return Coupling.whole(devices.sum(gram_sum(self.link)))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Array, Array], Array | None]:
        a = self.columns * a if self.columns.ndim == 2 else rmatvec(self.columns, a)
        c = matvec(self.rows, matvec(self.jacobian, a) - c)
        if self.link is None:
            return (a, c), None
        return (a, c), rmatvec_sum(self.link, rmatvec(self.rows, c) if self.shared_link else c)

    def backward(self, work: tuple[Array, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        a, c = work
        if self.link is not None and dx is not None:
            push = matvec(self.link, dx)
            c += matvec(self.rows, push) if self.shared_link else push
        ddual = rmatvec(self.rows, c)
        pull = rmatvec(self.jacobian, ddual)
        return a - self.columns * pull if self.columns.ndim == 2 else matvec(self.columns, a - pull), ddual


@record
class _Folded:
    """The inequalities G, with stiffness D, are in H + G'D G, and the equalities are left to `rest`."""

    rest: _RowsLast
    hessian: Float[Array, "K n n"]
    """H before the folding."""
    folded: Float[Array, "#K m_folded n"]
    softness: GeneralRows
    link: Float[Array, "#K m n1"] | None

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, link: Array | None, equations: Equations, kept: int) -> "_Folded":
        folded, softness = jacobian[:, kept:], equations.softness
        total = hessian + _weighted_gram(folded.mT, 1 / softness[:, kept:])
        rest = _RowsLast.of(total, jacobian[:, :kept], None, softness[:, :kept], equations.rounding)
        return cls(rest, hessian, folded, softness, link)

    def coupling(self, devices: Devices) -> Coupling:
        # The usual T'D T less a correction cancels as D grows. The energy of the response to dx is the same matrix,
        # as a sum of semidefinite terms.
        assert self.link is not None
        rest, kept = self.rest, self.rest.rows.shape[1]
        soft, stiffness = self.softness[:, :kept, None], 1 / self.softness[:, kept:, None]
        a = -rest.columns.mT @ matmul(self.folded.mT, stiffness * self.link[:, kept:])
        ddual = rest.rows.mT @ (rest.rows @ (rest.jacobian @ a + self.link[:, :kept]))
        dv = rest.columns @ (a - rest.jacobian.mT @ ddual)
        strain = jnp.sqrt(stiffness) * (matmul(self.folded, dv) + self.link[:, kept:])
        energy = jnp.einsum("kni,knj->ij", dv, self.hessian @ dv)
        return Coupling.whole(devices.sum(energy + gram_sum(strain) + gram_sum(jnp.sqrt(soft) * ddual)))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Array, Array], Array | None]:
        dv, ddual = self._solve(a, c)
        return (dv, ddual), None if self.link is None else rmatvec_sum(self.link, ddual)

    def backward(self, work: tuple[Array, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        if self.link is None or dx is None:
            return work
        dv, ddual = self._solve(jnp.zeros_like(work[0]), -matvec(self.link, dx))
        return work[0] + dv, work[1] + ddual

    def _solve(self, a: Variables, c: GeneralRows) -> tuple[Variables, GeneralRows]:
        kept = self.rest.rows.shape[1]
        softness = self.softness[:, kept:]
        work, _ = self.rest.forward(a + rmatvec(self.folded, c[:, kept:] / softness), c[:, :kept])
        dv, ddual = self.rest.backward(work, None)
        return dv, stack_rows([ddual, (matvec(self.folded, dv) - c[:, kept:]) / softness])
