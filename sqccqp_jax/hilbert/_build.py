"""From a flattened problem to stages on the matrix-free back end, with their faults and their units."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _problem
from .._backends.build import units_of_stand_ins
from .._backends.dense_matrix import stack_rows
from .._backends.faults import probability_fault
from .._backends.low_rank import LowRankTechnology
from .._driver.validation import checked_probabilities
from .._jax.workarounds import not_constant
from .._kkt.layout import FlatLayout
from .._kkt.system import Units
from .._problem import INFINITE
from ._backend import Curvature, Curvatures, Functionals, Geometry, OperatorStage
from ._flatten import FlatProblem, FlatStage, Packing, Terms
from ._function import Function
from ._krylov import Spectrum, probe

Faults = OrderedDict[str, Bool[Array, "#K"]]
"""Each way in which the data can be invalid, and whether it is in each scenario."""


def build(problem: FlatProblem, max_steps: ArrayLike) -> tuple[tuple[OperatorStage, ...], Faults]:
    """The stages, whose constant is NaN if there is any fault."""
    problem = jax.tree.map(
        lambda part: part.shared() if isinstance(part, Function) else part,
        problem,
        is_leaf=lambda part: isinstance(part, Function),
    )
    dtype = problem.stages[0].packing.dtype
    weights = jnp.ones(1, dtype), checked_probabilities(problem.probabilities, problem.count, dtype)
    faults = [probability_fault(weights[1])]
    stages = []
    for label, stage, weight in zip(("first", "second"), problem.stages, weights, strict=False):
        names = [f"{label}.cost", *(f"{label}.constraints[{j}].own" for j in range(len(stage.constraints)))]
        frozen = jax.lax.stop_gradient(stage)
        start = _generic_vectors(stage.packing, len(weight))
        spectra = [_spectrum(terms.P, frozen.geometry, start) for terms in (frozen.cost, *frozen.constraints)]
        faults += _geometry_faults(label, frozen.geometry, start)
        for name, terms, spectrum in zip(names, (stage.cost, *stage.constraints), spectra, strict=True):
            faults += _faults(name, terms, spectrum, stage.packing, problem.stages[0].packing)
        norms = stack_rows([spectrum.norm for spectrum in spectra])
        curvatures = norms if stage.preconditioner is None else _smooth_curvatures(frozen, start)
        stages.append(
            _stage(stage, weight, norms, curvatures, _technology(stage, problem.stages[0]), jnp.asarray(max_steps))
        )
    constant = jnp.where(jnp.concatenate([bad for _, bad in faults]).any(), jnp.nan, 0).astype(dtype)[None]
    return tuple(dataclasses.replace(stage, constant=constant) for stage in stages), OrderedDict(faults)


def _vectors(packing: Packing, vectors: list[Any]) -> Float[Array, "#K m n"]:
    zero = jnp.zeros((1, 1, packing.size), packing.dtype)
    rows = (zero if each is None else packing.pack(each)[:, None] for each in vectors)
    return not_constant(stack_rows([zero[:, :0], *rows]))


def _stage(
    stage: FlatStage, weight: Array, norms: Array, curvatures: Array, T: LowRankTechnology | None, max_steps: Array
) -> OperatorStage:
    geometry, constraints, dtype = stage.geometry, stage.constraints, stage.packing.dtype
    gradients = geometry.project(_vectors(stage.packing, [terms.q for terms in constraints]))
    bounds = [jnp.asarray(terms.bound, dtype).reshape(-1, 1) for terms in constraints]
    return OperatorStage(
        probability=weight[:, None],
        q=geometry.project(_vectors(stage.packing, [stage.cost.q]))[:, 0],
        constant=jnp.zeros(1, dtype),
        P=Curvature(stage.cost.P, norms[:, :1], geometry),
        A=geometry.functionals(gradients),
        Q=Curvatures(tuple(terms.P for terms in constraints), norms[:, 1:], geometry) if constraints else None,
        T=T,
        b=stack_rows([jnp.zeros((1, 0), dtype), *bounds]),
        lower=None,
        upper=None,
        equalities=0,
        quadratics=len(constraints),
        curvatures=curvatures,
        preconditioner=stage.preconditioner,
        max_steps=max_steps[None],
    )


def _technology(stage: FlatStage, first: FlatStage) -> LowRankTechnology | None:
    linked = {row: terms.first for row, terms in enumerate(stage.constraints) if terms.first is not None}
    if not linked:
        return None
    own = [row for row, vector in linked.items() if len(first.packing.pack(vector)) > 1]
    shared = [row for row in linked if row not in own]

    def functionals(rows: list[int]) -> Functionals:
        vectors = _vectors(first.packing, [linked[row] for row in rows])
        return first.geometry.functionals(first.geometry.project(vectors))

    mixing = jnp.asarray(np.eye(len(stage.constraints))[None][:, :, shared], first.packing.dtype)
    return LowRankTechnology(
        functionals(shared), mixing[:, :0], mixing, functionals(own) if own else None, tuple(own), 0
    )


def _generic_vectors(packing: Packing, count: int) -> Float[Array, "K n"]:
    """The same in every scenario and every solve, and with no pattern that an operator is likely to share."""
    return jnp.broadcast_to(
        jax.random.uniform(jax.random.key(0), (packing.size,), packing.dtype) - 0.4, (count, packing.size)
    )


def _spectrum(function: Function | None, geometry: Geometry, start: Float[Array, "K n"]) -> Spectrum:
    zero = jnp.zeros((1, 1), start.dtype)
    if function is None:
        return Spectrum(zero, zero > 0, zero > 0)
    varies = function.data or (geometry.projector is not None and geometry.projector.data)
    return probe(Curvature(function, zero, geometry).apply, geometry.inner, start if varies else start[:1])


def _smooth_curvatures(stage: FlatStage, start: Float[Array, "K n"]) -> Float[Array, "K 1+m"]:
    """Each operator's Rayleigh quotient at a vector that the preconditioner has smoothed.

    The norm of a differential operator is set by the finest cell of its mesh, and says nothing about the solution.
    """
    assert stage.preconditioner is not None
    geometry, zero = stage.geometry, jnp.zeros((1, 1), start.dtype)
    v = geometry.project(stage.preconditioner(geometry.project(start)[:, None])[:, 0])
    images = [Curvature(terms.P, zero, geometry).apply(v) for terms in (stage.cost, *stage.constraints)]
    quotients = stack_rows([geometry.inner(v, image) for image in images]) / geometry.inner(v, v)
    return jnp.where(jnp.isfinite(quotients), quotients, 0)


def _geometry_faults(label: str, geometry: Geometry, start: Float[Array, "K n"]) -> Iterator[tuple[str, Array]]:
    noise = float(jnp.finfo(start.dtype).eps) ** 0.4
    u = start[:1]
    v = jnp.roll(u, 1, axis=1) ** 2
    size = jnp.sqrt(geometry.inner(u, u) * geometry.inner(v, v))

    def differ(left: Array, right: Array) -> Array:
        return ~(jnp.abs(left - right) < noise * size)[:, 0]

    if geometry.gram is not None:
        bad = differ(geometry.inner(u, v), geometry.inner(v, u)) | (geometry.inner(u, u)[:, 0] <= 0)
        yield f"{label}.space.inner is not symmetric and positive", bad
    if geometry.riesz is not None:
        bad = differ(geometry.inner(u, geometry.riesz(geometry.covector(v))), geometry.inner(u, v))
        yield f"{label}.space.riesz does not invert the inner product", bad
    if geometry.projector is not None:
        # Π†Π = Π holds for orthogonal projectors alone.
        image = geometry.project(v)
        bad = differ(geometry.inner(geometry.project(u), image), geometry.inner(u, image))
        yield f"{label}.projector is not an orthogonal projector in the space's inner product", bad


def _faults(name: str, terms: Terms, spectrum: Spectrum, own: Packing, first: Packing) -> Iterator[tuple[str, Array]]:
    yield f"{name}.P gives NaN or infinite values", ~jnp.isfinite(spectrum.norm[:, 0])
    yield f"{name}.P is not self-adjoint in the space's inner product", spectrum.asymmetric[:, 0]
    yield f"{name}.P is not semidefinite", spectrum.indefinite[:, 0]
    constraint = name.removesuffix(".own")
    for field, vector, packing in ((f"{name}.q", terms.q, own), (f"{constraint}.first", terms.first, first)):
        if vector is not None:
            yield f"{field} is NaN or infinite", ~jnp.isfinite(packing.pack(vector)).all(axis=1)
    if terms.bound is not None:
        yield f"{constraint}.bound is NaN", jnp.isnan(jnp.ravel(terms.bound))


def operator_units(layout: FlatLayout) -> Units:
    """Those of a stand-in with one variable in each stage, the norm, so they do not depend on a discretisation."""
    stages: Any = layout.stages
    norms, rows, cost = units_of_stand_ins(layout, list(map(_stand_in, stages)))
    v = [jnp.broadcast_to(norm, (1, stage.size)) for stage, norm in zip(stages, norms, strict=True)]
    return Units.of(layout, v, rows, cost)


def _stand_in(stage: OperatorStage) -> _problem.Stage:
    def norms(functionals: Functionals) -> Float[Array, "m 1"]:
        return abs(functionals).array[:, :, :1].mean(axis=0)

    quad = linked = None
    if (T := stage.T) is not None:
        linked = T.to_inequalities[0] @ norms(T.shared)
        if T.own is not None:
            linked = linked.at[np.array(T.own_rows)].add(norms(T.own))
    of_cost, of_rows = jnp.split(stage.curvatures.mean(axis=0), [1])
    if stage.Q is not None:
        limits = jnp.where(jnp.abs(stage.b) < INFINITE, jnp.abs(stage.b), 0).mean(axis=0)
        quad = _problem.Quadratic(of_rows[:, None, None], norms(stage.A), limits, linked)
    q = norms(stage.metric.functionals(stage.q[:, None]))[0]
    return _problem.Stage(_problem.Cost(q, P_diag=of_cost, constant=stage.constant[0]), quad=quad)
