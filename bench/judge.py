"""Checks of solutions and certificates on the extensive form, in NumPy alone."""

import dataclasses
import sys

import numpy as np

from .extensive import SECOND_ORDER, later, multipliers, stages_of, variables


def optimality_error(form, v, equality_duals, inequality_duals, cone_duals=()):
    """The worst relative violation of the optimality conditions."""
    values, jacobian, limits = form.inequalities(v)
    finite = np.isfinite(limits)
    terms = [
        form.P @ v,
        form.q,
        form.E.T @ equality_duals,
        jacobian.T @ inequality_duals,
        form.S.T @ np.array(cone_duals),
    ]
    stationarity = np.abs(sum(terms)).max() / (1 + np.abs(terms).max())
    products = np.r_[
        inequality_duals[finite] * (limits - values)[finite], form.by_cone(cone_duals * (form.finite_s - form.S @ v))
    ]
    gap = np.abs(products).sum() / (1 + abs(form.objective(v)))
    stray = np.r_[-inequality_duals, form.outside_dual(cone_duals), np.abs(inequality_duals[~finite]), 0].max()
    return max(form.violation(v), stationarity, gap, stray)


def solution_error(form, solution):
    return optimality_error(form, variables(solution), *multipliers(solution.duals))


def infeasibility_error(form, certificate, scale=1.0):
    """The weighted rows must have a flat tangent plane at height 1. Slopes are per `scale` of a variable."""
    v, (equality_weights, weights, of_cones) = variables(certificate), multipliers(certificate.duals)
    values, jacobian, limits = form.inequalities(v)
    finite = np.isfinite(limits)
    slope = form.E.T @ equality_weights + jacobian.T @ weights + form.S.T @ of_cones
    height = weights[finite] @ (values - jacobian @ v - limits)[finite]
    height -= equality_weights @ form.e + of_cones @ form.finite_s
    return max(
        np.abs(slope / scale).max(),
        abs(height - 1),
        np.r_[-weights, form.outside_dual(of_cones), np.abs(weights[~finite]), 0].max(),
    )


def ray_error(form, ray):
    """Along a ray the cost has slope −1, no row rises and nothing curves."""
    _, jacobian, limits = form.inequalities(0 * ray)
    finite = np.isfinite(limits)
    bends = form.bends(ray)[np.isfinite(form.c)]
    flaws = np.r_[
        np.abs(form.E @ ray),
        (jacobian @ ray)[finite],
        np.abs(form.P @ ray),
        np.abs(bends.data),
        form.outside(-form.S @ ray),
    ]
    return max(flaws.max() / np.abs(ray).max(), abs(form.q @ ray + 1))


def promised_error(problem, form, solution, eps=sys.float_info.epsilon):
    """The least `tol` at which a solution keeps the promises of `SOLVED` that are stated in the user's own units.

    Each row and each entry of the Lagrangian's gradient is judged by itself, after its rounding is taken off.
    """
    v, (equality_duals, duals, of_cones) = variables(solution), multipliers(solution.duals)
    values, jacobian, limits = form.inequalities(v)
    finite, rounding, size = np.isfinite(limits), 32 * eps, np.abs(v)
    unsigned = dataclasses.replace(form, G=abs(form.G), C=abs(form.C), Q=[(at, np.abs(Q)) for at, Q in form.Q])
    unsigned_jacobian = abs(unsigned.inequalities(size)[1])
    limits = np.where(finite, limits, 0)
    slack = np.where(finite, limits - values, 0)
    row_terms, equality_terms = unsigned_jacobian @ size + np.abs(limits), abs(form.E) @ size + np.abs(form.e)
    sides, in_cones = np.abs(form.finite_s), form.finite_s - form.S @ v
    cone_sizes = np.repeat(form.by_cone(np.abs(of_cones), np.maximum), form.sizes)
    outside = form.outside(in_cones, 1 + sides, free=rounding * (abs(form.S) @ size + sides))
    primal = np.r_[
        outside / np.where(form.kinds == SECOND_ORDER, np.sqrt(2), 1),
        (-slack - rounding * row_terms) / (1 + np.abs(limits)),
        (np.abs(form.E @ v - form.e) - rounding * equality_terms) / (1 + np.abs(form.e)),
    ]

    gradient = form.P @ v + form.q
    terms = abs(form.P) @ size + np.abs(form.q) + abs(form.E).T @ np.abs(equality_duals) + unsigned_jacobian.T @ duals
    terms += abs(form.S).T @ cone_sizes
    scale = _shares(problem, solution) + np.abs(gradient)
    dual = (
        np.abs(gradient + form.E.T @ equality_duals + jacobian.T @ duals + form.S.T @ of_cones) - rounding * terms
    ) / scale
    gap = (duals @ np.abs(slack) + np.abs(form.by_cone(of_cones * in_cones)).sum() - rounding * size @ terms) / (
        1 + abs(form.objective(v))
    )
    return max(
        primal.max(),
        dual.max(),
        gap,
        np.r_[-duals, form.outside_dual(of_cones, free=rounding * cone_sizes), np.abs(duals[~finite]), 0].max(),
    )


def _shares(problem, solution):
    """The share of the probability that each variable's scenario has."""
    stages = zip(stages_of(problem), (solution.x, *later(solution.y)), strict=False)
    return np.concatenate([np.repeat(weights / weights.sum(), np.shape(v)[-1]) for (_, weights, _), v in stages])
