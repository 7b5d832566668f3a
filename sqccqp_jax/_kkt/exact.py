"""Solving the KKT equations without regularisation, to working precision, as derivatives need.

A trial solve with a known answer first finds a regularisation that suits the matrix. That factorisation then
preconditions the generalised conjugate residual method (Eisenstat, Elman and Schultz, "Variational iterative methods
for nonsymmetric systems of linear equations", 1983), which removes what little of the bias and rounding is left.

If the matrix is singular and the right-hand side is not in its range, the regularised solution is returned, which is
large but finite. Any other solve that fails gives NaN.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax.records import record, select
from .._native.regions import in_region
from .equations import KKT, Factorisation, Regularisation, multiply
from .layout import Pair, RowVector, Scalar
from .packed import with_kernels
from .refinement import plus, solve_refined
from .scales import Scaler, Scales
from .system import Point, System


def solve_exactly(system: System, point: Point, rhs: Pair) -> Pair:
    """It is linear in `rhs`, and differentiable in everything."""
    Qv, (fixed, at) = system.Q(point.v), jax.lax.stop_gradient((system, point))

    # JAX can transpose a solve only if all of its right-hand side is linear, so the two parts travel as one vector.
    def unpacked(flat: Array) -> Pair:
        return Pair(flat[: point.v.size], flat[point.v.size :])

    # It also needs a matrix that is symmetric entry by entry. So the equations are covectors, and each device holds
    # only its share of the first stage's.
    def packed(pair: Pair) -> Array:
        pair = Pair(system.to_covector(pair.v), pair.rows)
        return jnp.concatenate(system.map_first_stage(lambda part: part / system.devices.count, pair))

    def solve(_: object, flat: Array) -> Array:
        whole = fixed.map_first_stage(fixed.devices.sum, unpacked(flat))
        whole = Pair(fixed.to_vector(whole.v), jnp.where(fixed.present, at.cones.projected(whole.rows), 0))
        return in_region(_factor_and_solve, fixed, at, whole, like=flat, plannable=fixed.plannable)

    def matrix(direction: Array) -> Array:
        image, ddual = multiply(system, point, Qv, unpacked(direction)), unpacked(direction).rows
        over_dual, W = system.scaling(point)
        return packed(Pair(image.v, point.cones.off_diagonal(image.rows, W, over_dual, point.dual, ddual)))

    return unpacked(jax.lax.custom_linear_solve(matrix, packed(rhs), solve, symmetric=True))


def _factor_and_solve(system: System, point: Point, rhs: Pair) -> Array:
    kkt, suits = _suitably_factored(with_kernels(system), point)
    solution, error = _solve(kkt, rhs)
    # If the trial passed, what is left is outside the matrix's range.
    limit = jnp.where(suits, system.settings.derivative_failure, system.settings.eps**0.5)
    return jnp.where(error <= limit, jnp.concatenate(solution), jnp.nan)


@record
class _Trial:
    count: Int[Array, ""]
    regularisation: Regularisation
    """That to try next."""
    factorisation: Factorisation
    suits: Bool[Array, ""]
    multipliers: RowVector
    """The sizes of those that the scales follow."""
    terms: Pair


def _suitably_factored(system: System, point: Point) -> tuple[KKT, Bool[Array, ""]]:
    """The factorisation, and whether it passed its trial.

    The trial's right-hand side is in the matrix's range. So a small eigenvalue shows as a bias, but a zero does not.

    Dependent rows may have huge multipliers that cancel, and scales that followed them would excuse any error. So if
    some are far larger than the cost calls for, the first trial's answer is λ itself, of which it finds the least.
    """
    settings, Qv, scaler = system.settings, system.Q(point.v), Scaler.of(system)
    measured = scaler.at(system, point, measured=False)

    def scales_of(multipliers: RowVector, terms: Pair) -> Scales:
        return Scales(system, point, dataclasses.replace(measured.magnitudes, terms=terms), multipliers)

    def with_terms(multipliers: RowVector) -> tuple[RowVector, Pair]:
        """A direction is as large as the point's scales, also where the point itself is zero."""
        dual = dataclasses.replace(measured, multipliers=multipliers).dual
        return multipliers, scaler.terms(system, point.cones, measured.v, jnp.where(system.present, dual, 0))

    sizes = with_terms(jnp.abs(point.dual))
    slopes = system.magnitude(system.q) + scaler.unsigned.cost_curvature(measured.v)
    inflation = system.max(sizes[1].v / system.units.prices.v) / system.max(slopes / system.units.prices.v)
    # Beyond this, rounding in their terms comes near the regularisation, and may drown H.
    inflated, called_for = inflation > settings.regularisation / (10 * settings.eps), sizes[0] / inflation

    def attempt(last: _Trial) -> _Trial:
        scales, deflating = scales_of(last.multipliers, last.terms), inflated & (last.count == 0)
        known = select(deflating, Pair(jnp.zeros_like(point.v), point.dual), _patternless(scales))
        kkt = KKT.factor(scales, Qv, last.regularisation)
        allowed = jax.tree.map(lambda scale: settings.rounding * scale, scales.equations)
        found, accuracy = solve_refined(kkt, kkt.multiply(known), lambda: allowed)
        failed = ~accuracy.biased & (accuracy.error * settings.rounding > settings.eps**0.5)
        following = select(deflating, last.regularisation, last.regularisation.adapted(accuracy, failed))
        resized = system.devices.cond(
            deflating,
            lambda: with_terms(jnp.fmin(last.multipliers, jnp.maximum(jnp.abs(found.rows), called_for))),
            lambda: (last.multipliers, last.terms),
        )
        return _Trial(last.count + 1, following, kkt.factorisation, ~(accuracy.biased | failed | deflating), *resized)

    usual = Regularisation.usual(system)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: KKT.factor(scales_of(*sizes), Qv, usual).factorisation))
    start = _Trial(jnp.asarray(0), usual, blank, jnp.asarray(False), *sizes)
    end = system.devices.while_loop(
        lambda trial: ~trial.suits & (trial.count < settings.patience + inflated), attempt, start
    )
    scales = scales_of(end.multipliers, end.terms)
    quad_duals = system.quadratic_duals(point.dual)
    return KKT(scales, Qv, quad_duals, system.scaling(point), end.regularisation, end.factorisation), end.suits


def _patternless(scales: Scales) -> Pair:
    """A direction of the size of the scales."""
    system, point = scales.system, scales.point
    v, rows = (jnp.sin(jnp.arange(like.size, dtype=like.dtype) ** 2 + 1) for like in (point.v, point.dual))
    dual_scale = 1 / (1 / scales.dual + system.scaling(point).W / scales.equations.rows)
    return Pair(
        v * system.spread(scales.v / system.magnitude(jnp.ones_like(point.v))),
        jnp.where(system.present, rows * dual_scale, 0),
    )


@record
class _Cycle:
    count: Int[Array, ""]
    solution: Pair
    residual: Pair
    error: Scalar
    rescaled: Bool[Array, ""]


def _solve(kkt: KKT, rhs: Pair) -> tuple[Pair, Scalar]:
    """The solution and its backward error, in which each scenario is measured by its own part of the solution."""
    system, scales, settings = kkt.system, kkt.scales, kkt.system.settings

    def sizes(solution: Pair) -> list[Array]:
        """A rare scenario's part can be huge, and must not excuse an error in the others."""
        first, *rest = system.scenario_max(
            jnp.maximum(jnp.abs(rhs.rows) / scales.equations.rows, jnp.abs(solution.rows) / scales.dual),
            jnp.maximum(system.magnitude(rhs.v) / scales.equations.v, system.magnitude(solution.v) / scales.v),
        )
        top = system.max(jnp.concatenate([first, *rest]))
        found = [jnp.maximum(first, jnp.where(top > 0, top * settings.eps**2, 1))]
        for stage, part in zip(system.stages[1:], rest, strict=True):
            found.append(jnp.maximum(part, stage.parents.spread(found[-1], stage.count)))
        return found

    def cycle(last: _Cycle) -> _Cycle:
        change = kkt.solve(last.residual)
        solution, residual = plus(last.solution, 1, change), plus(last.residual, -1, kkt.multiply(change))
        before = sizes(solution)
        size, equations = system.by_scenario(before), scales.equations
        scale = Pair(system.spread(size.v * equations.v), size.rows * equations.rows)
        solution, residual, error = _conjugate_residuals(kkt, solution, residual, scale)
        shrinkage = system.max(jnp.concatenate([old / new for old, new in zip(before, sizes(solution), strict=True)]))
        return _Cycle(last.count + 1, solution, residual, error, shrinkage * settings.rescaling > 1)

    start = _Cycle(
        jnp.asarray(0), jax.tree.map(jnp.zeros_like, rhs), rhs, jnp.ones((), system.dtype), jnp.asarray(True)
    )
    end = system.devices.while_loop(lambda last: last.rescaled & (last.count < settings.krylov_restarts), cycle, start)
    return end.solution, end.error


@record
class _Krylov:
    count: Int[Array, ""]
    solution: Pair
    residual: Pair
    """Over what is allowed, as are the images."""
    directions: Pair
    images: Pair
    """The last few directions times the matrix. They are orthonormal."""
    idle: Int[Array, ""]


def _conjugate_residuals(kkt: KKT, solution: Pair, residual: Pair, scale: Pair) -> tuple[Pair, Pair, Scalar]:
    """Improves a solution. Returns it, its residual, and the largest ratio of that to the scale."""
    system, settings = kkt.system, kkt.system.settings
    inner = system.pair_inner
    allowed, memory = jax.tree.map(lambda part: settings.derivative_tol * part, scale), settings.krylov_memory

    def error(state: _Krylov) -> Scalar:
        return jnp.maximum(system.max(system.magnitude(state.residual.v)), system.max(jnp.abs(state.residual.rows)))

    def step(state: _Krylov) -> _Krylov:
        def orthogonalised(index: Array, pair: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
            direction, image = jax.tree.map(lambda kept: kept[index], (state.directions, state.images))
            return plus(pair, -inner(image, pair[1]), (direction, image))

        direction = kkt.solve(jax.tree.map(jnp.multiply, state.residual, allowed))
        image = jax.tree.map(jnp.divide, kkt.multiply(direction), allowed)
        direction, image = jax.lax.fori_loop(0, jnp.minimum(state.count, memory), orthogonalised, (direction, image))
        norm, before = jnp.sqrt(inner(image, image)), inner(state.residual, state.residual)
        direction, image = jax.tree.map(lambda part: part / norm, (direction, image))
        length = inner(image, state.residual)
        useful = jnp.isfinite(length) & (norm > settings.null_direction * jnp.sqrt(before))
        moved = plus(state.solution, length, direction), plus(state.residual, -length, image)
        directions, images = jax.tree.map(
            lambda ring, new: ring.at[state.count % memory].set(new),
            (state.directions, state.images),
            (direction, image),
        )
        idle = jnp.where(before - length**2 < settings.progress_ratio**2 * before, 0, state.idle + 1)
        solution, residual = select(useful, moved, (state.solution, state.residual))
        return _Krylov(state.count + 1, solution, residual, directions, images, jnp.where(useful, idle, memory))

    def going(state: _Krylov) -> Bool[Array, ""]:
        return (state.count < settings.krylov_steps) & (state.idle < memory) & (error(state) > 1)

    ring, zero = jax.tree.map(lambda part: jnp.zeros((memory, *part.shape), part.dtype), residual), jnp.asarray(0)
    end = system.devices.while_loop(
        going, step, _Krylov(zero, solution, jax.tree.map(jnp.divide, residual, allowed), ring, ring, zero)
    )
    return end.solution, jax.tree.map(jnp.multiply, end.residual, allowed), settings.derivative_tol * error(end)
