"""The linear maps of the extensive form. J is the Jacobian of all rows in all variables, with T and the bounds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.records import record, static
from .._native.expression import padded
from .flat import FlatVectors, Pair, RowVector, Vector
from .stage import AbstractStage, GeneralRows, Operator, StageRows, Variables
from .sweep import Sweep, sweep_of

QuadraticJacobians = tuple[Operator | None, ...]
"""Q(v) in each stage."""
QuadraticDuals = list[Float[Array, "K m_quad"]]
"""The multipliers of each stage's quadratic rows."""


@record
class Maps(FlatVectors):
    lower_sign: float = static(default=-1.0, kw_only=True)
    """The coefficient of v in the row of its lower bound."""

    @property
    def has_quadratic_rows(self) -> bool:
        return any(stage.Q is not None for stage in self.stages)

    def quadratic_duals(self, dual: RowVector) -> QuadraticDuals:
        general = (window.on(dual).array() for window in self.row_windows[::3])
        return [part[:, stage.linear_rows :] for stage, part in zip(self.stages, general, strict=False)]

    def by_scenario(self, values: Sequence[Float[Array, "#K 1"]]) -> Pair:
        """Gives every variable and every row of a scenario that scenario's value. There is an array for each stage."""
        # In two sweeps, since often only one result is used.
        of_v = self._map(lambda s: s.put(s.read(values[s.index])))[0]
        return Pair(of_v, self._map(lambda s: s.put(StageRows(*[s.read(values[s.index])] * 3)))[0])

    def Q(self, v: Vector) -> QuadraticJacobians:
        return self._map(lambda s: s.keep(_Q(s, v)))[0]

    def cost_curvature(self, v: Vector) -> Vector:
        """P v, times the probabilities."""
        return self._map(lambda s: s.put(_cost_curvature(s, v)))[0]

    def row_curvature(self, Qu: QuadraticJacobians, v: Vector) -> RowVector:
        """⟨u, Q[j] v⟩ in the quadratic rows, and zero in the others."""
        if not self.has_quadratic_rows:
            return jnp.zeros(self.sizes[1], self.dtype)
        return self._map(lambda s: s.put(_row_curvature(s, Qu[s.index], v)))[0]

    def dual_curvature(self, Qu: QuadraticJacobians, quad_duals: QuadraticDuals) -> Vector:
        """Σ λ[j] Q[j] u."""
        if not self.has_quadratic_rows:
            return jnp.zeros(self.sizes[0], self.dtype)
        return self._map(lambda s: s.put(_dual_curvature(s, Qu[s.index], quad_duals)))[0]

    def jacobian(self, Qv: QuadraticJacobians | None, dv: Vector, quadratic_share: float = 1.0) -> RowVector:
        """J dv, or without Qv its linear part. With dv = v and a share of ½, these are the rows' values."""
        rows = self._map(lambda s: s.put(self._jacobian(s, Qv and Qv[s.index], dv, quadratic_share)))[0]
        return self._rows_in_expectation(rows, dv)

    def adjoint(self, Qv: QuadraticJacobians, dual: RowVector) -> Vector:
        """J†λ."""
        return self._force_in_expectation(self._map(lambda s: s.put(self._adjoint(s, Qv[s.index], dual)))[0], dual)

    # These compute several maps at once, so that the kernels pass over the data only once.

    def evaluate(
        self, v: Vector, dual: RowVector, quadratic_share: float
    ) -> tuple[QuadraticJacobians, Vector, Vector, RowVector]:
        """Q(v), P v, J†λ and the `jacobian` times v."""

        def of_stage(s: Sweep) -> None:
            Qv = s.keep(_Q(s, v))
            s.put(_cost_curvature(s, v), self._adjoint(s, Qv, dual), self._jacobian(s, Qv, v, quadratic_share))

        curved, force, values, Qv = self._map(of_stage)
        return Qv, curved, self._force_in_expectation(force, dual), self._rows_in_expectation(values, v)

    def kkt_product(self, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, direction: Pair) -> Pair:
        """H dv + J†dλ, and J dv."""
        dv, ddual = direction

        def of_stage(s: Sweep) -> None:
            curved = _cost_curvature(s, dv) + _dual_curvature(s, _Q(s, dv), quad_duals)
            s.put(curved + self._adjoint(s, Qv[s.index], ddual), self._jacobian(s, Qv[s.index], dv))

        force, rows, _ = self._map(of_stage)
        return Pair(self._force_in_expectation(force, ddual), self._rows_in_expectation(rows, dv))

    def second_order(self, dv: Vector, quad_duals: QuadraticDuals) -> Pair:
        """The `dual_curvature` and the `row_curvature` along dv."""
        if not self.has_quadratic_rows:
            return Pair(*(jnp.zeros(size, self.dtype) for size in self.sizes))

        def of_stage(s: Sweep) -> None:
            Qdv = _Q(s, dv)
            s.put(_dual_curvature(s, Qdv, quad_duals), _row_curvature(s, Qdv, dv))

        return Pair(*self._map(of_stage)[:2])

    def _map(self, of_stage: Callable[[Sweep], object]) -> list[Any]:
        """The flat results, and last what each stage kept. A stage comes before its parent, to which it sends T†λ."""
        sweep = sweep_of(self)
        for _ in sweep.visit(reversed(range(len(self.stages)))):
            of_stage(sweep)
        return [*sweep.results(), tuple(value for values in sweep.kept for value in values)]

    def _jacobian(self, s: Sweep, Qv: Any, dv: Vector, quadratic_share: float = 1.0) -> StageRows:
        part = s.variables(dv)
        general = own_jacobian(s.stage, Qv, part, quadratic_share)
        if s.stage.T is not None:
            general += s.stage.T.apply(s.from_parents(self.windows[s.index - 1].on(dv)))
        return StageRows(general, self.lower_sign * part, part)

    def _adjoint(self, s: Sweep, Qv: Any, dual: RowVector) -> Variables:
        general, lower, upper = s.rows(dual)
        if s.stage.T is not None:
            s.sent.append(s.adjoint_sum(s.stage.T, general))
        return sum(map(s.read, s.received), own_adjoint(s.stage, Qv, general) + self.lower_sign * lower + upper)

    def _rows_in_expectation(self, rows: RowVector, v: Vector) -> RowVector:
        """Adds the scenarios' part of those rows."""
        if (E := self.stages[-1].E) is None:
            return rows
        return rows.at[self.expectation_rows].add(self.devices.sum((E * self.split(v)[1][:, None]).sum(axis=(0, 2))))

    def _force_in_expectation(self, force: Vector, dual: RowVector) -> Vector:
        """The adjoint of `_rows_in_expectation`."""
        if (E := self.stages[-1].E) is None:
            return force
        on_y = (E * dual[self.expectation_rows][None, :, None]).sum(axis=1)
        return force + self.join([jnp.zeros_like(self.stages[0].q), on_y])


def own_jacobian(stage: AbstractStage, Qv: Operator | None, v: Variables, quadratic_share: float = 1.0) -> GeneralRows:
    """(A + share · Qv) v: the general rows' Jacobian in the stage's own variables."""
    linear = stage.A.apply(v)
    return linear if Qv is None else linear + quadratic_share * padded(Qv.apply(v), stage.linear_rows, 0)


def own_adjoint(stage: AbstractStage, Qv: Operator | None, w: GeneralRows) -> Variables:
    linear = stage.A.adjoint(w)
    return linear if Qv is None else linear + Qv.adjoint(w[:, stage.linear_rows :])


def _Q(s: Sweep, v: Vector) -> Operator | None:
    return None if s.stage.Q is None else s.stage.Q.at(s.variables(v))


def _cost_curvature(s: Sweep, v: Vector) -> Variables:
    return s.read(s.stage.probability) * s.stage.P.apply(s.variables(v))


def _row_curvature(s: Sweep, Qu: Operator | None, v: Vector) -> StageRows:
    general = s.zeros() if Qu is None else padded(Qu.apply(s.variables(v)), s.stage.linear_rows, 0)
    return StageRows(general, s.zeros(), s.zeros())


def _dual_curvature(s: Sweep, Qu: Operator | None, quad_duals: QuadraticDuals) -> Variables:
    return s.zeros() if Qu is None else Qu.adjoint(s.read(quad_duals[s.index]))
