"""Which constraints of an infeasible model conflict, and in which scenarios.

The solver's certificate lies inside the set of all certificates, so it gives some weight to rows that are not to blame.
Instead each of the user's rows gets a violation, and their sum of squares is minimised. The violations are unique, and
are themselves a certificate: one that is zero on every row with room to spare.
"""

import dataclasses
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
from ._conic import ConicForm, Entries, constants
from ._model import Model, named
from ._packing import Packing, unpack
from ._template import Layout

Move = tuple[np.ndarray, int]
"""Rows that violations move, in the shape of those violations, and the sign with which they do."""

_NEGLIGIBLE = 1e-4
"""The share of the largest violation below which one is not named. A row on the verge of conflict has about √tol."""
_MOST_NAMED = 8
"""How many constraints, and how many scenarios of each, a warning lists."""


class Relaxation:
    """The problem of least violation, for one choice of random parameters."""

    def __init__(self, model: Model, layout: Layout, random: Sequence[bool]) -> None:
        self._constraints = model.problem.constraints
        self._by_scenario = [model.is_by_scenario(each, random) for each in self._constraints]
        moves = [_moves(layout.form, each) for each in self._constraints]
        # A violation goes by the first of the rows that it moves.
        self._packing = Packing.of([[rows for rows, _ in each[:1]] for each in moves], self._by_scenario)
        rows = np.union1d(self._packing.shared, self._packing.by_scenario)
        self.layout = _relaxed(layout, rows, moves)

        def violations(own: np.ndarray) -> Affine:
            second = self.layout.staging.second_columns
            added = layout.form.shape[1] + np.searchsorted(rows, own)
            return Affine.linear(sp.eye_array(second.size, format="csr")[added], second, own.shape)

        self._shared, self._own = violations(self._packing.shared), violations(self._packing.by_scenario)
        self._compiled = jax.jit(self._violations)

    def read(self, solution: Solution) -> tuple[Any, ...]:
        return unpack(self._packing.shapes, *self._compiled(solution))

    def _violations(self, solution: Solution) -> tuple[Array, Array]:
        def spread(violations: Affine) -> Array:
            sizes = jnp.abs(violations(solution.x, solution.y))
            sizes = jnp.where(solution.status <= Status.INACCURATE, sizes, np.nan)
            return jnp.broadcast_to(sizes, (len(solution.y) or 1, *violations.shape))

        return spread(self._shared).max(axis=0), spread(self._own)

    def describe(self, solution: Solution) -> str:
        """Names the constraints and scenarios that give way."""
        violations = unpack(self._packing.shapes, *jax.device_get(self._compiled(solution)))
        worst = [
            np.max(each, axis=tuple(range(by_scenario, np.ndim(each))), initial=0)
            for each, by_scenario in zip(violations, self._by_scenario, strict=True)
        ]
        least, lines = _NEGLIGIBLE * max((each.max(initial=0) for each in worst), default=0), []
        for index, (constraint, sizes) in enumerate(zip(self._constraints, worst, strict=True)):
            if (scenarios := np.flatnonzero(sizes > least)).size:
                line = f"constraints[{index}], {named(constraint)}"
                if self._by_scenario[index]:
                    line += f", in scenario{'s' * (scenarios.size > 1)} {_abridged(list(map(str, scenarios)), ', ')}"
                lines.append(line)
        return "these constraints conflict, and `layer.conflicts` says by how much:\n  " + _abridged(lines, "\n  ")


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
    form, staging, width = layout.form, layout.staging, layout.random.size + 1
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
    second_columns = np.r_[staging.second_columns, staging.second_rows[rows]]
    return dataclasses.replace(layout, form=form, staging=staging._replace(second_columns=second_columns))


def _abridged(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] if len(items) > _MOST_NAMED else []
    return separator.join(items[:_MOST_NAMED] + more)
