"""Where the homogeneous model is heading. It can be converging while the point's own errors do not fall."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._kkt.layout import Scalar
from ..termination import Measurement
from .certificates import Evidence
from .step import Step


@record
class Trend:
    residual_share: Scalar
    """The share of the model's first residuals that is left."""
    least_kappa: Scalar
    least_products: Scalar
    least_errors: tuple[Scalar, Scalar]
    """Of the iterates as Farkas certificates, and as rays."""

    @classmethod
    def init(cls, kappa: Scalar, products: Scalar) -> "Trend":
        return cls(jnp.ones_like(kappa), kappa, products, (jnp.full_like(kappa, jnp.inf),) * 2)

    def update(self, step: Step, products: Scalar, evidence: Evidence) -> "Trend":
        latest = step.iterate.kappa, products, evidence.errors
        least = jax.tree.map(jnp.minimum, (self.least_kappa, self.least_products, self.least_errors), latest)
        return Trend(self.residual_share * (1 - step.decrease), *least)

    def kappa_growth(self, step: Step) -> Scalar:
        """With τ reset to 1, κ falls towards a solution, and grows with the iterates towards a certificate."""
        return step.iterate.kappa / self.least_kappa

    def advances(
        self, step: Step, at: Measurement, products: Scalar, evidence: Evidence, tol: Scalar
    ) -> Bool[Array, ""]:
        """Whether a certificate is improving, or the step lowered the model's residuals to some purpose."""
        settings = at.scales.system.settings
        improving = [
            new < settings.progress_ratio * old for new, old in zip(evidence.errors, self.least_errors, strict=True)
        ]
        # A rare scenario or a cheap variable converges only long after the rest.
        lagging = at.errors.complementarity > tol
        room = self.residual_share > jnp.where(lagging, settings.eps**3, settings.least_residual)
        # Where the cost curves, full steps remove the residuals long before the products.
        room |= lagging & (products < settings.progress_ratio * self.least_products) & (products > at.gap_rounding)
        return improving[0] | improving[1] | (room & (step.decrease > settings.useful_step))
