"""The KKT equations of all stages, factored together. Only the bounds are eliminated beforehand."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.records import record, static
from .._native.windows import Window
from .elimination import Elimination, put_with_bounds, stage_equations, without_bounds
from .flat import Pair, RowVector, Scalar
from .maps import QuadraticDuals, QuadraticJacobians
from .sweep import sweep_of


@record
class ExtensiveForm(Elimination):
    """Its stages are plain, even where the system's are packed."""

    plan: Hashable = static()
    on_kernels: bool = static()

    def factor(
        self, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar
    ) -> tuple[Any, ...]:
        s, Qv = sweep_of(self), tuple(_unpacked(each, stage.count) for each, stage in zip(Qv, self.stages, strict=True))
        equations = [stage_equations(s, Qv, quad_duals, diagonals, pivot_shift) for _ in s.visit(range(len(Qv)))]
        return (self.stages[0].factor_whole(self.stages, self.plan, equations, self.on_kernels),)

    def substitute(
        self, factors: Sequence[Any], Qv: QuadraticJacobians, inverse_W: RowVector, sides: Sequence[Pair]
    ) -> list[Pair]:
        def solved(rhs: Pair) -> Pair:
            s, indices = sweep_of(self, spare=0), range(len(self.stages))
            found = factors[0].solve([without_bounds(s, inverse_W, rhs) for _ in s.visit(indices)])
            for index in s.visit(indices):
                dv, general = found[index]
                put_with_bounds(s, inverse_W, rhs, dv, jnp.where(s.rows(inverse_W).general != 0, general, 0))
            return Pair(*s.results())

        return list(map(solved, sides))


def _unpacked(operator: Any, count: int) -> Any:
    def is_window(part: Any) -> bool:
        return isinstance(part, Window)

    return jax.tree.map(lambda part: part.array()[:count] if is_window(part) else part, operator, is_leaf=is_window)
