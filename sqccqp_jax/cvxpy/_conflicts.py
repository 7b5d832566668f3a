"""Which constraints of an infeasible model conflict, and at which nodes.

The solver's certificate lies inside the set of all certificates, so it gives some weight to rows that are not to blame.
Instead each of the user's rows gets a violation, and their sum of squares is minimised. The violations are unique, and
are themselves a certificate: one that is zero on every row with room to spare.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .._solution import Solution, Status
from ._affine import Affine
from ._conic import ConicForm, Entries, constants, joined
from ._model import Model, named
from ._packing import Packing, unpack
from ._reader import by_stage
from ._template import Layout

Move = tuple[np.ndarray, int]
"""Rows that violations move, in the shape of those violations, and the sign with which they do."""

_NEGLIGIBLE = 1e-4
"""The share of the largest violation below which one is not named. A row on the verge of conflict has about √tol."""
_MOST_NAMED = 8
"""How many constraints, and how many nodes of each, a warning lists."""


class Relaxation:
    """The problem of least violation, for one layout."""

    def __init__(self, model: Model, layout: Layout, revealed: Sequence[int]) -> None:
        self._model, self._stages = model, model.constraint_stages(revealed)
        moves = [_moves(layout.form, each) for each in model.problem.constraints]
        # A violation goes by the first of the rows that it moves.
        leaders = [[rows for rows, _ in each[:1]] for each in moves]
        self._packing = Packing.of(leaders, self._stages, len(layout.nodes.stages))
        rows = np.unique(joined(self._packing.rows))
        self.layout = _relaxed(layout, rows, moves)

        columns = self.layout.staging.columns
        added = sp.eye_array(columns.size, format="csr")[layout.form.shape[1] :]
        self._maps = [
            Affine.linear(added[np.searchsorted(rows, own)], columns, own.shape) for own in self._packing.rows
        ]
        self._compiled = jax.jit(self._violations)

    def read(self, solution: Solution) -> tuple[Any, ...]:
        return unpack(self._packing.shapes, self._compiled(solution))

    def _violations(self, solution: Solution) -> list[Array]:
        nodes, inputs = self.layout.nodes, by_stage(solution.x, solution.y)

        def move(picked: Array, source: int, target: int) -> Array:
            sizes = jnp.abs(picked)
            return nodes.up(sizes, source, target, "max") if source > target else nodes.down(sizes, source, target)

        def at(stage: int, violations: Affine) -> Array:
            sizes = violations(inputs, functools.partial(move, target=stage))
            sizes = jnp.where(solution.status <= Status.INACCURATE, sizes, np.nan)
            return jnp.broadcast_to(sizes, nodes.leads[stage] + violations.shape)

        return list(map(at, nodes.stages, self._maps))

    def describe(self, solution: Solution) -> str:
        """Names the constraints and nodes that give way."""
        violations = unpack(self._packing.shapes, jax.device_get(self._compiled(solution)))
        worst = [
            np.max(each, axis=tuple(range(stage > 0, np.ndim(each))), initial=0)
            for each, stage in zip(violations, self._stages, strict=True)
        ]
        least, lines = _NEGLIGIBLE * max((each.max(initial=0) for each in worst), default=0), []
        for index, (constraint, sizes) in enumerate(zip(self._model.problem.constraints, worst, strict=True)):
            if (nodes := np.flatnonzero(sizes > least)).size:
                lines.append(f"constraints[{index}], {named(constraint)}{self._place(self._stages[index], nodes)}")
        return "these constraints conflict, and `layer.conflicts` says by how much:\n  " + _abridged(lines, "\n  ")

    def _place(self, stage: int, nodes: np.ndarray) -> str:
        if stage == 0:
            return ""
        if self._model.parents:
            return f", at {numbered('node', nodes)} of stages[{stage}]"
        return f", in {numbered('scenario', nodes)}"


def _moves(form: ConicForm, constraint: Any) -> list[Move]:
    """How a constraint gives way. A cone has one violation, which moves its rows in a direction that is inside it."""
    parts = form.arranged(constraint)
    if not parts:
        return []
    if isinstance(constraint, cp.ExpCone):
        return list(zip(parts, (-1, 1, 1), strict=True))
    if isinstance(constraint, cp.PowConeND):
        bases = parts[0].T if constraint.axis == 1 else parts[0]
        return [(rows, 1) for rows in bases.reshape(-1, constraint.num_cones())]
    return [(rows, 1) for rows in parts[: 2 if isinstance(constraint, cp.PowCone3D) else 1]]


def _relaxed(layout: Layout, rows: np.ndarray, moves: Sequence[list[Move]]) -> Layout:
    """Appends a column e for each of these rows, to give b − Av ± e, and replaces the cost by ½|e|²."""
    form, staging, width = layout.form, layout.staging, layout.revealed.size + 1
    added = form.shape[1] + np.arange(rows.size)
    ones = constants(np.ones(rows.size), width)
    signs, leaders = np.zeros(form.shape[0]), np.zeros(form.shape[0], int)
    for each in moves:
        for own, sign in each:
            signs[own], leaders[own] = sign, each[0][0]
    moved = np.flatnonzero(signs)
    form = dataclasses.replace(
        form,
        P=Entries(added, added, ones),
        q=sp.csr_array((form.shape[1] + rows.size, width)),
        constant=sp.csr_array((1, width)),
        A=form.A.joined(Entries(moved, added[np.searchsorted(rows, leaders[moved])], constants(-signs[moved], width))),
    )
    columns = np.r_[staging.columns, staging.rows[rows]]
    return dataclasses.replace(layout, form=form, staging=staging._replace(columns=columns))


def numbered(noun: str, indices: np.ndarray) -> str:
    return f"{noun}{'s' * (indices.size > 1)} {_abridged(list(map(str, indices)), ', ')}"


def _abridged(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] if len(items) > _MOST_NAMED else []
    return separator.join(items[:_MOST_NAMED] + more)
