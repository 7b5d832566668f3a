"""Every tuning constant of the methods, with its reason. `bench/ablation.py` measures the departures from the textbook.

The back ends keep their own constants, which choose between equivalent computations.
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
    patience: int = 6  # Iterations without such a sign, or spent on polishing, after which a loop ends.
    least_probability: float = eps**2  # Rarer scenarios count as this rare, which moves nothing and cannot underflow.
    zero_probability: float = 1e-20  # Counted for a probability of 0. Far below rounding, yet reached reliably.

    # Polishing, which goes on past `tol` until the active set is known.
    separation: float = 1e-2  # The error left in the larger of a slack and its multiplier when the other is dropped.
    degenerate: float = 0.2  # At a kink both fall together, and that error stays near 0.37.
    kink_width: float = 100  # In `tol`. A pair that is still degenerate at so small a slack is taken to be at a kink.

    # Certificates. They do not follow the user's `tol`, since a loose one must not make a feasible problem infeasible.
    strict_certificate: float = 1e-12  # A problem with a distant solution looks infeasible on the way, but not so much.
    loose_certificate: float = 1e-7  # Accepted once looking for a solution has failed.
    ray_curvature_weight: float = 1e3  # Curvature is of second order in a ray's error, and so must be smaller.
    ray_gradient_change: float = 1e-3  # Of its terms, in each entry, so that no large flat block hides a curved one.
    clearance: float = 10  # A certificate's value is at least this many times what its error could account for.
    negligible_entry: float = 1e-13  # Beside a certificate's largest entry, one below this is rounding.
    ray_cut_power: float = 2 / 3  # Of the growth. Above ½, since quadratic rows stop the growth early.
    ray_pace_power: float = 0.75  # Of the last step's growth. A variable inside a parabola grows by the power ½.
    receding_share: float = 1e-3  # A row loosens along a ray if it falls by this share of its terms.
    runaway_slack: float = 30  # In units. A slack beyond this, in an iterate that diverges, belongs to no conflict.

    # Regularisation and refinement.
    regularisation: float = 1e-9  # A share of each equation's terms. Near √eps its bias and the rounding are alike.
    regularisation_rise: float = 30  # After a factorisation that rounding spoiled.
    regularisation_decay: float = 1.5  # Back to the usual, slowly, since the next factorisation is much like the last.
    regularisation_cut: float = 1e-4  # After a solve whose error was its bias, as with an ill-conditioned P.
    regularisation_range: float = 1e16  # Cuts stop here. Units can be this far off, when limits are tiny or huge.
    curvature_share: float = 0.1  # Of the distance over which curvature matters, below which no variable's scale falls.
    pivot_shift: float = 4  # In eps. Each pivot is raised by this share of itself, so rounding cannot turn its sign.
    bias_share: float = 0.5  # An error is put down to the regularisation if that accounts for this share of it.
    stretch: float = 1.03  # A correction that must be this much longer shows a bias of that size.
    refinement_steps: int = 6  # An error that needs more calls for another regularisation.
    refinement_stall: float = 0.7  # Two passes that each leave more of the error than this are the last.

    # The primal-dual method: the start. Slacks and multipliers shrink quickly but grow slowly, so it errs on the large.
    max_iter: int = 200  # Room for a run of each kind.
    start_slack: float = 3  # In units.
    start_mu: float = 10  # In units.
    warm_start_mu: float = 0.1  # A warm start's μ, as a share of the cold one's, over the guess's relative error.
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
    kink_correction: float = 0.95  # How much of the way to zero the corrector takes a pair that is near a kink,
    kink_correction_gap: float = 1e-3  # once the relative gap is this small and the pair's fall is its own.
    dual_growth: float = 3  # H expects a multiplier to grow as it just did, up to this. 2 to 5 do as well, 20 harms.
    divergence: float = 1.2  # When 1/τ grows by this much in a step, H expects all multipliers to do so again,
    unexpected_growth: float = 2  # and a step may let them grow this many times more than expected.
    shortest_step: float = 1e-5  # A shorter step has failed.
    failed_solve: float = 1e3  # So has one whose solve errs by this many times what is allowed, through rounding.

    # The iteration.
    solve_accuracy: float = 0.01  # A solve need only be this exact beside the residual that it is to remove,
    solve_tolerance: float = 0.1  # or beside `tol`,
    solve_roundings: float = 4  # or to this many roundings, which is well inside what termination excuses.
    noisy_solve: float = 4  # If rounding leaves this many times that, the next solve gets more regularisation.
    refine_below: float = 1e-6  # Until errors are this small, or 100·tol, solves go unrefined and scales are units,
    refine_below_step: float = 0.1  # unless a step is this short.
    useful_step: float = 0.01  # A step that removes this share of the residuals is progress,
    least_residual: float = 1e-16  # until this share of the first residuals is left,
    rising_kappa: float = 10  # and κ is within this factor of its least.
    relaxation: float = 0.01  # After a restart, quadratic rows give by this share of their tolerance, for an interior.

    # Derivatives.
    derivative_tol: float = 1e-15  # Below rounding on purpose: large multipliers must not excuse an error in dv.
    derivative_failure: float = 0.1  # A backward error from which a derivative is NaN, even if the matrix is singular.
    inflation: float = 4e5  # Multipliers so much above the costs may drown H in rounding: 0.1·regularisation/eps.
    factorisations: int = 6  # Tried in search of a regularisation that suits.
    krylov_steps: int = 20  # Two is usual.
    krylov_memory: int = 4  # Directions kept. Few eigenvalues are stray, once the regularisation suits.
    krylov_restarts: int = 3  # When the solution proves far smaller than the first solve made it:
    rescaling: float = 0.01  # below this share.
    null_direction: float = (
        0.01  # The matrix is singular along a direction that it shrinks so much more than its factor.
    )

    # Path following.
    short_step_sigma: float = 0.1  # γ = 1 − σ/√ν, as in the paper's Theorem 3.
    short_step_range: float = 80  # The largest ln(μ0/μ) that the short step's default iteration limit allows for.
    long_step_max_iter: int = 500  # Also the least limit on Newton steps for one μ.
    setbacks: int = 4  # After this many steps that fail to lower δ from below 1, δ is taken to be rounding error.
    armijo_decrease: float = 0.35  # A step must gain this share of what its slope promises,
    least_slack_share: float = 0.1  # and keep this share of each slack,
    backtracking: float = 0.85  # or shrink by this.
    centring_share: float = 0.1  # The error left in the scenarios, as a share of the δ expected at their x,
    loosest_centring: float = 0.5  # and at most.
    start_centring: float = 0.01  # The same, at a given x0.
    centring_passes: int = 50  # A few is usual.
    deepest_centring: float = 0.05  # No pass aims a product s·λ below this share of what it is.
    farthest_power: float = 0.375  # Variables drift along an unbounded optimal set. Beyond eps^−this, scales stay put.
    barrier_roundings: float = 100  # Of the cost's terms. Below that, a barrier cannot show a lack of interior.
    recourse_power: float = 0.75  # `recourse` asks for eps to this power, since its Hessian inherits the point's error.
    most_regularisation: float = 1e7  # Times the usual. Beyond it, Newton's steps in x give up.

    # The fit of the units. Distances are differences of natural logarithms.
    curvature_trust: float = 0.02  # Curvature only caps a variable, so it counts only where little else does.
    bound_trust: float = 0.05  # Bounds are often far looser than the solution.
    fits: int = 4  # Each is weighted by the last.
    fit_ridge: float = 1e-6  # Gives a unit of 1 to what no datum touches.
    fit_steps: int = 50  # Of conjugate gradients,
    fit_tolerance: float = 1e-3  # which stop once no logarithm would move by more than this.
    outlier: float = 4  # A datum this far from the fit has half its weight in the next.
    dragged: float = 6  # A first fit that leaves a coefficient this far above it was dragged down by tiny ones.
    small_term: float = 4  # From this far below the terms that matter, a term's weight falls,
    odd_rhs: float = 6  # and from this far off the largest demand, a right-hand side's.
    rounding_rhs: float = 23  # Demands this far below the largest right-hand side are taken for rounding errors.

    @property
    def dtype(self) -> Any:
        return np.float32 if self.eps == np.finfo(np.float32).eps else np.float64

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
        least_probability=_EPS32**2,
        zero_probability=_EPS32**2,
        kink_width=1,
        strict_certificate=1e-5,
        loose_certificate=1e-4,
        negligible_entry=1e-7,
        regularisation=1e-5,
        regularisation_cut=1e-2,
        regularisation_range=1e8,
        refine_below=np.inf,
        derivative_tol=1e-9,
        inflation=8,
    ),
}


def settings_for(dtype: Any) -> Settings:
    return BY_PRECISION[np.dtype(dtype).name]
