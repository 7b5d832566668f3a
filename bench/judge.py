"""Checks of solutions and certificates on the extensive form, in NumPy alone."""

import numpy as np

from .extensive import multipliers, variables


def optimality_error(form, v, equality_duals, inequality_duals):
    """The worst relative violation of the optimality conditions."""
    values, jacobian, limits = form.inequalities(v)
    finite = np.isfinite(limits)
    terms = [form.P @ v, form.q, form.E.T @ equality_duals, jacobian.T @ inequality_duals]
    stationarity = np.abs(sum(terms)).max() / (1 + np.abs(terms).max())
    gap = np.abs(inequality_duals[finite] * (limits - values)[finite]).sum() / (1 + abs(form.objective(v)))
    stray = np.r_[-inequality_duals, np.abs(inequality_duals[~finite]), 0].max()
    return max(form.violation(v), stationarity, gap, stray)


def solution_error(form, solution):
    return optimality_error(form, variables(solution), *multipliers(solution.duals))


def infeasibility_error(form, certificate, scale=1.0):
    """The weighted rows must have a flat tangent plane at height 1. Slopes are per `scale` of a variable."""
    v, (equality_weights, weights) = variables(certificate), multipliers(certificate.duals)
    values, jacobian, limits = form.inequalities(v)
    finite = np.isfinite(limits)
    slope = form.E.T @ equality_weights + jacobian.T @ weights
    height = weights[finite] @ (values - jacobian @ v - limits)[finite] - equality_weights @ form.e
    return max(np.abs(slope / scale).max(), abs(height - 1), np.r_[-weights, np.abs(weights[~finite]), 0].max())


def ray_error(form, ray):
    """Along a ray the cost has slope −1, no row rises and nothing curves."""
    _, jacobian, limits = form.inequalities(0 * ray)
    finite = np.isfinite(limits)
    bends = form.bends(ray)[np.isfinite(form.c)]
    flaws = np.r_[np.abs(form.E @ ray), (jacobian @ ray)[finite], np.abs(form.P @ ray), np.abs(bends.data)]
    return max(flaws.max() / np.abs(ray).max(), abs(form.q @ ray + 1))
