"""The matrix-free back end.

A stage minimises f(Πv) over its whole space, where Π projects onto G. Every gradient then lies in G, so the iterates
stay there without any equality rows, and derivatives reach the arrays in Π like any others.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backends.dense_matrix import DenseMatrix, DiagonalForms, matvec, rmatvec, rmatvec_sum, stack_rows
from .._backends.low_rank import LowRankFactor, LowRankTechnology, SchurVectors
from .._jax.records import record
from .._kkt.conjugate_gradients import Scalars, Vectors, dot
from .._kkt.stage import AbstractStage, GeneralRows, StageEquations, Variables
from ._function import Function
from ._krylov import inverse_times


@record
class Geometry:
    """A space's inner product and a stage's subspace. None stands for the identity."""

    gram: Function | None
    riesz: Function | None
    projector: Function | None

    def covector(self, v: Vectors) -> Vectors:
        return v if self.gram is None else self.gram(v)

    def vector(self, covector: Vectors) -> Vectors:
        if self.gram is None:
            return covector
        if self.riesz is not None:
            return self.riesz(covector)
        return inverse_times(self.gram, covector, max_steps=100 + 10 * covector.shape[-1])

    def inner(self, u: Vectors, v: Vectors) -> Scalars:
        return dot(u, self.covector(v))

    def magnitude(self, v: Variables) -> Variables:
        return _as_magnitude(self.inner(v, v), v)

    def spread(self, values: Variables) -> Variables:
        return jnp.broadcast_to(values[:, :1], values.shape)

    def project(self, v: Vectors) -> Vectors:
        return v if self.projector is None else self.projector(v)

    def functionals(self, vectors: Float[Array, "#K m n"]) -> "Functionals":
        return Functionals(vectors, self.covector(vectors))


def _as_magnitude(squared_norm: Scalars, like: Vectors) -> Vectors:
    """The norm in the first entry and zero in the others, so that no test or floor depends on their number."""
    first = jax.lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - 1) == 0
    return jnp.where(first, jnp.sqrt(jnp.abs(squared_norm)), 0)


@record
class Functionals:
    """v ↦ ⟨array[j], v⟩."""

    array: Float[Array, "#K m n"]
    covectors: Float[Array, "#K m n"]

    def __abs__(self) -> DenseMatrix:
        return DenseMatrix((_as_magnitude(dot(self.array, self.covectors), self.array),))

    def apply(self, v: Variables) -> GeneralRows:
        return matvec(self.covectors, v)

    def adjoint(self, w: GeneralRows) -> Variables:
        return rmatvec(self.array, w)

    def adjoint_sum(self, w: GeneralRows) -> Float[Array, "1 n"]:
        return rmatvec_sum(self.array, w)


@record
class _Multiple:
    factor: Float[Array, "#K 1"]

    def __abs__(self) -> "_Multiple":
        return self

    def apply(self, v: Variables) -> Variables:
        return self.factor * v

    adjoint = apply


@record
class Curvature:
    """Π P Π, which is zero if there is no function."""

    function: Function | None
    norm: Float[Array, "#K 1"]
    """An estimate."""
    geometry: Geometry

    def __abs__(self) -> _Multiple:
        return _Multiple(self.norm)

    def apply(self, v: Variables) -> Variables:
        if self.function is None:
            return jnp.zeros_like(v)
        return self.geometry.project(self.function(self.geometry.project(v)))

    adjoint = apply


@record
class Curvatures:
    """Π Q[j] Π for each constraint."""

    functions: tuple[Function | None, ...]
    norms: Float[Array, "#K m"]
    geometry: Geometry

    def __abs__(self) -> DiagonalForms:
        return DiagonalForms(self.norms[:, :, None])

    def at(self, v: Variables) -> Functionals:
        v = self.geometry.project(v)[:, None]
        images = stack_rows([jnp.zeros_like(v) if function is None else function(v) for function in self.functions])
        return self.geometry.functionals(self.geometry.project(images))


@record
class OperatorStage(AbstractStage):
    P: Curvature
    A: Functionals
    Q: Curvatures | None
    T: LowRankTechnology | None
    curvatures: Float[Array, "#K 1+m"]
    """Typical ones, of the cost and of each constraint. Units are read from these."""
    preconditioner: Function | None
    max_steps: Int[Array, "1"]
    """Of one solve by conjugate gradients."""

    @property
    def metric(self) -> Geometry:
        return self.P.geometry

    def factor(self, equations: StageEquations, schur_complement: SchurVectors | None = None) -> LowRankFactor:
        gradients = self.A.array if equations.Qv is None else self.A.array + equations.Qv.array
        # Without bounds the diagonal is only the regularisation, and like a magnitude it is all in the first entry.
        multipliers = stack_rows([equations.diagonal[:, :1], self.probability, equations.quad_duals])
        solver = _Krylov(dataclasses.replace(self, T=None), multipliers)
        return LowRankFactor.of(solver, gradients, equations.W, equations.pivot_shift, self.T, schur_complement)


@record
class _Solved:
    covectors: Float[Array, "#K r n"] | None
    """Of the right-hand sides, if they are columns."""
    solutions: Float[Array, "K r n"]


@record
class _Krylov:
    """A `SubspaceSolver` without equalities, whose first half is the whole solve."""

    stage: OperatorStage
    multipliers: Float[Array, "K 2+m"]
    """In H, those of the identity, of the cost's operator and of the constraints'."""

    def reduce(self, a: Float[Array, "#K r n"], c: Array | None) -> _Solved:
        stage, geometry = self.stage, self.stage.metric
        functions = (stage.P.function, *(() if stage.Q is None else stage.Q.functions))
        proximal, *multipliers = self.multipliers.T[:, :, None, None]

        def hessian(v: Vectors) -> Vectors:
            terms = zip(multipliers, functions, strict=True)
            return sum((scale * function(v) for scale, function in terms if function is not None), proximal * v)

        solutions = jnp.broadcast_to(a, (stage.count, *a.shape[1:]))
        if a.shape[1]:
            solutions = inverse_times(
                hessian, solutions, stage.max_steps[0], geometry.inner, geometry.project, stage.preconditioner
            )
        return _Solved(geometry.covector(a) if c is None else None, solutions)

    def products(self, columns: _Solved, reduced: _Solved) -> Float[Array, "K r s"]:
        assert columns.covectors is not None
        products = columns.covectors @ reduced.solutions.mT
        if reduced.covectors is None:
            return products
        # The solves are inexact, and their errors must not leave a matrix of dependent columns indefinite.
        skew = jnp.abs(products - products.mT).sum(axis=2, keepdims=True)
        return (products + products.mT) / 2 + jnp.where(jnp.eye(products.shape[1], dtype=bool)[None], skew, 0)

    def expand(
        self, reduced: _Solved, columns: _Solved, weights: GeneralRows, shift: Array | None
    ) -> tuple[Array, Array]:
        return reduced.solutions[:, 0] - rmatvec(columns.solutions, weights), weights[:, :0]
