"""The dense back end.

Each scenario eliminates its variables and then its rows. When inequalities far outnumber variables they are first
*folded* into H, which leaves only the equalities to eliminate last.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._newton.devices import Devices
from .._newton.stage import Equations, GeneralRows, Stage, Variables
from .._pytree import record
from .cholesky import inverse_factor, is_definite
from .cost_matrix import CostMatrix
from .dense_matrix import DenseForms, DenseMatrix, matmul, matvec, rmatvec, rmatvec_sum, stack_rows
from .faults import convexity_margin

Coupling = Float[Array, "n1 n1"]


@record
class DenseStage(Stage):
    P: CostMatrix
    A: DenseMatrix
    Q: DenseForms | None
    T: DenseMatrix | None

    def factor(self, equations: Equations, coupling: Coupling | None = None) -> "_RowsLast | _Folded":
        jacobian = self.A.array
        if equations.bend is not None:
            linear = self.linear_rows
            jacobian = stack_rows([jacobian[:, :linear], jacobian[:, linear:] + equations.bend.array])
        link = None if self.T is None else self.T.array
        hessian = self._hessian(equations, coupling)
        if self._folding_is_cheaper(diagonal=hessian.ndim == 2):
            return _Folded.of(_as_matrix(hessian), jacobian, link, equations, self.equalities)
        return _RowsLast.of(hessian, jacobian, link, equations.softness, equations.rounding)

    def cost_is_convex(self, unit: Variables) -> Bool[Array, "#K"]:
        margin = convexity_margin(self.P.diagonal, unit, _trace)
        if self.P.matrix is None:
            return (self.P.added + margin > 0).all(axis=1)
        return is_definite(self.P.matrix.array + _as_matrix(self.P.added + margin))

    def rows_are_convex(self, unit: Variables) -> Bool[Array, "#K"]:
        assert self.Q is not None
        count, m, n, _ = self.Q.matrices.shape
        margin = convexity_margin(self.Q.diagonals().array, unit[:, None], _trace)
        return (
            is_definite(self.Q.matrices.reshape(-1, n, n) + _as_matrix(margin.reshape(-1, n)))
            .reshape(count, m)
            .all(axis=1)
        )

    def _hessian(self, equations: Equations, coupling: Coupling | None) -> Float[Array, "K n n"] | Variables:
        """H with the diagonal of the equations, as a vector if that is all there is."""
        diagonal = equations.diagonal + self.weight * self.P.added
        terms = [] if self.P.matrix is None else [self.weight[:, :, None] * self.P.matrix.array]
        terms += [] if self.Q is None else [self.Q.combine(equations.quad_duals)]
        terms += [] if coupling is None else [coupling[None]]
        return sum(terms, _as_matrix(diagonal)) if terms else diagonal

    def _folding_is_cheaper(self, diagonal: bool) -> bool:
        n, m, kept = self.q.shape[1], self.b.shape[1], self.equalities

        def rows_last(rows: int, diagonal: bool) -> float:
            return (0 if diagonal else n**3 + n * n * rows) + n * rows**2 + rows**3

        return m > n and n * n * (m - kept) + rows_last(kept, diagonal=False) < rows_last(m, diagonal)


def _trace(diagonals: Array) -> Array:
    return diagonals @ jnp.ones((diagonals.shape[-1], 1), diagonals.dtype)


def _as_matrix(hessian: Array) -> Float[Array, "K n n"]:
    if hessian.ndim == 3:
        return hessian
    return jnp.where(jnp.eye(hessian.shape[1], dtype=bool)[None], hessian[:, :, None], 0)


def _raised(matrices: Float[Array, "K n n"], rounding: Array) -> Float[Array, "K n n"]:
    return jnp.where(jnp.eye(matrices.shape[1], dtype=bool)[None], (1 + rounding) * matrices, matrices)


def _gram_sum(matrices: Float[Array, "K m n"]) -> Float[Array, "n n"]:
    stacked = jax.lax.collapse(matrices, 0, 2)
    return stacked.T @ stacked


def _weighted_gram(matrix: Float[Array, "#K m n"], weights: Float[Array, "K n"]) -> Float[Array, "K m m"]:
    """A diag(w) A'."""
    count, m, n = matrix.shape
    if count == 1 and m <= len(weights):
        # One large product in place of K small ones, and no copy of the shared matrix for each scenario.
        return (weights @ jnp.einsum("in,jn->nij", matrix[0], matrix[0]).reshape(n, m * m)).reshape(len(weights), m, m)
    return matmul(matrix * weights[:, None], matrix.mT)


@record
class _RowsLast:
    """With H = L L' and M = diag(softness) + J H⁻¹J' = R R', the coupling T'M⁻¹T subtracts nothing."""

    columns: Array
    """L⁻¹, or H⁻¹ as a vector if H is diagonal."""
    jacobian: Float[Array, "#K m n"]
    """J L⁻', or J if H is diagonal."""
    rows: Float[Array, "K m m"]
    """R⁻¹."""
    link: Float[Array, "#K m n1"] | None

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, link: Array | None, softness: Array, rounding: Array) -> "_RowsLast":
        if hessian.ndim == 2:
            columns = 1 / hessian
            normal = _weighted_gram(jacobian, columns)
        else:
            columns = inverse_factor(_raised(hessian, rounding))
            jacobian = matmul(jacobian, columns.mT)
            normal = matmul(jacobian, jacobian.mT)
        return cls(columns, jacobian, inverse_factor(_raised(normal + _as_matrix(softness), rounding)), link)

    def coupling(self, devices: Devices) -> Coupling:
        assert self.link is not None
        if len(self.link) == 1 < len(self.rows):
            return devices.sum(self.link[0].T @ _gram_sum(self.rows) @ self.link[0])
        return devices.sum(_gram_sum(matmul(self.rows, self.link)))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Array, Array], Array | None]:
        a = self.columns * a if self.columns.ndim == 2 else matvec(self.columns, a)
        ddual = self._solve_rows(matvec(self.jacobian, a) - c)
        return (a, ddual), None if self.link is None else rmatvec_sum(self.link, ddual)

    def backward(self, work: tuple[Array, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        a, ddual = work
        if self.link is not None and dx is not None:
            ddual = ddual + self._solve_rows(matvec(self.link, dx))
        pull = rmatvec(self.jacobian, ddual)
        return a - self.columns * pull if self.columns.ndim == 2 else rmatvec(self.columns, a - pull), ddual

    def _solve_rows(self, c: GeneralRows) -> GeneralRows:
        return rmatvec(self.rows, matvec(self.rows, c))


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
        a = -rest.columns @ matmul(self.folded.mT, stiffness * self.link[:, kept:])
        ddual = rest.rows.mT @ (rest.rows @ (rest.jacobian @ a + self.link[:, :kept]))
        dv = rest.columns.mT @ (a - rest.jacobian.mT @ ddual)
        strain = jnp.sqrt(stiffness) * (matmul(self.folded, dv) + self.link[:, kept:])
        energy = jnp.einsum("kni,knj->ij", dv, self.hessian @ dv)
        return devices.sum(energy + _gram_sum(strain) + _gram_sum(jnp.sqrt(soft) * ddual))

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
