"""An extensive form as two stages, and their solution as that of the extensive form.

Its costs already hold the probabilities, which cannot be told from them. So each of K scenarios gets probability 1/K
and K times its costs, which leaves the objective and all duals as they were.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from .._problem import Cones, Cost, Linear, Problem, Quadratic, Stage
from .._solution import Certificate, Duals, Solution, StageDuals
from .._sparse import Sparse
from .parts import MOST_JOINING, as_scenarios, components, find_parts, is_even
from .seats import DROPPED, FIRST, JOINING, Seats, stacked, stems
from .text import quote
from .ties import Ties

if TYPE_CHECKING:
    from .model import StageNames

BLOCKS = ("eq", "ineq", "quad", "cones")
_MOST_NAMED = 3
"""The most columns that a message suggests."""


class Indivisible(Exception):
    """The model is not one of two stages with this first stage. The message says why."""


class Decomposition:
    """Seats every column and row of a model of one stage, whose matrices are all `Sparse`."""

    def __init__(self, whole: Stage, names: "StageNames", named: Bool[np.ndarray, "n"]) -> None:
        self._whole: Any = whole
        self._names, n = names, named.size
        self._A = {name: _as_csr(getattr(whole, name), n) for name in BLOCKS}
        self._b = {name: np.asarray(getattr(getattr(whole, name), "b", np.zeros(0))) for name in BLOCKS}
        self._sizes = np.array(getattr(whole.cones, "sizes", ()), int)
        self._ties = Ties(self._A["eq"], self._b["eq"])

        first, repeated = self._ties.originals(named), np.zeros(len(names.eq), bool)
        if first.all():
            raise Indivisible("the patterns match every column, so none is left for the scenarios")
        if (first != named).any() or not is_even(np.bincount(components(self._links(first, repeated)))):
            self._A["eq"], repeated = self._ties.straighten(first)
        links = self._links(first, repeated)
        if (found := find_parts(links, stems(names.eq + names.ineq))) is None:
            raise self._holds_together(links, first)
        labels, joining = found

        later = np.flatnonzero(~first)
        owner, link_owner = np.full(n, FIRST), np.full(links.shape[0], FIRST)
        owner[later] = as_scenarios(labels, stems([names.variables[j] for j in later]))
        link_owner[links.tocoo().row] = owner[later[links.indices]]
        link_owner[joining], link_owner[np.flatnonzero(repeated)] = JOINING, DROPPED

        self.scenarios = count = int(owner.max()) + 1
        self.columns = Seats.by_name(owner, count, names.variables)
        ends = np.cumsum([len(names.eq), len(names.ineq), len(names.quad), self._sizes.size])
        *of_rows, of_cones, _ = np.split(link_owner, ends)
        self.rows = {
            name: Seats.by_name(owners, count, getattr(names, name))
            for name, owners in zip(BLOCKS, of_rows, strict=False)
        }
        self.rows["cones"] = Seats.by_kind(of_cones.repeat(self._sizes), count, self._sizes.repeat(self._sizes))
        self._check_curvature()

    def problem(self) -> Problem:
        first, second = (self._stage(is_first) for is_first in (True, False))
        return Problem(first, second, np.full(self.scenarios, 1 / self.scenarios), self._expectation())

    def rejoin(self, solution: Solution) -> Solution:
        """The same solution for the model of one stage."""
        proof = solution.certificate
        certificate = Certificate(self.columns.rejoin(proof.x, proof.y), None, self._rejoin_duals(proof.duals))
        x, duals = self.columns.rejoin(solution.x, solution.y), self._rejoin_duals(solution.duals)
        return dataclasses.replace(solution, x=x, y=None, duals=duals, certificate=certificate)

    def _links(self, first: Bool[np.ndarray, "n"], repeated: Bool[np.ndarray, "eq"]) -> sp.csr_array:
        """The later columns in each equation, inequality, quadratic row and cone, then in each product of the cost."""

        def marks(links: Any, columns: Any, count: int) -> sp.csr_array:
            return sp.csr_array((np.ones(len(links)), (links, columns)), (count, first.size))

        eq, ineq, quad, cones = (abs(self._A[name]).tocoo() for name in BLOCKS)
        if self._whole.quad is not None:
            quad = quad + sum(
                marks(self._whole.quad.P.indices[0], side, quad.shape[0]) for side in self._whole.quad.P.indices[1:]
            )
        cone = np.arange(self._sizes.size).repeat(self._sizes)
        kept = ~repeated[eq.row]
        links = [
            marks(eq.row[kept], eq.col[kept], eq.shape[0]),
            ineq,
            quad,
            marks(cone[cones.row], cones.col, self._sizes.size),
        ]
        if (P := self._whole.cost.P) is not None:
            links.append(marks(np.tile(np.arange(P.values.size), 2), np.concatenate(P.indices), P.values.size))
        return sp.vstack(links, format="csr")[:, ~first]

    def _holds_together(self, links: sp.csr_array, first: Bool[np.ndarray, "n"]) -> Indivisible:
        sizes, uses = np.bincount(components(links)), np.bincount(links.indices, minlength=links.shape[1])
        busiest = np.flatnonzero(~first)[np.argsort(-uses, kind="stable")[:_MOST_NAMED]]
        examples = ", ".join(quote(self._names.variables[j]) for j in busiest)
        return Indivisible(
            f"the model does not fall apart into scenarios: rows join {sizes.max():,} of the {sizes.sum():,} columns "
            f"outside the first stage. Those in most rows are {examples}. "
            f"Name all columns that the scenarios share. Only a few rows, up to {MOST_JOINING}, may join them"
        )

    def _check_curvature(self) -> None:
        """A second stage is linear in the first, outside its cones."""
        is_first, crossing = self.columns.owner == FIRST, []
        if (P := self._whole.cost.P) is not None:
            i, j = P.indices
            crossing += [("the objective", column) for column in i[is_first[i] & ~is_first[j]][:1]]
        if self._whole.quad is not None:
            row, i, _ = self._whole.quad.P.indices
            bad = np.flatnonzero(is_first[i] & (self.rows["quad"].owner[row] != FIRST))
            crossing += [(f"row {quote(self._names.quad[row[k]])}", i[k]) for k in bad[:1]]
        for subject, column in crossing:
            raise Indivisible(
                f"{subject} has quadratic terms across the stages. "
                f"Give each scenario a column that equals {quote(self._names.variables[column])}, and use that"
            )

    def _stage(self, is_first: bool) -> Stage:
        whole, columns, scale = self._whole, self.columns, 1 if is_first else self.scenarios

        def vector(seats: Seats, values: Any, empty: Any) -> Any:
            if values is None:
                return None
            return values[seats.owner == FIRST] if is_first else seats.table(values, empty)

        def matrix(values: Any, indices: Any, *axes: Seats, on_x: bool = False) -> Sparse:
            """The entries of this stage, by the owner along the first axis. With `on_x`, those of T."""
            owner, across = axes[0].owner[indices[0]], axes[-1].owner[indices[-1]] == FIRST
            kept = owner == FIRST if is_first else (owner >= 0) & (across == on_x)
            shape = [seats.count(FIRST) if is_first else seats.width for seats in axes]
            shape[-1] = columns.count(FIRST) if on_x else shape[-1]
            places = [seats.place[index[kept]] for seats, index in zip(axes, indices, strict=True)]
            return stacked(values[kept], owner[kept].clip(0), places, (scale, *shape))

        def block(name: str, make: Callable[..., Any], empty: Any) -> Any:
            rows, A = self.rows[name], self._A[name].tocoo()
            if not (rows.count(FIRST) if is_first else rows.width):
                return None
            T = None if is_first else matrix(A.data, A.coords, rows, columns, on_x=True)
            A, b = matrix(A.data, A.coords, rows, columns), vector(rows, self._b[name], empty)
            return make(A=A, b=b, T=T if T is not None and T.values.size else None)

        def quadratic(**linear: Any) -> Quadratic:
            return Quadratic(
                matrix(whole.quad.P.values, whole.quad.P.indices, self.rows["quad"], columns, columns), **linear
            )

        def bound(values: Any, default: float) -> Any:
            # A column that a scenario lacks is in no row, and rests between −1 and 1.
            bounds = vector(
                columns, np.full(columns.owner.size, default) if values is None else values, np.sign(default)
            )
            return None if (bounds == default).all() else bounds

        P, P_diag = whole.cost.P, whole.cost.P_diag
        cost = Cost(
            scale * vector(columns, whole.cost.q, 0.0),
            None if P is None else matrix(scale * P.values, P.indices, columns, columns),
            None if P_diag is None else scale * vector(columns, P_diag, 0.0),
            whole.cost.constant if is_first else 0.0,
        )
        sizes, is_head = self._cones_of(is_first)
        return Stage(
            cost,
            block("eq", Linear, 0.0),
            block("ineq", Linear, np.inf),
            block("quad", quadratic, np.inf),
            bound(whole.lower, -np.inf),
            bound(whole.upper, np.inf),
            block("cones", lambda **linear: Cones(sizes=sizes, **linear), np.where(is_head, np.inf, 0.0)),
        )

    def _cones_of(self, is_first: bool) -> tuple[tuple[int, ...], Bool[np.ndarray, "rows"]]:
        """The sizes of a stage's cones, and which of their rows come first in one."""
        seats, heads = self.rows["cones"], np.cumsum(self._sizes) - self._sizes
        rows = np.flatnonzero(seats.owner == FIRST) if is_first else seats.first_items()
        is_head = np.isin(rows, heads)
        return tuple(self._sizes.repeat(self._sizes)[rows[is_head]].tolist()), is_head

    def _joining(self) -> list[tuple[str, Int[np.ndarray, "rows"], float]]:
        """The block, rows and sign of each run of rows in expectation. An equation is two inequalities."""
        runs = ("ineq", 1.0), ("eq", 1.0), ("eq", -1.0)
        return [(name, np.flatnonzero(self.rows[name].owner == JOINING), sign) for name, sign in runs]

    def _expectation(self) -> Linear | None:
        b = np.concatenate([sign * self._b[name][rows] for name, rows, sign in self._joining()])
        if not b.size:
            return None
        joined = sp.vstack([sign * self._A[name][rows] for name, rows, sign in self._joining()], format="coo")
        count, owner, place = self.scenarios, self.columns.owner[joined.col], self.columns.place[joined.col]
        later = owner >= 0
        indices, shape = (joined.row[later], place[later]), (count, b.size, self.columns.width)
        T = Sparse(joined.data[~later], (joined.row[~later], place[~later]), (b.size, self.columns.count(FIRST)))
        return Linear(
            stacked(count * joined.data[later], owner[later], indices, shape), b, T if T.values.size else None
        )

    def _rejoin_duals(self, duals: Duals) -> Duals:
        seats = self.rows | {"lower": self.columns, "upper": self.columns}
        joined = {name: seats[name].rejoin(getattr(duals.first, name), getattr(duals.second, name)) for name in seats}
        start = 0
        for name, rows, sign in self._joining():
            if rows.size:
                joined[name][rows] += sign * np.asarray(duals.expectation)[start : start + rows.size]
            start += rows.size
        joined["eq"] = self._ties.as_written(joined["eq"])
        return Duals(StageDuals(**joined), None)  # type: ignore[arg-type]


def _as_csr(block: Any, columns: int) -> sp.csr_array:
    if block is None:
        return sp.csr_array((0, columns))
    return sp.csr_array((block.A.values, block.A.indices), block.A.shape)
