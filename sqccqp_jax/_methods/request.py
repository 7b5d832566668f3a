"""What is asked of a method."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, ArrayLike, Bool

from .._jax.records import record, static
from .._kkt.layout import RowVector, Scalar
from .._kkt.system import Point


@record
class Request:
    tol: Scalar
    target: RowVector | None
    """The product s·λ to end at in each row. None is zero."""
    start: Point | None
    """A guess at the solution. Its slacks mean nothing, and it may hold NaN."""
    max_iter: int = static()
    report: Callable[[str], object] | None = static(default=None)
    """Takes each line of the iteration table."""
    zero_target: Bool[Array, ""] | None = None
    """Whether the target is zero after all, if it may be."""
    warm: ArrayLike = False
    """Whether to begin at the `start`."""
    feasibility_only: ArrayLike = False
    """Whether the cost has been dropped, for phase I. The best iterate of the earlier runs is then kept."""
    live: ArrayLike = True
    """Whether to report. Under `vmap` a loop's body also runs for the members that have left the loop."""

    def only_while(self, going: Bool[Array, ""]) -> "Request":
        return self if self.report is None else dataclasses.replace(self, live=going & self.live)

    @property
    def smoothed(self) -> Bool[Array, ""] | bool:
        return self.target is not None if self.zero_target is None else ~self.zero_target
