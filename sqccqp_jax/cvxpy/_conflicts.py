"""Which constraints of an infeasible model conflict, and in which scenarios.

The solver's certificate lies inside the set of all certificates, so it gives some weight to rows that are not to blame.
Instead each of the user's rows gets a violation, and their sum of squares is minimised. The violations are unique, and
are themselves a certificate: one that is zero on every row with room to spare.
"""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .._solution import Solution, Status
from ._affine import Affine
from ._conic import Entries, constants
from ._model import Model
from ._packing import Packing, unpack
from ._template import Layout

_NEGLIGIBLE = 1e-4
"""The share of the largest violation below which one is not named. A row on the verge of conflict has about √tol."""
_MOST_NAMED = 8
"""How many constraints, and how many scenarios of each, a warning lists."""
_LONGEST_NAME = 100
"""The characters of a constraint that a warning shows. CVXPY prints constants in full."""


class Relaxation:
    """The problem of least violation, for one choice of random parameters."""

    def __init__(self, model: Model, layout: Layout, random: Sequence[bool]) -> None:
        self._constraints = model.problem.constraints
        self._by_scenario = [model.is_by_scenario(each, random) for each in self._constraints]
        # Of a cone, only the t gives way.
        parts = [layout.form.arranged(each)[:1] for each in self._constraints]
        self._packing = Packing.of(parts, self._by_scenario)
        rows = np.union1d(self._packing.shared, self._packing.by_scenario)
        self.layout = _relaxed(layout, rows)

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
                line = f"constraints[{index}], {textwrap.shorten(str(constraint), _LONGEST_NAME, placeholder=' …')}"
                if self._by_scenario[index]:
                    line += f", in scenario{'s' * (scenarios.size > 1)} {_abridged(list(map(str, scenarios)), ', ')}"
                lines.append(line)
        return "these constraints conflict, and `layer.conflicts` says by how much:\n  " + _abridged(lines, "\n  ")


def _relaxed(layout: Layout, rows: np.ndarray) -> Layout:
    """Appends a column e for each of these rows, to give b − Av + e, and replaces the cost by ½|e|²."""
    form, staging, width = layout.form, layout.staging, layout.random.size + 1
    added = form.shape[1] + np.arange(rows.size)
    ones = constants(np.ones(rows.size), width)
    form = dataclasses.replace(
        form,
        P=Entries(added, added, ones),
        q=sp.csr_array((form.shape[1] + rows.size, width)),
        constant=sp.csr_array((1, width)),
        A=form.A.joined(Entries(rows, added, -ones)),
    )
    second_columns = np.r_[staging.second_columns, staging.second_rows[rows]]
    return dataclasses.replace(layout, form=form, staging=staging._replace(second_columns=second_columns))


def _abridged(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] if len(items) > _MOST_NAMED else []
    return separator.join(items[:_MOST_NAMED] + more)
