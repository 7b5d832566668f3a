"""The Newton equations of the extensive form, solved by eliminating bounds and then scenarios.

With the slacks eliminated, the equations are symmetric:

    [H   J†          ] [dv]   [a]
    [J   −diag(s / λ)] [dλ] = [c]
"""

from typing import Any

import jax.numpy as jnp

from .._pytree import record
from .layout import Bends, Pair, Quadratics, RowVector
from .sizes import Sizes
from .stage import Equations, Factor
from .system import Point, System


def multiply(system: System, point: Point, bends: Bends, direction: Pair, in_hessian: Quadratics | None = None) -> Pair:
    """The exact matrix times a direction, which is zero in rows that are switched off."""
    dv, ddual = direction
    quad_duals = in_hessian or system.quadratics(point.dual)
    curved = system.cost_curvature(dv) + system.dual_curvature(system.bends(dv), quad_duals)
    rows = system.jacobian(bends, dv) - _softness(system, point) * ddual
    return curved + system.adjoint(bends, ddual), jnp.where(system.active, rows, 0)


def over_dual(system: System, point: Point) -> RowVector:
    """1/λ in rows with a slack, and 0 in the others."""
    return jnp.where(system.barrier, 1 / jnp.where(system.barrier, point.dual, 1), 0)


def _softness(system: System, point: Point) -> RowVector:
    return jnp.minimum(point.slack * over_dual(system, point), float(jnp.finfo(system.dtype).max) ** 0.95)


def regularisation(system: System, sizes: Sizes, boost: Any) -> Pair:
    """What is added to H's diagonal, and to each row's softness.

    As a share of each equation's own terms it is independent of units, and follows the iterates when they diverge.
    """
    share = jnp.ones(2, system.dtype) * boost * (1e-9 if jnp.finfo(system.dtype).bits >= 64 else 1e-5)
    return share[0] * sizes.stationarity / sizes.v, share[1] * sizes.rows / sizes.dual


@record
class Newton:
    """The equations at a point, factored with a little regularisation."""

    stiffness: RowVector
    """The inverse of each row's regularised softness, and 0 for a row that is switched off."""
    factors: tuple[Factor, ...]

    @classmethod
    def at(
        cls,
        system: System,
        point: Point,
        bends: Bends,
        sizes: Sizes,
        boost: Any = 1.0,
        in_hessian: Quadratics | None = None,
    ) -> "Newton":
        """Factors the equations. `boost` multiplies the regularisation, and `in_hessian` stands in for λ in H."""
        limits = jnp.finfo(system.dtype)
        proximal, softening = regularisation(system, sizes, boost)
        stiffness = jnp.where(system.active, 1 / (_softness(system, point) + softening), 0)
        rounding = jnp.asarray(jnp.maximum(jnp.min(boost), 1) * 4 * float(limits.eps), system.dtype)

        factors: list[Factor] = []
        coupling = None
        parts = system.split(proximal), system.split_rows(stiffness), in_hessian or system.quadratics(point.dual)
        for stage, bend, diagonal, stiff, dual in reversed(list(zip(system.stages, bends, *parts, strict=True))):
            softness = 1 / jnp.maximum(stiff.general, float(limits.max) ** -0.95)
            equations = Equations(bend, dual, diagonal + stiff.lower + stiff.upper, softness, rounding)
            factors.insert(0, stage.factor(equations, coupling))
            if stage.T is not None:
                coupling = factors[0].coupling(system.devices)
        return cls(stiffness, tuple(factors))

    def solve(self, system: System, rhs: Pair) -> Pair:
        """Solves the regularised equations."""
        a, c = rhs
        work: list[Any] = []
        pull = None
        parts = system.split(a), system.split_rows(c), system.split_rows(self.stiffness * c)
        for factor, own, rows, forces in reversed(list(zip(self.factors, *parts, strict=True))):
            folded = own + forces.upper - forces.lower
            done, pull = factor.forward(folded if pull is None else folded - system.devices.sum(pull), rows.general)
            work.insert(0, done)

        first = self.factors[0].backward(work[0], None)
        steps = [
            first,
            *(factor.backward(done, first[0]) for factor, done in zip(self.factors[1:], work[1:], strict=True)),
        ]
        ddual = system.join_rows(
            (general, stiff.lower * (-dv - rows.lower), stiff.upper * (dv - rows.upper))
            for (dv, general), stiff, rows in zip(steps, system.split_rows(self.stiffness), parts[1], strict=True)
        )
        return system.join(dv for dv, _ in steps), jnp.where(system.active, ddual, 0)
