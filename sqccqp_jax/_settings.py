"""The tuning constants of the default method, of termination and of derivatives, each with its reason.

`bench/ablation.py` measures the departures from the textbook. Path following, the fit of the units, the cones and the
back ends keep their own constants, which are the same in both precisions.
A *unit* is the nominal magnitude of a variable, a row or the cost. None of these constants has one.
"""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Settings:
    eps: float = float(np.finfo(np.float64).eps)

    # Termination.
    tol: float = 1e-8  # The default: about half of the digits, which every problem of moderate condition allows.
    roundings: int = 16  # A sum is trusted to this many roundings of its terms.
    scale_floor: float = 1e-2  # In units. An entry of zero keeps this much of a tolerance and a regularisation.
    rounding_in_cones: float = 20  # In `tol`. How far one rounding of the cones' rows may move the objective.
    gap_excuse: float = 10  # Rounding may loosen the gap only this many times, or a runaway variable would hide one.
    progress_ratio: float = 0.9  # An error that falls to this share of its least is a sign of progress.
    patience: int = 6  # Iterations without such a sign, or passes of polishing or refining, after which a loop ends.
    zero_probability: float = 1e-20  # Counted for a probability of 0. Far below rounding, yet reached reliably.

    # Polishing, which goes on past `tol` until the active set is known.
    separation: float = 1e-2  # The error left in the larger of a slack and its multiplier when the other is dropped.
    degenerate: float = 0.2  # At a kink both fall together, and that error stays near 0.37.
    kink_width: float = 100  # In `tol`. A pair that is still degenerate at so small a slack is taken to be at a kink.

    # Certificates. They do not follow the user's `tol`, since a loose one must not make a feasible problem infeasible.
    strict_certificate: float = 1e-12  # A problem with a distant solution looks infeasible on the way, but not so much.
    ray_curvature_weight: float = 1e3  # Curvature is of second order in a ray's error, and so must be smaller.
    ray_gradient_change: float = 1e-3  # Of its terms, in each entry, so that no large flat block hides a curved one.
    clearance: float = 10  # A certificate's value is at least this many times what its error could account for.
    ray_cut_power: float = 2 / 3  # Of the growth. Above ½, since quadratic rows stop the growth early.
    ray_pace_power: float = 0.75  # Of the last step's growth. A variable inside a parabola grows by the power ½.
    receding_share: float = 1e-3  # A row loosens along a ray if it falls by this share of its terms.
    runaway_slack: float = 30  # In units. A slack beyond this, in an iterate that diverges, belongs to no conflict.

    # Regularisation and refinement.
    regularisation: float = 1e-9  # A share of each equation's terms. Near √eps its bias and the rounding are alike.
    regularisation_rise: float = 30  # After a factorisation that rounding spoiled.
    regularisation_decay: float = 1.5  # Back to the usual, slowly, since the next factorisation is much like the last.
    regularisation_cut: float = 1e-4  # After a solve whose error was its bias, as with an ill-conditioned P.
    curvature_share: float = 0.1  # Of the distance over which curvature matters, below which no variable's scale falls.
    pivot_shift: float = 4  # In eps. Each pivot is raised by this share of itself, so rounding cannot turn its sign.
    bias_share: float = 0.5  # An error is put down to the regularisation if that accounts for this share of it.
    stretch: float = 1.03  # A correction that must be this much longer shows a bias of that size.
    refinement_stall: float = 0.7  # Two passes that each leave more of the error than this are the last.

    # The primal-dual method: the start. Slacks and multipliers shrink quickly but grow slowly, so it errs on the large.
    max_iter: int = 200  # Room for a run of each kind.
    start_slack: float = 3  # In units.
    start_mu: float = 10  # In units.
    start_push: float = 40  # The multipliers' force on a variable, over its cost, to which a lower μ brings it.
    many_rows: int = 300  # With fewer in a scenario, no variable is in enough rows for that force to matter.
    warm_start_mu: float = 0.1  # A warm start's μ, as a share of the cold one's, over the guess's relative error.
    shifted_plan_share: float = 0.3  # Of that, in control: a shifted plan errs at a few times only, and so is nearer.
    warm_start_gap: float = 1e6  # In gaps of a cold start. A guess from farther off takes longer than none.

    # The weights of the central path.
    first_stage_power: float = 0.75  # Of K. 1 is best when recourse is complete, and about 0 when it is not.

    # The step.
    max_centring_factor: float = 0.3  # On the last factor of Mehrotra's σ = (1 − α)³, since overshooting lengthens α.
    step_fraction: float = 0.99  # Of the step to the boundary.
    cautious_step_fraction: float = 0.9  # The same, after a restart.
    overshoot: float = 4  # A step may be this many times the step to the boundary,
    overshoot_share: float = 0.6  # and may cover this share of the rest of a full step.
    reflection: float = 0.5  # Of how far a row overshot. A full reflection can raise μ, and then the iteration cycles.
    recentring: float = 0.3  # No product s·λ is left below this share of the expected μ, or it would block next time.
    backtracking: float = 0.85  # The factor by which a line search shortens a step.
    kink_correction: float = 0.95  # How much of the way to zero the corrector takes a pair that is near a kink,
    kink_correction_gap: float = 1e-3  # once the relative gap is this small and the pair's fall is its own.
    dual_growth: float = 3  # H expects a multiplier to grow as it just did, up to this. 2 to 5 do as well, 20 harms.
    divergence: float = 1.2  # When 1/τ grows by this much in a step, H expects all multipliers to do so again.
    shortest_step: float = 1e-5  # A shorter step has failed.
    spoiled_step: float = 1e-3  # One shorter than this is put down to rounding in the factorisation.

    # The iteration.
    solve_accuracy: float = 0.01  # A solve need only be this exact beside the residual that it is to remove,
    solve_tolerance: float = 0.1  # or beside `tol`.
    noisy_solve: float = 4  # If rounding leaves this many times that, the next solve gets more regularisation.
    refine_below: float = 1e-6  # Until errors are this small, or 100·tol, solves go unrefined and scales are units.
    useful_step: float = 0.01  # A step that removes this share of the residuals is progress,
    least_residual: float = 1e-16  # until this share of the first residuals is left.
    relaxation: float = 0.01  # After a restart, quadratic rows give by this share of their tolerance, for an interior.

    # Derivatives.
    derivative_tol: float = 1e-15  # Below rounding on purpose: large multipliers must not excuse an error in dv.
    derivative_failure: float = 0.1  # A backward error from which a derivative is NaN, even if the matrix is singular.
    krylov_steps: int = 20  # Two is usual.
    krylov_memory: int = 4  # Directions kept. Few eigenvalues are stray, once the regularisation suits.
    krylov_restarts: int = 3  # When the solution proves far smaller than the first solve made it:
    rescaling: float = 0.01  # below this share.
    null_direction: float = 0.01  # The matrix is singular where it shrinks a direction so much more than its factor.

    @property
    def dtype(self) -> Any:
        return np.float32 if self.eps == np.finfo(np.float32).eps else np.float64

    @property
    def least_probability(self) -> float:
        """Rarer scenarios count as this rare, which moves nothing and cannot underflow."""
        return self.eps**2

    @property
    def loose_certificate(self) -> float:
        """The error that is accepted once looking for a solution has failed."""
        return 10 * self.tol

    @property
    def rounding(self) -> float:
        """The relative error of a sum."""
        return self.roundings * self.eps


_EPS32 = float(np.finfo(np.float32).eps)

BY_PRECISION = {
    "float64": Settings(),
    "float32": Settings(
        eps=_EPS32,
        tol=1e-5,
        zero_probability=_EPS32**2,
        kink_width=1,
        strict_certificate=1e-5,
        regularisation=1e-5,
        regularisation_cut=1e-2,
        refine_below=np.inf,
        derivative_tol=1e-9,
    ),
}


def settings_for(dtype: Any) -> Settings:
    return BY_PRECISION[np.dtype(dtype).name]
