"""From a standardised problem to stages on the dense or the sparse back end."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _problem
from .._cones.stated import StageCones
from .._fields import fields, holders, varies
from .._jax.devices import Devices
from .._jax.workarounds import not_constant
from .._kkt.layout import FlatLayout
from .._kkt.parents import ROOT, Parents, node_probabilities
from .._kkt.stage import AbstractStage, as_weights
from .._kkt.system import Units
from .._native import routine_call
from .._native.regions import in_region
from .._scaling.units import estimate_units
from .._sparse import Pattern, Sparse
from .._tree import Tree, parent_indices
from .cost_matrix import CostMatrix
from .dense import DenseStage
from .dense_matrix import DenseForms, DenseMatrix, diagonal, stack_rows
from .faults import eps_of, is_valid, possible_faults
from .sparse.extensive import WIDE
from .sparse.matrix import Entries, SparseForms, SparseMatrix, diagonal_of
from .sparse.stage import SparseStage

_ROW_BLOCKS = ("eq", "ineq", "expectation", "cones", "quad")
"""In the order of a stage's general rows."""
_FEW_ENTRIES = 0.1
"""A first stage's data, as a share of the dense block that eliminating by scenario would give it."""


def build(problem: _problem.Problem | Tree) -> tuple[AbstractStage, ...]:
    root, *later, linking = holders(problem).values()
    one, data = jnp.ones(1, jnp.result_type(root.cost.q)), _with_scenario_axes(root)
    if not later:
        return (_stage(data, root.cones, one, None),)
    of_leaves, E = jnp.asarray(problem.probabilities), None
    if (linking := _with_scenario_axes(linking)) and linking["expectation.b"].size:
        E, of_x = _in_expectation(linking, as_weights(of_leaves), data["cost.q"].shape[1])
        data |= {"expectation.A": of_x, "expectation.b": linking["expectation.b"]}
    as_sparse = _may_join_extensive_form(data, _with_scenario_axes(later[0]))
    stages, parents = [_stage(data, root.cones, one, None, as_sparse)], _parents(problem)
    for given, above, probabilities in zip(later, parents, node_probabilities(of_leaves, parents), strict=True):
        stage = _stage(_with_scenario_axes(given), given.cones, probabilities, stages[-1].size)
        stages.append(dataclasses.replace(stage, parents=above, E=E))
    return tuple(stages)


def _may_join_extensive_form(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether a wide first stage should be sparse, as the second is, even if its few rows are dense or it has none."""
    n, is_sparse = first["cost.q"].shape[1], any(isinstance(value, Sparse) for value in second.values())
    few_entries = sum(leaf.size for leaf in jax.tree.leaves(first)) < _FEW_ENTRIES * n**2
    return is_sparse and n >= WIDE and few_entries and any(name.endswith(".T") for name in second)


def _parents(problem: _problem.Problem | Tree) -> list[Parents]:
    """Those of each stage after the root, of which there is at least one."""
    return list(map(Parents.of, parent_indices(problem.parents))) if isinstance(problem, Tree) else [ROOT]


def _with_scenario_axes(holder: Any) -> dict[str, Any]:
    return {name: value if varies(name, value) else _shared(value) for name, value in fields(holder)}


def _in_expectation(data: dict[str, Any], probabilities: Array, first_size: int) -> tuple[Array, Array]:
    """The coefficients of y in each scenario, and those of x."""

    def weighted(matrix: Any) -> Array:
        return probabilities[:, None, None] * (matrix.todense() if isinstance(matrix, Sparse) else matrix)

    E = weighted(data["expectation.A"])
    if (T := data.get("expectation.T")) is None:
        return E, jnp.zeros((1, E.shape[1], first_size), E.dtype)
    return E, weighted(T).sum(axis=0, keepdims=True)


def calibrate(layout: FlatLayout) -> tuple[Units, Bool[Array, ""]]:
    """Call it inside a region."""
    v, general, cost = estimate_units(layout)
    return Units.of(layout, v, general, cost), jnp.isfinite(cost) & is_valid(layout, v)


def first_stage_units(problem: _problem.Problem) -> Float[Array, "n1"]:
    return in_region(estimate_units, FlatLayout(build(problem), Devices()))[0][0][0]


def units_of_stand_ins(layout: FlatLayout, stand_ins: list[_problem.Stage]) -> tuple[list[Array], list[Array], Array]:
    """`estimate_units` for small stages of one scenario each, which resemble those of a layout without matrices."""
    first, *second = stand_ins
    mass = layout.stages[-1].probability.sum()[None]
    problem = _problem.Problem(first, second[0], mass) if second else _problem.Problem(first)
    return estimate_units(FlatLayout(build(problem), layout.devices))


def faults_of(problem: _problem.Problem | Tree) -> Iterator[tuple[str, Any]]:
    layout = FlatLayout(build(problem), Devices())
    return possible_faults(problem, layout, jax.jit(estimate_units)(layout)[0])


def _stage(
    data: dict[str, Any], cones: Any, probabilities: Float[Array, "K"], first_size: int | None, sparse: bool = False
) -> AbstractStage:
    dtype = data["cost.q"].dtype
    of_cost, of_rows = (eps_of(data.get(name, data["cost.q"])) for name in ("cost.P", "quad.P"))
    data = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), data)
    if cones := StageCones.of(cones):
        b = data["cones.b"]
        data["cones.b"] = jnp.where(jnp.abs(b) >= _problem.INFINITE, jnp.copysign(jnp.inf, b), b)
        data |= {name: cones.at_rest(value) for name, value in data.items() if name.startswith("cones.")}
    sparse |= any(isinstance(value, Sparse) for value in data.values())
    q, n = data["cost.q"], data["cost.q"].shape[1]
    sizes = {block: data[f"{block}.b"].shape[1] for block in _ROW_BLOCKS if f"{block}.b" in data}
    blocks = [block for block, size in sizes.items() if size]

    def rows(field: str, columns: int) -> Any:
        def nothing(height: int) -> Sparse:
            return Sparse(jnp.zeros((1, 0), q.dtype), [np.zeros(0, int)] * 2, (height, columns))

        parts = [data[name] if (name := f"{b}.{field}") in data else nothing(sizes[b]) for b in blocks] or [nothing(0)]
        if sparse:
            return SparseMatrix.stack([Entries(*_entries(part)) for part in parts])
        dense = [part if not isinstance(part, Sparse) else jnp.zeros(part.shape, q.dtype) for part in parts]
        return DenseMatrix.stack(dense, apart=routine_call.available())  # The kernels join them as they pack them.

    added = data.get("cost.P_diag", jnp.zeros((1, n), q.dtype))
    P = CostMatrix(None, added, added)
    if "cost.P" in data and sparse:
        entries = _symmetric_entries(data["cost.P"])
        P = CostMatrix(SparseMatrix((Entries.of(*entries),)), added, added + diagonal_of(*entries))
    elif "cost.P" in data:
        P = CostMatrix(DenseMatrix((_symmetric(data["cost.P"]),)), added, added + diagonal(data["cost.P"]))
    Q: Any = None
    if "quad" in blocks:
        given = data["quad.P"]
        Q = SparseForms(*_symmetric_entries(given)) if sparse else DenseForms(_symmetric(given), diagonal(given))
    linked = any(f"{block}.T" in data for block in blocks)
    squares = data.get("cost.P"), None if Q is None else data["quad.P"]
    return (SparseStage if sparse else functools.partial(DenseStage, squares=squares))(
        probability=probabilities[:, None],
        q=q,
        constant=data["cost.constant"],
        P=P,
        A=rows("A", n),
        Q=Q,
        T=rows("T", first_size) if first_size is not None and linked else None,
        b=stack_rows([data[f"{block}.b"] for block in blocks] or [jnp.zeros((1, 0), q.dtype)]),
        lower=data.get("lower"),
        upper=data.get("upper"),
        equalities=sizes.get("eq", 0),
        quadratics=sizes.get("quad", 0),
        cones=cones,
        matrix_eps=(of_cost, of_rows),
    )


def _shared(value: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], value)


def _symmetric(matrices: Array) -> Array:
    return not_constant((matrices + matrices.mT) / 2)


def _entries(matrix: Array | Sparse) -> tuple[Pattern, Float[Array, "#K nnz"]]:
    """Any entry of a dense matrix might be nonzero."""
    shape = matrix.shape[1:]
    if isinstance(matrix, Sparse):
        return Pattern(matrix.indices, shape), matrix.values
    return Pattern(tuple(np.indices(shape).reshape(len(shape), -1)), shape), jax.lax.collapse(matrix, 1)


def _symmetric_entries(matrix: Array | Sparse) -> tuple[Pattern, Float[Array, "#K nnz"]]:
    pattern, values = _entries(matrix)
    *lead, rows, columns = pattern.indices
    both = np.concatenate([pattern.indices, (*lead, columns, rows)], axis=1)
    keys, place = np.unique(np.ravel_multi_index(both, pattern.shape), return_inverse=True)
    summed = jax.ops.segment_sum(jnp.tile(values.T / 2, (2, 1)), place, len(keys)).T
    return Pattern(np.unravel_index(keys, pattern.shape), pattern.shape), summed
