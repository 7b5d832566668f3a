"""What differs between the usual run and the cautious one that follows a failure."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._jax.records import record
from ..._settings import Settings


@record
class Parameters:
    """`Settings` gives the reason for each value."""

    step_fraction: ArrayLike
    overshoot: ArrayLike
    """At 1, steps stay inside the cones."""
    recentring: ArrayLike
    dual_growth: ArrayLike
    refine_below: ArrayLike
    relaxation: ArrayLike
    certificate: ArrayLike
    """The error up to which one is accepted."""

    @classmethod
    def usual(cls, s: Settings) -> "Parameters":
        return _typed(
            cls(s.step_fraction, s.overshoot, s.recentring, s.dual_growth, s.refine_below, 0, s.strict_certificate), s
        )

    @classmethod
    def cautious(cls, s: Settings) -> "Parameters":
        """The textbook's step, with every solve refined."""
        return _typed(cls(s.cautious_step_fraction, 1, 0, 1, jnp.inf, s.relaxation, s.loose_certificate), s)


def _typed(parameters: Parameters, settings: Settings) -> Parameters:
    return jax.tree.map(settings.dtype, parameters)
