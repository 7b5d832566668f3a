"""What differs between the usual run and the cautious one that follows a failure."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._kkt.layout import Scalar
from ..._settings import Settings


@record
class Parameters:
    """`Settings` gives the reason for each value."""

    step_fraction: Scalar
    overshoot: Scalar
    """At 1, steps stay inside the cones."""
    recentring: Scalar
    dual_growth: Scalar
    refine_below: Scalar
    relaxation: Scalar
    certificate: Scalar
    """The error up to which one is accepted."""

    @classmethod
    def of(cls, s: Settings, cautious: Bool[Array, ""]) -> "Parameters":
        """A cautious run takes the textbook's steps, and refines every solve."""
        usual_and_cautious = {
            "step_fraction": (s.step_fraction, s.cautious_step_fraction),
            "overshoot": (s.overshoot, 1),
            "recentring": (s.recentring, 0),
            "dual_growth": (s.dual_growth, 1),
            "refine_below": (s.refine_below, jnp.inf),
            "relaxation": (0, s.relaxation),
            "certificate": (s.strict_certificate, s.loose_certificate),
        }
        usual, careful = np.array(list(usual_and_cautious.values()), s.dtype).T
        return cls(**dict(zip(usual_and_cautious, jnp.unstack(jnp.where(cautious, careful, usual)), strict=True)))
