"""The KKT equations of a Newton step, solved by eliminating the bounds and then the scenarios.

With ds eliminated, the Hessian H = P + Σ λ[j] Q[j] and the scaling W = s/λ, they are symmetric:

    [H   J†      ] [dv]   [a]
    [J   −diag(W)] [dλ] = [c]

W is 0 in equalities. What is factored has a little added to H and to W, which makes it quasi-definite (Vanderbei,
"Symmetric quasidefinite matrices", 1995). Refinement takes that out again.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.product import Product
from .._jax.records import record
from .._settings import settings_for
from . import framed
from .elimination import Elimination
from .expectation import Border
from .layout import Pair, QuadraticDuals, QuadraticJacobians, RowVector, Scalar
from .scales import Scales
from .stage import Factor
from .system import Point, Scaling, System


def multiply(system: System, point: Point, Qv: QuadraticJacobians, direction: Pair) -> Pair:
    """The exact matrix times a direction, which is zero in absent rows."""
    return _multiply(system, point.cones, Qv, system.quadratic_duals(point.dual), system.scaling(point).W, direction)


def _multiply(
    system: System, cones: Product, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, W: RowVector, direction: Pair
) -> Pair:
    image = system.kkt_product(Qv, quad_duals, Pair(direction.v, cones.to_rest(direction.rows)))
    rows = cones.to_frame(image.rows) - W * cones.projected(direction.rows)
    return Pair(image.v, jnp.where(system.present, rows, 0))


@record
class Accuracy:
    """How well the equations were solved."""

    error: Scalar
    """The largest ratio of an equation's error to what is allowed."""
    primal_bias: Bool[Array, ""]
    """Whether there is more than is allowed, and the regularisation of H accounts for it."""
    dual_bias: Bool[Array, ""]
    """The same for W. An error that is neither's bias is rounding."""
    stretched: Bool[Array, ""]
    """Whether there was a bias that only a lengthened correction removed."""

    @classmethod
    def unbiased(cls, error: Scalar) -> "Accuracy":
        return cls(error, *[jnp.asarray(False)] * 3)

    @property
    def biased(self) -> Bool[Array, ""]:
        return self.primal_bias | self.dual_bias

    @property
    def met_bias(self) -> Bool[Array, ""]:
        """Then the problem is flat in some direction, along which small residuals do not make the point accurate."""
        return self.biased | self.stretched


@record
class Regularisation:
    """What is added to H and to W, as multiples of the usual amount. More brings bias, and less brings rounding."""

    primal: Scalar
    dual: Scalar

    @classmethod
    def usual(cls, system: System) -> "Regularisation":
        return cls(jnp.ones((), system.dtype), jnp.ones((), system.dtype))

    @property
    def most(self) -> Scalar:
        return jnp.maximum(self.primal, self.dual)

    def adapted(self, accuracy: Accuracy, failed: Bool[Array, ""]) -> "Regularisation":
        """That for the next factorisation: less after a bias, and more after a failure."""
        settings = settings_for(self.primal.dtype)

        def of_side(amount: Scalar, biased: Bool[Array, ""]) -> Scalar:
            cut = jnp.maximum(amount * settings.regularisation_cut, settings.eps)
            settled = jnp.maximum(amount / settings.regularisation_decay, jnp.minimum(amount, 1))
            return jnp.where(failed, settings.regularisation_rise * amount, jnp.where(biased, cut, settled))

        return Regularisation(of_side(self.primal, accuracy.primal_bias), of_side(self.dual, accuracy.dual_bias))

    def diagonal(self, scales: Scales) -> Pair:
        """As a share of each equation's own terms, it is independent of units and follows iterates that diverge."""
        usual, equations = scales.system.settings.regularisation, scales.equations
        return Pair(usual * self.primal * equations.v / scales.v, usual * self.dual * equations.rows / scales.dual)


@record
class Factorisation:
    inverse_W: RowVector
    """With the regularisation, and 0 in absent rows and in those of the border."""
    factors: tuple[Factor | None, ...]
    """One for each stage, or one for the extensive form. With None for the first stage, x is held."""
    layout: Elimination | None = None
    """The layout that was factored, if it is not the system's."""
    border: Border | None = None


@dataclasses.dataclass(frozen=True)
class KKT:
    """The equations at a point, and their regularised factorisation."""

    scales: Scales
    Qv: QuadraticJacobians
    quad_duals: QuadraticDuals
    scaling: Scaling
    regularisation: Regularisation
    factorisation: Factorisation

    @classmethod
    def factor(
        cls,
        scales: Scales,
        Qv: QuadraticJacobians,
        regularisation: Regularisation,
        quad_duals: QuadraticDuals | None = None,
        by_scenario: bool = False,
    ) -> "KKT":
        """At the point of the `scales`. `quad_duals` stands in for λ in H. Only a factor `by_scenario` can hold x."""
        system, point, added = scales.system, scales.point, regularisation.diagonal(scales)
        quad_duals = quad_duals or system.quadratic_duals(point.dual)
        scaling = system.scaling(point)
        inverse_W = jnp.where(system.present, 1 / (scaling.W + added.rows), 0)
        both = jnp.minimum(regularisation.primal, regularisation.dual)
        pivot_shift = system.settings.pivot_shift * system.settings.eps * jnp.maximum(both, 1)

        layout, diagonal, unbordered = system.to_factor(point.cones, by_scenario), added.v, inverse_W
        if system.stages[-1].E is not None:
            unbordered = inverse_W.at[system.expectation_rows].set(0)
        if system.has_cones:
            share = system.settings.regularisation * regularisation.primal
            diagonal, unbordered = framed.diagonals(system, layout, Pair(diagonal, unbordered), share)
        factors = layout.factor(Qv, quad_duals, Pair(diagonal, unbordered), pivot_shift)
        factorisation = Factorisation(unbordered, factors, None if layout is system else layout)
        kkt = cls(scales, Qv, quad_duals, scaling, regularisation, factorisation)
        if system.stages[-1].E is None:
            return kkt
        border = Border.of(system, Qv, inverse_W, pivot_shift, kkt.solve)
        return dataclasses.replace(kkt, factorisation=dataclasses.replace(factorisation, border=border))

    @property
    def system(self) -> System:
        return self.scales.system

    def multiply(self, direction: Pair) -> Pair:
        return _multiply(self.system, self.scales.point.cones, self.Qv, self.quad_duals, self.scaling.W, direction)

    def solve(self, rhs: Pair) -> Pair:
        """Solves the regularised equations."""
        return self.solve_each(rhs)[0]

    def solve_each(self, *sides: Pair) -> list[Pair]:
        system, done = self.system, self.factorisation
        layout = done.layout or system
        widened = [framed.carried(system, layout, rhs) for rhs in sides]
        found = [
            framed.carried(layout, system, x) for x in layout.substitute(done.factors, self.Qv, done.inverse_W, widened)
        ]
        return (
            found
            if done.border is None
            else [done.border.completed(system, *each) for each in zip(sides, found, strict=True)]
        )
