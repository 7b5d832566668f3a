"""Which inequalities bind at the solution, read from how two late iterates differ.

Of each slack and its multiplier, one tends to zero and the other to a positive limit. So over a step, one ratio of new
to old is small and the other is near 1, in any units and from any origin. These are Tapia's indicators (El-Bakry, Tapia
and Zhang, "A study of indicators for identifying zero variables in interior-point methods", 1994). At a kink both tend
to zero, and the row stays undecided.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.records import record
from .._kkt.layout import Scalar
from .._kkt.system import Point, RowMask, System
from .termination import Measurement, has_clear_slack, slack_scale


@record
class ActiveSet:
    active: RowMask
    inactive: RowMask
    settled: Bool[Array, ""]
    """Whether every inequality is one or the other, or is at a kink."""
    resolved: Bool[Array, ""]
    """The same, but for those whose side can make no difference to a derivative."""

    @classmethod
    def unknown(cls, system: System) -> "ActiveSet":
        return cls(
            jnp.zeros_like(system.inequality), jnp.zeros_like(system.inequality), jnp.asarray(False), jnp.asarray(False)
        )

    def update(self, earlier: Point, latest: Measurement, tol: Scalar) -> "ActiveSet":
        """From the earlier point to the latest. A row keeps its side unless this step shows the other."""
        scales = latest.scales
        system, settings, point = scales.system, scales.system.settings, scales.point
        of_slack, of_dual = point.slack / earlier.slack, point.dual / earlier.dual
        falling, staying = jnp.minimum(of_slack, of_dual), jnp.maximum(of_slack, of_dual)
        # The share by which the one that stays would still change, if the other went on to zero along the same line.
        error = jnp.where(falling < jnp.minimum(staying**2, 1), jnp.abs(1 - staying) * falling / (1 - falling), 1)
        # Where neither moved, rounding alone would choose between them.
        separated = system.inequality & (error <= settings.separation) & (falling < 1 - settings.tol**0.5)
        active = jnp.where(separated, of_slack < of_dual, self.active)
        inactive = jnp.where(separated, of_slack > of_dual, self.inactive)

        kink = (error >= settings.degenerate) & (point.slack <= settings.kink_width * tol * slack_scale(scales))
        doubtful = system.inequality & ~(active | inactive | kink)
        # A doubtful row keeps its W. That is harmless if its slack or the force of its multiplier is as small as at a
        # kink, or if that force is negligible beside the slack.
        slack, width = point.slack / point.cones.sizes_in_frame(scales.rows_with_floor(1)), settings.kink_width * tol
        force = jnp.where(has_clear_slack(scales, tol), jnp.sqrt(latest.errors.complementarity), 1)
        harmless = (slack <= width) | (
            jnp.minimum(point.dual / scales.price, force) <= jnp.maximum(width, jnp.sqrt(tol) * slack)
        )
        resolved = self.resolved | ~system.any(doubtful & ~harmless)
        return ActiveSet(active, inactive, ~system.any(doubtful), resolved)
