"""The interface of a cone. Its defaults are those of the orthant, whose rows are inequalities as they stand."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .frame_map import FrameMap, Rows

Marks = Bool[Array, "rows K"]
Frame = Any
"""An array with the scenario axis last, whose meaning each kind of cone chooses."""


class Cone:
    """All cones of one kind in one stage. Each method takes their frame, and then vectors over their rows."""

    # Between the frame and rest.

    def to_frame(self, frame: Frame, values: Rows) -> Rows:
        return values

    def to_rest(self, frame: Frame, dual: Rows) -> Rows:
        """The adjoint of `to_frame`."""
        return dual

    def projected(self, frame: Frame, dual: Rows) -> Rows:
        """Without any part that no scaling should see, as `to_rest` does not."""
        return dual

    # The Newton step.

    def slacks(self, frame: Frame, slack: Rows) -> Rows:
        """The numerator of W: s, and in tangential rows what stands for it."""
        return slack

    def multipliers(self, frame: Frame, dual: Rows) -> Rows:
        """The denominator of W, likewise."""
        return dual

    def tightened(self, frame: Frame, residual: Rows, margin: Rows) -> Rows:
        """r_primal with the margin added in any rows that must not end below zero."""
        return residual

    def products(self, frame: Frame, slack: Rows, dual: Rows) -> Rows:
        """s·λ, which is to be the target in inequalities and 0 in tangential rows. It is bilinear."""
        return slack * dual

    def spectra(self, frame: Frame, slack: Rows, dual: Rows) -> tuple[Rows, Rows, Any]:
        """s and λ at the end of a step, each in its own frame, and those frames.

        There it has no tangential part, so it is in its cone just if no entry is negative.
        """
        return slack, dual, frame

    def between(self, frames: Any, slack: Rows, dual: Rows, units: Rows) -> tuple[Rows, Rows, Frame]:
        """From `spectra`, made positive in the inequalities, to a frame between theirs where s = W λ in all rows."""
        return slack, dual, frames

    # Starting points.

    def cold_start(self, frame: None, slack: Rows) -> tuple[Rows, Frame]:
        """Slacks of about these sizes, and a frame in which they are central."""
        return slack, frame

    def warm_start(self, frame: Frame, slack: Rows, dual: Rows) -> tuple[Rows, Rows, Any]:
        """The `spectra` of s and λ at rest. The given frame serves where they suggest none."""
        return slack, dual, frame

    # Termination and certificates.

    def violation(self, frame: Frame, values: Rows, scale: Rows) -> Rows:
        """By how many scales the rows at rest must move for −values to be in the cone. It is negative inside."""
        return share(values, scale)

    def domain_violation(self, frame: Frame, values: Rows, scale: Rows) -> Rows:
        """The `violation` that a user would find who evaluates the cone's function, which may be steep or undefined."""
        return jnp.zeros_like(values)

    def pruned(self, frame: Frame, dual: Rows, small: Marks) -> Rows:
        """λ at rest, without as many of its `pooled` small entries as leave it in the dual cone."""
        return jnp.where(small, 0, dual)

    def whole(self, frame: Frame, marks: Marks) -> Marks:
        """The rows of the cones in which every row is marked."""
        return marks

    def pooled(self, frame: Frame, sizes: Rows) -> Rows:
        """Magnitudes at rest, made equal among rows that are judged together."""
        return sizes

    def sizes_in_frame(self, frame: Frame, sizes: Rows) -> Rows:
        """Bounds on `to_frame` of values with these `pooled` magnitudes."""
        return sizes

    def sizes_at_rest(self, frame: Frame, sizes: Rows) -> Rows:
        """Bounds on `to_rest` of multipliers with these magnitudes."""
        return sizes

    # Derivatives.

    def at_solution(
        self, frame: Frame, slack: Rows, dual: Rows, active: Marks, inactive: Marks
    ) -> tuple[Rows, Rows, Frame]:
        """The same point with s = 0 in the active rows, and in the frame of s if no multiplier is left."""
        return jnp.where(active, 0, slack), dual, frame

    def tangents(self, frame: Frame, dslack: Rows, ddual: Rows, dual: Rows) -> tuple[Rows, Rows, Frame]:
        """The changes of s, λ and the frame, given those of s and λ in a frame that stays. An inactive λ is 0."""
        return dslack, ddual, frame

    def inverse(self, frame: Frame, over_dual: Rows, dual: Rows) -> Rows:
        """The slacks that are central for μ = 1, given 1/λ in the inequalities."""
        return over_dual

    def off_diagonal(self, frame: Frame, image: Rows, W: Rows, over_dual: Rows, dual: Rows, ddual: Rows) -> Rows:
        """The image less any part of W dλ that is zero at a solution, but has a derivative."""
        return image


class Orthant(Cone):
    """s ≥ 0. Its frame never turns."""


class RowTable(NamedTuple):
    """What is static about each row at rest."""

    source: Int[np.ndarray, "rows"]
    """The stated row that it is a multiple of."""
    factor: Float[np.ndarray, "rows"]
    owner: Int[np.ndarray, "rows"]
    """Its cone."""
    unit: Int[np.ndarray, "rows"]
    """The row whose unit it shares."""
    tangential: Bool[np.ndarray, "rows"]
    switch: Bool[np.ndarray, "rows"]
    """Whether an infinite right-hand side there switches the cone off. Elsewhere it is invalid."""


@dataclasses.dataclass(frozen=True)
class CurvedCone(Cone, abc.ABC):
    """A cone whose frame turns. It is static, and compares by its sizes."""

    @property
    @abc.abstractmethod
    def table(self) -> RowTable: ...

    @abc.abstractmethod
    def frame_map(self, frame: Frame) -> FrameMap:
        """`to_frame`, in the form that the back ends apply to matrices."""

    def to_frame(self, frame: Frame, values: Rows) -> Rows:
        return self.frame_map(frame).apply(values)

    def to_rest(self, frame: Frame, dual: Rows) -> Rows:
        return self.frame_map(frame).adjoint(dual)

    def sizes_in_frame(self, frame: Frame, sizes: Rows) -> Rows:
        return abs(self.frame_map(frame)).apply(sizes)

    def sizes_at_rest(self, frame: Frame, sizes: Rows) -> Rows:
        return abs(self.frame_map(frame)).adjoint(sizes)

    def whole(self, frame: Frame, marks: Marks) -> Marks:
        owner = self.table.owner
        return jnp.ones_like(marks[: owner.max() + 1]).at[owner].min(marks, mode="promise_in_bounds")[owner]


def share(part: Array, whole: Array) -> Array:
    """part / whole, in which 0/0 is 0."""
    return jnp.where(part == 0, 0, part / whole)
