"""The operators of `_operators.py`, and the technology matrix, for the CPU kernels."""

import dataclasses
from typing import Any

from .._backends.low_rank import LowRankTechnology
from .._backends.packed.operators import Rows, pack
from .._jax.records import record, static
from .._native.routine import Routine, Slice
from .._native.windows import Grouping, Window
from ._operators import Grid, PathRows, Weights


@record
class PackedWeights:
    """Q and R are multiplied by the step."""

    Q: Window | None
    R: Window | None
    final: Window | None
    grid: Grid

    @classmethod
    def of(cls, grouping: Grouping, weights: Weights) -> "PackedWeights":
        parts = (weights.Q, weights.step[0]), (weights.R, weights.step[0]), (weights.final, 1)
        Q, R, final = (None if matrices is None else pack(grouping, scale * matrices) for matrices, scale in parts)
        return cls(Q, R, final, weights.grid)

    def __abs__(self) -> "PackedWeights":
        return dataclasses.replace(
            self, Q=self.Q and abs(self.Q), R=self.R and abs(self.R), final=self.final and abs(self.final)
        )

    def apply(self, r: Routine, to: Slice, v: Slice) -> None:
        steps, n, m = self.grid.steps, self.grid.states, self.grid.controls
        (to_x, to_u), (x, u) = to.split(self.grid.state_entries), v.split(self.grid.state_entries)
        if self.Q is not None:
            Q = r.read(self.Q)
            with r.repeat(steps + 1) as now:
                r.matvec(now(to_x, n), now(Q, n * n), now(x, n))
            # The trapezoidal rule gives the ends half weight.
            r.matvec(to_x[:n], Q[: n * n], x[:n], -0.5)
            r.matvec(to_x[-n:], Q[-n * n :], x[-n:], -0.5)
        if self.R is not None:
            R = r.read(self.R)
            with r.repeat(steps) as now:
                r.matvec(now(to_u, m), now(R, m * m), now(u, m))
        if self.final is not None:
            r.matvec(to_x[-n:], r.read(self.final), x[-n:])


@record
class PackedIntegralForms:
    weights: tuple[PackedWeights, ...]
    size: int = static()

    def __abs__(self) -> "PackedIntegralForms":
        return PackedIntegralForms(tuple(map(abs, self.weights)), self.size)

    @property
    def entries(self) -> int:
        return len(self.weights) * self.size

    def write(self, r: Routine, to: Slice, v: Slice) -> None:
        for row, weights in zip(to.rows(len(self.weights)), self.weights, strict=True):
            weights.apply(r, row, v)

    def operator(self, entries: Any) -> Rows:
        return Rows((entries,), (len(self.weights),), self.size)


@record
class PackedPathRows:
    transition: Window
    """Φ'."""
    response: Window
    """Γ'."""
    integrals: Rows
    grid: Grid
    arrival: int = static(default=-1)

    @classmethod
    def of(cls, grouping: Grouping, rows: PathRows) -> "PackedPathRows":
        transition, response = (pack(grouping, matrices.mT) for matrices in (rows.transition, rows.response))
        return cls(transition, response, Rows.of(grouping, rows.integrals), rows.grid)

    def __abs__(self) -> "PackedPathRows":
        return PackedPathRows(abs(self.transition), abs(self.response), abs(self.integrals), self.grid, arrival=1)

    def apply(self, r: Routine, to: Slice, v: Slice, times: float = 1) -> None:
        n, m, transition, response = (
            self.grid.states,
            self.grid.controls,
            r.read(self.transition),
            r.read(self.response),
        )
        (defects, integrals), (x, u) = to.split(self.grid.state_entries), v.split(self.grid.state_entries)
        r.add(defects, x, times * self.arrival)
        with r.repeat(self.grid.steps) as now:
            r.rmatvec(now(defects[n:], n), now(transition, n * n), now(x, n), times)
            r.rmatvec(now(defects[n:], n), now(response, m * n), now(u, m), times)
        self.integrals.apply(r, integrals, v, times)

    def adjoint(self, r: Routine, to: Slice, w: Slice, times: float = 1) -> None:
        n, m, transition, response = (
            self.grid.states,
            self.grid.controls,
            r.read(self.transition),
            r.read(self.response),
        )
        (costates, duals), (x, u) = w.split(self.grid.state_entries), to.split(self.grid.state_entries)
        r.add(x, costates, times * self.arrival)
        with r.repeat(self.grid.steps) as now:
            r.matvec(now(x, n), now(transition, n * n), now(costates[n:], n), times)
            r.matvec(now(u, m), now(response, m * n), now(costates[n:], n), times)
        self.integrals.adjoint(r, to, duals, times)


@record
class PackedTechnology:
    shared: Rows
    to_entries: Window
    to_inequalities: Window
    own: Rows | None
    own_rows: tuple[int, ...] = static()
    entries: int = static()
    equalities: int = static()

    @classmethod
    def of(cls, grouping: Grouping, T: LowRankTechnology) -> "PackedTechnology":
        mixing = pack(grouping, T.to_entries), pack(grouping, T.to_inequalities)
        return cls(
            Rows.of(grouping, T.shared),
            *mixing,
            T.own and Rows.of(grouping, T.own),
            T.own_rows,
            T.entries,
            T.equalities,
        )

    def __abs__(self) -> "PackedTechnology":
        parts = {name: getattr(self, name) for name in ("shared", "to_entries", "to_inequalities", "own")}
        return dataclasses.replace(self, **{name: abs(part) for name, part in parts.items() if part is not None})

    def apply(self, r: Routine, to: Slice, x: Slice) -> None:
        self.apply_in_parts(r, to[: self.entries], to[self.equalities :], x)

    def adjoint(self, r: Routine, to: Slice, w: Slice) -> None:
        self.adjoint_of_parts(r, to, w[: self.entries], w[self.equalities :])

    def apply_in_parts(self, r: Routine, entries: Slice, inequalities: Slice, x: Slice) -> None:
        self.shared.apply(r, features := r.scratch(sum(self.shared.heights)), x)
        r.matvec(entries, r.read(self.to_entries), features)
        r.matvec(inequalities, r.read(self.to_inequalities), features)
        if self.own is not None:
            self.own.apply(r, own := r.scratch(len(self.own_rows)), x)
            for row, value in zip(self.own_rows, own.rows(len(own)), strict=True):
                r.add(inequalities[row : row + 1], value)

    def adjoint_of_parts(self, r: Routine, to: Slice, entries: Slice, inequalities: Slice) -> None:
        r.rmatvec(features := r.scratch(sum(self.shared.heights)), r.read(self.to_entries), entries)
        r.rmatvec(features, r.read(self.to_inequalities), inequalities)
        self.shared.adjoint(r, to, features)
        if self.own is not None:
            own = r.scratch(len(self.own_rows))
            for row, value in zip(self.own_rows, own.rows(len(own)), strict=True):
                r.add(value, inequalities[row : row + 1])
            self.own.adjoint(r, to, own)
