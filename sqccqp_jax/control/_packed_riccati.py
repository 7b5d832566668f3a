"""The Riccati sweeps and their low-rank correction as kernel routines, in the symbols of `_riccati.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backends.low_rank import LowRankFactor, LowRankTechnology, SchurVectors
from .._backends.packed.operators import by_rows, packed
from .._jax.devices import Devices
from .._jax.records import record
from .._kkt.packed import PackedStage, RoutineEquations
from .._native.expression import Expression
from .._native.routine import Routine, Slice
from .._native.windows import Grouping, Window, triangle
from .._settings import Settings
from ._operators import Grid, IntegralForms, PathRows, Weights

_MOST_IN_LANES = 2_000_000
"""Lanes pay even out of cache, since the matrices are too small to fill vectors. This bounds a thread's memory."""

Now = Callable[[Slice, int], Slice]


class _Sweeps(NamedTuple):
    """At each time in turn: P, C', F', L, and the virtual control's column of Γ."""

    cost_to_go: Slice
    closed_loop: Slice
    feedback: Slice
    root: Slice
    virtual: Slice

    @staticmethod
    def sizes(grid: Grid) -> list[int]:
        steps, n, m = grid.steps, grid.states, grid.controls + 1
        return [(steps + 1) * triangle(n), steps * n * n, steps * n * m, steps * triangle(m), steps * n]


def riccati_grouping(stage: Any) -> Grouping:
    entries = sum(_Sweeps.sizes(stage.grid))
    return Grouping.of(stage.count, stage.q.dtype, entries, _MOST_IN_LANES)


@record
class _AtStart:
    """What the Schur complement needs of a `LinkedSolver`."""

    hessian: Float[Array, "K n n"]

    def initial_gradient(self, columns: Array) -> Array:
        return columns

    def initial_hessian(self) -> Array:
        return self.hessian


@record
class _Factor:
    entries: Window
    """The `_Sweeps`, and then g and z of each of the columns."""
    low_rank: LowRankFactor

    @property
    def rank(self) -> int:
        return self.low_rank.root.shape[1]

    def schur_complement(self, devices: Devices) -> SchurVectors:
        return self.low_rank.schur_complement(devices)


@record
class PackedRiccati(PackedStage):
    warm_start_share = Settings.shifted_plan_share

    P: Weights
    A: PathRows
    Q: IntegralForms | None
    T: LowRankTechnology | None
    plain_T: LowRankTechnology | None

    @classmethod
    def of(cls, stage: Any) -> "PackedRiccati":
        grouping = riccati_grouping(stage)
        parts = packed(grouping, {"P": stage.P, "A": stage.A, "Q": stage.Q, "T": stage.T})
        return cls.like(stage, **parts, plain_T=stage.T, grouping=grouping)

    @property
    def _grid(self) -> Grid:
        return self.A.grid

    @property
    def _reduced_sizes(self) -> tuple[int, int]:
        """Those of g and z."""
        return self._grid.state_entries, self._grid.steps * (self._grid.controls + 1)

    def _dynamics(self, r: Routine) -> list[Slice]:
        """Φ' and Γ'."""
        return [Expression.of(r, matrices).entries for matrices in (self.A.transition, self.A.response)]

    def _parts(self, entries: Slice, rank: int) -> tuple[_Sweeps, Slice, Slice]:
        *sweeps, g, z = entries.split(*_Sweeps.sizes(self._grid), rank * self._grid.state_entries)
        return _Sweeps(*sweeps), g, z

    def _work_parts(self, work: Slice) -> list[Slice]:
        """a, then g, which takes the place of its states' part, z, the equalities' c, and the inequalities' dλ."""
        a, *rest = work.split(self.size, self._reduced_sizes[1], self.equalities)
        return [a, a[: self._grid.state_entries], *rest]

    def work_size(self, factor: _Factor) -> int:
        return self.size + self._reduced_sizes[1] + self.equalities + factor.rank

    def factor(self, equations: RoutineEquations, schur_complement: SchurVectors | None = None) -> Any:
        r, n, count, m = equations.W.routine, self._grid.states, self.count, self.quadratics
        rank = m + (0 if schur_complement is None else len(schur_complement))
        entries = r.result(sum(_Sweeps.sizes(self._grid)) + rank * sum(self._reduced_sizes))
        sweeps, g, z = self._parts(entries, rank)
        self._factor_backwards(r, sweeps, equations)

        gradients = by_rows(r, self.A.integrals).store(r.scratch(m * self.size))
        columns = gradients.rows(m)
        if self.Q is not None:
            by_rows(r, equations.Qv).add_to(gradients)
        if schur_complement is not None:
            columns += r.read(Window.by_scenario(schur_complement[None])).rows(rank - m)
        sides = list(zip(columns, g.rows(rank), z.rows(rank), strict=True))
        for a, its_g, _ in sides:
            r.add(its_g, a[: len(its_g)])
        self._reduce(r, sweeps, sides, None)

        size = rank * rank + rank * n + n * n + m
        small = r.result(size, block=1)
        normal, at_start, hessian, of_inequalities = small.split(rank * rank, rank * n, n * n)
        r.add(of_inequalities, equations.W.entries[self.equalities :])
        r.product(normal, z, z, self._reduced_sizes[1])
        for to, column in zip(at_start.rows(rank), g.rows(rank), strict=True):
            r.add(to, column[:n])
        low, high = np.sort(np.indices((n, n)).reshape(2, -1), axis=0)
        r.scatter(hessian, np.arange(n * n), sweeps.cost_to_go, high * (high + 1) // 2 + low)
        kept, found = r.run(entries, small)
        parts = jnp.split(found.vector.reshape(count, size), [rank * rank, rank * (rank + n), size - m], axis=1)
        products, initial_gradients = parts[0].reshape(count, rank, rank), parts[1].reshape(count, rank, n)
        solver, W, shift = _AtStart(parts[2].reshape(count, n, n)), parts[3], equations.pivot_shift
        return _Factor(
            kept,
            LowRankFactor.from_products(solver, initial_gradients, products, W, self.equalities, shift, self.plain_T),
        )

    def _factor_backwards(self, r: Routine, sweeps: _Sweeps, equations: RoutineEquations) -> None:
        """Finds the sweeps' matrices, backwards in time."""
        steps, n, m = self._grid.steps, self._grid.states, self._grid.controls
        on_states, on_controls = equations.diagonal.entries.split(self._grid.state_entries)
        W, shift = equations.W.entries, self.pivot_shift(equations)
        transition, response = self._dynamics(r)
        Q, R, final = (self._weighted(r, equations, name, size) for name, size in (("Q", n), ("R", m), ("final", n)))

        # The part of P that does not depend on later times.
        with r.repeat(steps + 1) as now:
            r.symmetrise(now(sweeps.cost_to_go, triangle(n)), now(Q, n * n), n)
        for end, at_end in ((sweeps.cost_to_go, Q[: n * n]), (sweeps.cost_to_go[-triangle(n) :], Q[-n * n :])):
            r.symmetrise(end[: triangle(n)], r.copy(at_end, -0.5), n)
        r.symmetrise(sweeps.cost_to_go[-triangle(n) :], final, n)
        with r.repeat(steps + 1) as now:
            r.add_diagonal(now(sweeps.cost_to_go, triangle(n)), now(on_states, n))

        with r.repeat(steps, backwards=True) as now:
            here, later = now(sweeps.cost_to_go, triangle(n)), now(sweeps.cost_to_go[triangle(n) :], triangle(n))
            closed, feedback, root, virtual = self._at(now, sweeps)
            _find_virtual_control(r, virtual, later, now(W[n:], n))
            controls, effort = r.scratch((m + 1) * n), r.scratch((m + 1) ** 2)
            r.add(controls[: m * n], now(response, m * n))
            r.add(controls[m * n :], virtual)
            for to, row in zip(effort.rows(m + 1), now(R, m * m).rows(m), strict=False):
                r.add(to[:m], row)
            r.add(effort[:: m + 2][:m], now(on_controls, m))
            r.fill(effort[-1:], 1)

            weighted = _rows_times(r, controls, later, n)
            r.symmetrise(root, effort, m + 1)
            r.gram(root, weighted, controls, n)
            r.cholesky(root, m + 1, shift)
            r.add(closed, now(transition, n * n))
            r.product(feedback, closed, weighted, n)
            r.solve_lower(feedback, root, m + 1)
            for of_closed, row in zip(closed.rows(n), feedback.rows(n), strict=True):
                r.solve_upper(row, root)
                r.rmatvec(of_closed, controls, row, -1)
            r.product(paid := r.scratch(len(feedback)), feedback, effort, m + 1)
            r.gram(here, paid, feedback, m + 1)
            r.gram(here, _rows_times(r, closed, later, n), closed, n)

    def _weighted(self, r: Routine, equations: RoutineEquations, name: str, size: int) -> Slice:
        """One kind of weight in H: for each time, or once if no term varies."""
        scales = [self.read(r, self.probability).entries, *equations.quad_duals.entries.rows(self.quadratics)]
        windows = [getattr(weights, name) for weights in (self.P, *(self.Q.weights if self.Q else ()))]
        terms = [(scale, r.read(window)) for scale, window in zip(scales, windows, strict=True) if window is not None]
        total = r.scratch(max([size * size, *(len(matrices) for _, matrices in terms)]))
        with r.repeat(len(total) // max(size * size, 1)) as now:
            for scale, matrices in terms:
                r.multiply(now(total, size * size), now(matrices, size * size), scale)
        return total

    def _at(self, now: Now, sweeps: _Sweeps) -> list[Slice]:
        return [now(part, len(part) // self._grid.steps) for part in sweeps[1:]]

    def _reduce(self, r: Routine, sweeps: _Sweeps, sides: list[tuple[Slice, Slice, Slice]], c: Slice | None) -> None:
        """Finds g and z for each (a, g, z), where g begins as the states' part of a."""
        steps, n, m, response = self._grid.steps, self._grid.states, self._grid.controls, self._dynamics(r)[1]
        for _, g, _ in sides:
            if c is not None:
                with r.repeat(steps + 1) as now:
                    r.symmetric_matvec(now(g, n), now(sweeps.cost_to_go, triangle(n)), now(c, n))
        with r.repeat(steps, backwards=True) as now:
            closed, feedback, root, virtual = self._at(now, sweeps)
            for a, g, whole_z in sides:
                here, later, z = now(g, n), now(g[n:], n), now(whole_z, m + 1)
                r.add(z[:m], now(a[len(g) :], m))
                r.matvec(here, feedback, z, -1)
                r.matvec(here, closed, later)
                r.matvec(z[:m], now(response, m * n), later)
                r.matvec(z[m:], virtual, later)
                r.solve_lower(z, root, m + 1)

    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        sweeps, columns_g, columns_z = self._parts(r.read(factor.entries), factor.rank)
        a, g, z, defects, ddual = self._work_parts(work)
        r.add(defects, c[: self.equalities])
        self._reduce(r, sweeps, [(a, g, z)], defects)
        r.matvec(excess := r.scratch(factor.rank), columns_z, z)
        r.matvec(excess, columns_g, defects, -1)
        r.add(excess[: self.quadratics], c[self.equalities :], -1)
        _solve_rows(r, factor, ddual, excess)
        if self.T is None:
            return None
        initial = r.copy(g[: self.T.initial_rows], -1)
        if self.T.initial_rows:
            r.rmatvec(initial, r.read(Window.by_scenario(factor.low_rank.columns)), ddual)
        return self.T.adjoint_of_parts(Expression.of(r, initial), Expression.of(r, ddual))

    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        steps, n, m, response = self._grid.steps, self._grid.states, self._grid.controls, self._dynamics(r)[1]
        sweeps, columns_g, columns_z = self._parts(r.read(factor.entries), factor.rank)
        _, g, z, c, weights = self._work_parts(work)
        (x, u), (costates, of_inequalities) = dv.split(self.equalities), ddual.split(self.equalities)
        weights, z = r.copy(weights), r.copy(z)
        if self.T is not None:
            initial, Tdx = (Expression.of(r, part).entries for part in self.T.parts(dx))
            if self.T.initial_rows:
                r.add(x[:n], initial)
                r.matvec(Tdx, r.read(Window.by_scenario(factor.low_rank.columns)), x[:n])
            _solve_rows(r, factor, weights, Tdx)
        r.add(of_inequalities, weights[: self.quadratics])
        r.rmatvec(z, columns_z, weights, -1)
        r.add(x, c, -1)
        with r.repeat(steps) as now:
            closed, feedback, root, virtual = self._at(now, sweeps)
            here, later, free = now(x, n), now(x[n:], n), now(z, m + 1)
            r.solve_upper(free, root)
            r.rmatvec(later, closed, here)
            r.rmatvec(later, now(response, m * n), free[:m])
            r.rmatvec(later, virtual, free[m:])
            r.rmatvec(free, feedback, here, -1)
            r.add(now(u, m), free[:m])
        r.add(moved := r.copy(x), c)
        with r.repeat(steps + 1) as now:
            r.symmetric_matvec(now(costates, n), now(sweeps.cost_to_go, triangle(n)), now(moved, n))
        r.add(costates, g, -1)
        r.rmatvec(costates, columns_g, weights)


def _find_virtual_control(r: Routine, virtual: Slice, later: Slice, W: Slice) -> None:
    """√W in the state whose cost to go most exceeds the price 1/W, if any does."""
    index = np.arange(len(W))
    diagonal, over_price, inverse_root, root = r.scratch(4 * len(W)).rows(4)
    r.scatter(diagonal, index, later, index * (index + 3) // 2)
    r.multiply(over_price, diagonal, W)
    r.invert_root(inverse_root, W)
    r.multiply(root, W, inverse_root)
    r.pick(virtual, over_price, root, above=1)


def _rows_times(r: Routine, matrix: Slice, symmetric: Slice, n: int) -> Slice:
    result = r.scratch(len(matrix))
    for to, row in zip(result.rows(len(matrix) // n), matrix.rows(len(matrix) // n), strict=True):
        r.symmetric_matvec(to, symmetric, row)
    return result


def _solve_rows(r: Routine, factor: _Factor, to: Slice, c: Slice) -> None:
    root = r.read(Window.by_scenario(factor.low_rank.root))
    r.matvec(half := r.scratch(len(c)), root, c)
    r.rmatvec(to, root, half)
