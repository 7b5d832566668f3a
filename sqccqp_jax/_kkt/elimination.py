"""Block elimination of the KKT equations: first the bounds, and then each stage into its parent.

A bound's row has the one entry ±1, so its equation gives dλ = (±dv − c) / W. That adds 1/W to the diagonal of H.
"""

from collections.abc import Sequence
from typing import Any

from .._jax.targets import largest_to_the
from .flat import Pair, RowVector, Scalar
from .maps import QuadraticDuals, QuadraticJacobians
from .reductions import Reductions
from .stage import Factor, GeneralRows, StageEquations, StageRows, Variables
from .sweep import Sweep, sweep_of

LARGEST_W_POWER = 0.95
"""W is at most this power of the largest number, which leaves the sums in a factorisation room not to overflow."""


class Elimination(Reductions):
    def factor(
        self, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar
    ) -> tuple[Factor, ...]:
        """Each stage's `Factor`. `diagonals` are what is added to H, and 1/W."""
        s = sweep_of(self)
        factors: list[Factor] = []
        schur_complement = None
        for index in s.visit(reversed(range(len(self.stages)))):
            equations = stage_equations(s, Qv, quad_duals, diagonals, pivot_shift)
            factors.insert(0, s.stage.factor(equations, schur_complement))
            schur_complement = s.stage.T and factors[0].schur_complement(self.siblings_devices(index))
        return tuple(factors)

    def substitute(
        self, factors: Sequence[Factor | None], Qv: QuadraticJacobians, inverse_W: RowVector, sides: Sequence[Pair]
    ) -> list[Pair]:
        """Solves for each right-hand side. dλ is 0 where 1/W is, and a stage without a factor does not move."""
        s, indices = sweep_of(self, spare=0), range(len(self.stages))
        for index in s.visit(reversed(indices[1:])):
            for side, rhs in enumerate(sides):
                s.keep(_forward(s, factors[index], Qv[index], inverse_W, rhs, side))
        for index in s.visit(indices):
            for side, rhs in enumerate(sides):
                # The first stage turns the sweep round, so it does both halves in one visit.
                work = s.kept[index][side] if index else _forward(s, factors[0], Qv[0], inverse_W, rhs, side)
                dx = s.stage.T and s.from_parents(self.siblings_devices(index).agreed(s.kept[index - 1][side]))
                dv = _backward(s, factors[index], Qv[index], inverse_W, rhs, work, dx)
                if any(child.T for child in self.stages[index + 1 : index + 2]):
                    s.keep(dv)
        flats = s.results()
        return [self.agreed(pair) for pair in map(Pair, flats[::2], flats[1::2])]


def stage_equations(
    s: Sweep, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar
) -> StageEquations:
    inverse, least_inverse = s.rows(diagonals.rows), 1 / largest_to_the(LARGEST_W_POWER, s.layout.dtype)[None, None]
    diagonal = s.variables(diagonals.v) + inverse.lower + inverse.upper
    W = 1 / (inverse.general + s.read(least_inverse))
    return StageEquations(Qv[s.index], s.read(quad_duals[s.index]), diagonal, W, pivot_shift)


def without_bounds(s: Sweep, inverse_W: RowVector, rhs: Pair) -> tuple[Variables, GeneralRows]:
    """The stage's right-hand sides a and c, once its bounds are eliminated."""
    inverse, c = s.rows(inverse_W), s.rows(rhs.rows)
    return s.variables(rhs.v) - inverse.lower * c.lower + inverse.upper * c.upper, c.general


def put_with_bounds(s: Sweep, inverse_W: RowVector, rhs: Pair, dv: Variables, general: GeneralRows) -> None:
    inverse, c = s.rows(inverse_W), s.rows(rhs.rows)
    s.put(dv, StageRows(general, inverse.lower * (-1 * dv - c.lower), inverse.upper * (dv - c.upper)))


def _forward(s: Sweep, factor: Factor | None, Qv: Any, inverse_W: RowVector, rhs: Pair, side: int) -> Any:
    """Sends the Schur right-hand side to the parent, and returns work for `_backward`."""
    if factor is None:
        return None
    a, c = without_bounds(s, inverse_W, rhs)
    work, schur_rhs = s.forward(factor, Qv, a - s.read(s.received[side]) if s.received else a, c)
    s.sent += [] if schur_rhs is None else [schur_rhs]
    return work


def _backward(
    s: Sweep, factor: Factor | None, Qv: Any, inverse_W: RowVector, rhs: Pair, work: Any, dx: Any
) -> Variables:
    """Puts dv and dλ, and returns dv."""
    if factor is None:
        dv, general = s.zeros(s.stage.size), s.zeros()
    else:
        dv, general = s.backward(factor, Qv, work, dx, s.rows(inverse_W).general)
    put_with_bounds(s, inverse_W, rhs, dv, general)
    return dv
