"""The dense back end.

Each scenario eliminates its variables, which leaves the *dual normal equations* in its rows. When inequalities far
outnumber variables they are first folded into H, which gives the *primal normal equations*.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.frame_map import FrameMap
from .._jax.devices import Devices
from .._jax.records import record, static
from .._kkt.cholesky import inverse_factor, is_definite
from .._kkt.parents import ROOT, Parents
from .._kkt.stage import AbstractStage, GeneralRows, StageEquations, Variables
from .._native import routine_call
from .._native.windows import Grouping
from . import frames
from .cost_matrix import CostMatrix
from .dense_matrix import (
    DenseForms,
    DenseMatrix,
    as_diagonal,
    diagonal,
    gram_sum,
    matmul,
    matvec,
    rmatvec,
    rmatvec_sum,
    stack_rows,
    with_raised_pivots,
)
from .faults import Convexity, convexity_margin
from .packed.dense import PackedDualNormal, PackedPrimalNormal, are_definite, dense_grouping
from .packed.operators import Symmetric, SymmetricForms, pack_symmetric, packed
from .schur import SchurComplement


@record
class DenseStage(AbstractStage):
    P: CostMatrix
    A: DenseMatrix
    Q: DenseForms | None
    T: DenseMatrix | None
    matrix_eps: tuple[float, float] = static()
    """The precisions in which P and Q were given."""
    squares: tuple[Float[Array, "#K n n"] | None, Float[Array, "#K m n n"] | None]
    """P's matrix and Q as they were given. The kernels make them symmetric as they pack them, which saves a copy."""

    has_kernels = True

    @property
    def lanes(self) -> int | None:
        return self._grouping.block if self.for_kernels else None

    @property
    def linked(self) -> tuple[int, ...]:
        return () if self.T is None else tuple(range(self.T.width))

    def in_frame(self, maps: Sequence[FrameMap], first_size: int) -> "DenseStage":
        A, T = self.A, self.T
        if T is not None and (added := first_size - T.width):
            T = jax.tree.map(lambda block: jnp.pad(block, ((0, 0), (0, 0), (0, added))), T)
        if maps:
            A, T = frames.dense(self, A, maps), T and frames.dense(self, T, maps)
        return dataclasses.replace(self, A=A, T=T, E=None)

    def packed(self, held: tuple[int, ...] | None) -> PackedDualNormal | PackedPrimalNormal:
        grouping, (P, Q) = self._grouping, self.squares
        cost = packed(grouping, dataclasses.replace(self.P, matrix=None))
        parts = {
            "P": cost if P is None else dataclasses.replace(cost, matrix=Symmetric(pack_symmetric(grouping, P))),
            "A": packed(grouping, self.A),
            "Q": None if Q is None else SymmetricForms.of(grouping, Q),
            "T": packed(grouping, self.T),
        }
        is_diagonal = P is None and Q is None and held is None
        dual, primal = elimination_costs(self, is_diagonal)
        if primal < dual:
            return PackedPrimalNormal.like(self, **parts, grouping=grouping)
        return PackedDualNormal.like(self, **parts, grouping=grouping, diagonal=is_diagonal)

    @property
    def _grouping(self) -> Grouping:
        return dense_grouping(self.count, self.q.dtype, self.size, self.b.shape[1])

    def factor(
        self, equations: StageEquations, schur_complement: SchurComplement | None = None
    ) -> "_DualNormal | _PrimalNormal":
        jacobian = self.A.array
        if equations.Qv is not None:
            jacobian += jnp.pad(equations.Qv.array, ((0, 0), (self.linear_rows, 0), (0, 0)))
        T = None if self.T is None else self.T.array
        hessian = self._hessian(equations, schur_complement)
        dual, primal = elimination_costs(self, diagonal=hessian.ndim == 2)
        if primal < dual:
            return _PrimalNormal.of(_as_matrix(hessian), jacobian, T, equations, self.equalities, self.parents)
        return _DualNormal.of(hessian, jacobian, T, equations.W, equations.pivot_shift, self.parents)

    def convexity(self, unit: Variables) -> Convexity:
        (P, Q), (eps_of_P, eps_of_Q), added = self.squares, self.matrix_eps, self.P.added
        added = added + convexity_margin(self.P.diagonal, unit, eps_of_P)
        of_cost = (added > 0).all(axis=1) if P is None else self._are_definite(P[:, None], added[:, None])
        if Q is None:
            return of_cost, jnp.ones(1, bool)
        margins = convexity_margin(jax.lax.collapse(diagonal(Q), 0, 2), unit, eps_of_Q)
        return of_cost, self._are_definite(Q, margins.reshape(Q.shape[:3]))

    def _are_definite(self, matrices: Float[Array, "#K m n n"], added: Float[Array, "#K m n"]) -> Bool[Array, "#K"]:
        return (
            are_definite(self._grouping, matrices, added) if routine_call.in_use() else _are_definite(matrices, added)
        )

    def _hessian(
        self, equations: StageEquations, schur_complement: SchurComplement | None
    ) -> Float[Array, "K n n"] | Variables:
        """H with the diagonal of the equations, as a vector if that is all there is."""
        diagonal = equations.diagonal + self.probability * self.P.added
        terms = [] if self.P.matrix is None else [self.probability[:, :, None] * self.P.matrix.array]
        terms += [] if self.Q is None else [self.Q.combine(equations.quad_duals)]
        terms += [] if schur_complement is None else [schur_complement.todense(self.size)]
        return sum(terms, _as_matrix(diagonal)) if terms else diagonal


def elimination_costs(stage: AbstractStage, diagonal: bool) -> tuple[float, float]:
    """Rough operation counts for the dual normal equations, and for the primal ones."""
    n, m, kept = stage.size, stage.b.shape[1], stage.equalities

    def dual_normal(rows: int, diagonal: bool) -> float:
        return (0 if diagonal else n**3 + n * n * rows) + n * rows**2 + rows**3

    return dual_normal(m, diagonal), n * n * (m - kept) + dual_normal(kept, diagonal=False) if m > n else math.inf


def _are_definite(matrices: Float[Array, "#K m n n"], added: Float[Array, "#K m n"]) -> Bool[Array, "#K"]:
    raised = (matrices + matrices.mT) / 2 + as_diagonal(jax.lax.collapse(added, 0, 2)).reshape(*added.shape, -1)
    return is_definite(jax.lax.collapse(raised, 0, 2)).reshape(raised.shape[:2]).all(axis=1)


def _as_matrix(hessian: Array) -> Float[Array, "K n n"]:
    return hessian if hessian.ndim == 3 else as_diagonal(hessian)


def _weighted_gram(matrix: Float[Array, "#K m n"], weights: Float[Array, "K n"]) -> Float[Array, "K m m"]:
    """A diag(w) A'."""
    count, m, n = matrix.shape
    if count == 1 and m <= len(weights):
        # One large product in place of K small ones, and no copy of the shared matrix for each scenario.
        return (weights @ jnp.einsum("in,jn->nij", matrix[0], matrix[0]).reshape(n, m * m)).reshape(len(weights), m, m)
    return matmul(matrix * weights[:, None], matrix.mT)


@record
class _DualNormal:
    """With H⁻¹ = X X' and (diag(W) + J H⁻¹J')⁻¹ = Y'Y, the Schur complement T'Y'Y T subtracts nothing."""

    X: Array
    """Or H⁻¹ as a vector if H is diagonal."""
    jacobian: Float[Array, "#K m n"]
    """J X, or J if H is diagonal."""
    Y: Float[Array, "K m m"]
    T: Float[Array, "#K m n1"] | None
    """Y T, or T if that is shared."""
    shared_T: bool = static()
    parents: Parents

    @classmethod
    def of(
        cls, hessian: Array, jacobian: Array, T: Array | None, W: Array, pivot_shift: Array, parents: Parents = ROOT
    ) -> "_DualNormal":
        if hessian.ndim == 2:
            X = 1 / hessian
            normal = _weighted_gram(jacobian, X)
        else:
            X = inverse_factor(with_raised_pivots(hessian, pivot_shift))
            jacobian = matmul(jacobian, X)
            normal = matmul(jacobian, jacobian.mT)
        Y = inverse_factor(with_raised_pivots(normal + _as_matrix(W), pivot_shift), lower=True)
        shared = T is not None and len(T) < len(Y)
        return cls(X, jacobian, Y, T if T is None or shared else matmul(Y, T), shared, parents)

    def schur_complement(self, devices: Devices) -> SchurComplement:
        assert self.T is not None
        if self.shared_T:
            return SchurComplement.whole(devices.sum(self.T[0].T @ gram_sum(self.parents, self.Y) @ self.T[0]))
        return SchurComplement.whole(devices.sum(gram_sum(self.parents, self.T)))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Array, Array], Array | None]:
        a = self.X * a if self.X.ndim == 2 else rmatvec(self.X, a)
        c = matvec(self.Y, matvec(self.jacobian, a) - c)
        if self.T is None:
            return (a, c), None
        return (a, c), rmatvec_sum(self.T, rmatvec(self.Y, c) if self.shared_T else c, self.parents)

    def backward(self, work: tuple[Array, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        a, c = work
        if self.T is not None and dx is not None:
            Tdx = matvec(self.T, dx)
            c += matvec(self.Y, Tdx) if self.shared_T else Tdx
        ddual = rmatvec(self.Y, c)
        force = rmatvec(self.jacobian, ddual)
        return a - self.X * force if self.X.ndim == 2 else matvec(self.X, a - force), ddual


@record
class _PrimalNormal:
    """The inequalities G, with D = 1/W, are in H + G'D G, and the equalities are left to `rest`."""

    rest: _DualNormal
    hessian: Float[Array, "K n n"]
    """H before the folding."""
    folded: Float[Array, "#K m_folded n"]
    W: GeneralRows
    T: Float[Array, "#K m n1"] | None
    parents: Parents

    @classmethod
    def of(
        cls, hessian: Array, jacobian: Array, T: Array | None, equations: StageEquations, kept: int, parents: Parents
    ) -> "_PrimalNormal":
        folded, W = jacobian[:, kept:], equations.W
        total = hessian + _weighted_gram(folded.mT, 1 / W[:, kept:])
        rest = _DualNormal.of(total, jacobian[:, :kept], None, W[:, :kept], equations.pivot_shift)
        return cls(rest, hessian, folded, W, T, parents)

    def schur_complement(self, devices: Devices) -> SchurComplement:
        # The usual T'D T less a correction cancels as D grows. The energy of the response to dx is the same matrix,
        # as a sum of semidefinite terms.
        assert self.T is not None
        rest, kept = self.rest, self.rest.Y.shape[1]
        W, inverse_W = self.W[:, :kept, None], 1 / self.W[:, kept:, None]
        a = -rest.X.mT @ matmul(self.folded.mT, inverse_W * self.T[:, kept:])
        ddual = rest.Y.mT @ (rest.Y @ (rest.jacobian @ a + self.T[:, :kept]))
        dv = rest.X @ (a - rest.jacobian.mT @ ddual)
        violation = jnp.sqrt(inverse_W) * (matmul(self.folded, dv) + self.T[:, kept:])
        energy = gram_sum(self.parents, dv, self.hessian @ dv) + gram_sum(self.parents, violation)
        return SchurComplement.whole(devices.sum(energy + gram_sum(self.parents, jnp.sqrt(W) * ddual)))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Array, Array], Array | None]:
        dv, ddual = self._solve(a, c)
        return (dv, ddual), None if self.T is None else rmatvec_sum(self.T, ddual, self.parents)

    def backward(self, work: tuple[Array, Array], dx: Array | None) -> tuple[Variables, GeneralRows]:
        if self.T is None or dx is None:
            return work
        dv, ddual = self._solve(jnp.zeros_like(work[0]), -matvec(self.T, dx))
        return work[0] + dv, work[1] + ddual

    def _solve(self, a: Variables, c: GeneralRows) -> tuple[Variables, GeneralRows]:
        kept = self.rest.Y.shape[1]
        W = self.W[:, kept:]
        work, _ = self.rest.forward(a + rmatvec(self.folded, c[:, kept:] / W), c[:, :kept])
        dv, ddual = self.rest.backward(work, None)
        return dv, stack_rows([ddual, (matvec(self.folded, dv) - c[:, kept:]) / W])
