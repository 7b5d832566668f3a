"""How much care each linear solve gets: its regularisation, and whether and how far it is refined."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._kkt.equations import Accuracy, Regularisation
from ..._kkt.layout import Pair, Scalar
from ..._settings import settings_for
from ..termination import Measurement


@record
class Safeguards:
    regularisation: Regularisation
    refining: Bool[Array, ""]
    """Whether to measure scales and refine solves, which can be skipped while errors are large and steps go well."""
    polishing: Bool[Array, ""]
    biased: tuple[Bool[Array, ""], Bool[Array, ""]]
    """Whether each of the last two solves met a bias. One step goes only part of the way to mending that."""

    @classmethod
    def init(cls, regularisation: Regularisation, refining: Bool[Array, ""]) -> "Safeguards":
        no = jnp.asarray(False)
        return cls(regularisation, refining, no, (no, no))

    def update(self, accuracy: Accuracy, failed: Bool[Array, ""], refining: Bool[Array, ""]) -> "Safeguards":
        noisy = ~accuracy.biased & (accuracy.error > settings_for(accuracy.error.dtype).noisy_solve) & ~self.polishing
        regularisation = self.regularisation.adapted(accuracy, failed | noisy)
        return Safeguards(regularisation, refining, self.polishing, (accuracy.met_bias, self.biased[0]))

    @property
    def unbiased(self) -> Bool[Array, ""]:
        return ~(self.biased[0] | self.biased[1])

    def allowed_error(self, at: Measurement, tol: Scalar) -> Pair:
        """In the corrector's equations. Polishing asks for all digits of r_dual, so that a bias in v comes to light.

        The rounding that is allowed is well inside what termination excuses.
        """
        settings, terms = at.scales.system.settings, at.scales.magnitudes.terms
        least, rounding = (
            jnp.where(self.polishing, 0, settings.solve_tolerance * tol),
            settings.rounding / 4,
        )

        def allowed(error: Scalar, divisor: Array, terms: Array) -> Array:
            share = jnp.maximum(settings.solve_accuracy * jnp.minimum(error, 1), least)
            return (share + rounding) * divisor + rounding * terms

        rows = at.scales.point.cones.sizes_in_frame(allowed(at.errors.primal, at.divisors.rows, terms.rows))
        return Pair(allowed(jnp.where(self.polishing, 0, at.errors.dual), at.divisors.v, terms.v), rows)
