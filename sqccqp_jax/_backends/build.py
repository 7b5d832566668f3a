"""From a standardised problem to stages on the dense or the sparse back end."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _problem
from .._newton.devices import Devices
from .._newton.stage import Stage
from .._newton.system import Layout, Units
from .._sparse import Sparse
from .._validate import fields, varies
from .cost_matrix import CostMatrix
from .dense import DenseStage
from .dense_matrix import DenseForms, DenseMatrix, diagonal
from .faults import first_fault, is_valid
from .units import estimate_units

ROW_BLOCKS = ("eq", "ineq", "quad")


def build(problem: _problem.Problem) -> tuple[Stage, ...]:
    first = _stage(problem.first, jnp.ones(1, jnp.result_type(problem.first.cost.q)), None)
    if problem.second is None:
        return (first,)
    return first, _stage(problem.second, jnp.asarray(problem.probabilities), first.size)


def calibrate(layout: Layout) -> tuple[Units, Bool[Array, ""]]:
    v, general, cost = estimate_units(layout)
    return Units.of(layout, v, general, cost), is_valid(layout, v)


def explain_invalid(problem: _problem.Problem) -> str:
    layout = Layout(build(problem), Devices())
    return first_fault(problem, layout, jax.jit(estimate_units)(layout)[0])


def _stage(stage: _problem.Stage, weights: Float[Array, "K"], first_size: int | None) -> Stage:
    data = {name: value if varies(name, value) else _shared(value) for name, value in fields(stage)}
    q = data["cost.q"]
    n = q.shape[1]
    blocks = [block for block in ROW_BLOCKS if f"{block}.b" in data and data[f"{block}.b"].shape[1]]
    sizes = {block: data[f"{block}.b"].shape[1] for block in blocks}

    def rows(field: str, columns: int) -> DenseMatrix:
        parts = [data.get(f"{block}.{field}", jnp.zeros((1, sizes[block], columns), q.dtype)) for block in blocks]
        return DenseMatrix.stack([_dense(part) for part in parts] or [jnp.zeros((1, 0, columns), q.dtype)])

    added = data.get("cost.P_diag", jnp.zeros_like(q[:1]))
    P = CostMatrix(None, added, added)
    if "cost.P" in data:
        matrix = _symmetric(_dense(data["cost.P"]))
        P = CostMatrix(DenseMatrix((matrix,)), added, added + diagonal(matrix))
    linked = first_size is not None and any(f"{block}.T" in data for block in blocks)
    return DenseStage(
        weight=weights[:, None],
        q=q,
        constant=data["cost.constant"],
        P=P,
        A=rows("A", n),
        Q=DenseForms(_symmetric(_dense(data["quad.P"]))) if "quad" in blocks else None,
        T=rows("T", first_size) if linked else None,
        b=DenseMatrix.stack([data[f"{block}.b"] for block in blocks] or [q[:1, :0]]).array,
        lower=data.get("lower"),
        upper=data.get("upper"),
        equalities=sizes.get("eq", 0),
        quadratics=sizes.get("quad", 0),
    )


def _shared(value: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], value)


def _dense(matrix: Any) -> Array:
    return matrix.todense() if isinstance(matrix, Sparse) else matrix


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2
