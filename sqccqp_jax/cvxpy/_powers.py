"""Powers, geometric means and p-norms as power cones of three rows, also inside a perspective.

By default CVXPY rounds an exponent to a fraction, and writes the atom as a *tower* of second-order cones. Its exact
form of a geometric mean is a power cone of many rows, which the solver does not take. So the layer has its own rules
for these, in the form of CVXPY's: from an atom and its affine arguments to an affine expression and constraints.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.pnorm import PnormApprox
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.canonicalizers.geo_mean_canon import geo_mean_approx_canon, geo_mean_exact_canon
from cvxpy.reductions.dcp2cone.canonicalizers.perspective_canon import perspective_canon
from cvxpy.reductions.dcp2cone.canonicalizers.pnorm_canon import pnorm_approx_canon, pnorm_exact_canon
from cvxpy.reductions.dcp2cone.canonicalizers.power_canon import power_approx_canon
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.utilities.power_tools import is_dyad
from jaxtyping import Float, Int

from ._guards import require
from ._model import check_power_cone

Canonical = tuple[Any, list[Any]]
Rule = Callable[..., Canonical]

_TALLEST_TOWER = 4
"""Up to so many second-order cones solve as fast as power cones, for a mean or an exponent below 1."""
_SAME_EXPONENT = 1e-12
"""A fraction that is this near to the exponent differs from it only by rounding."""


class WithPowerCones(cp.Problem):
    """A problem that is canonicalised by these rules. CVXPY's own table of rules is left as it is."""

    def _construct_chain(self, *arguments: Any, **keywords: Any) -> Any:
        chain = super()._construct_chain(*arguments, **keywords)
        chain.get(Dcp2Cone).cone_canon_methods = CANON_METHODS | _RULES
        return chain


def tree_rows(constraint: Any, rows: Int[np.ndarray, "rows"]) -> tuple[np.ndarray, np.ndarray]:
    """Among the rows that a `PowConeND` became, those of its bases, with one cone to a row, and those of its z."""
    count = constraint.num_cones()
    nodes = rows.reshape(count, -1, 3)
    return nodes[..., :2].reshape(count, -1)[:, : nodes.shape[1] + 1], nodes[:, -1, 2]


def _tree(bases: Any, z: Any, weights: Float[np.ndarray, "n k"]) -> cp.PowCone3D:
    """|z| is at most the weighted geometric mean of each column of bases, by a balanced tree of means of two.

    The terms are the n bases, then new variables, then z. Term n + j is the mean of terms 2j and 2j + 1.
    """
    (n, k), totals = weights.shape, list(weights)
    for j in range(n - 1):
        totals.append(totals[2 * j] + totals[2 * j + 1])
    inner = [cp.Variable((n - 2, k))] if n > 2 else []
    terms = cp.vstack([cp.reshape(bases, (n, k), order="F"), *inner, cp.reshape(z, (1, k), order="F")])
    left, right, mean = (cp.vec(each, order="F") for each in (terms[:-1:2], terms[1::2], terms[n:]))
    return cp.PowCone3D(left, right, mean, np.divide(totals[:-1:2], totals[n:]).ravel(order="F"))


def _many_bases(constraint: Any, arguments: Sequence[Any], **_: Any) -> Canonical:
    check_power_cone(constraint)
    (bases, z), weights = arguments, constraint.alpha.value
    if constraint.axis == 1:
        bases, weights = bases.T, weights.T
    return _tree(bases, z, weights.reshape(-1, z.size)), []


def _geo_mean(atom: Any, arguments: Sequence[Any], **_: Any) -> Canonical:
    if len(atom.p) == 1:
        return geo_mean_exact_canon(atom, arguments)
    mean, weights = cp.Variable(atom.shape), np.outer(np.array(atom.p, float), np.ones(atom.size))
    return mean, [_tree(atom._aligned_arg(arguments[0]), mean, weights)]


def _power(atom: Any, arguments: Sequence[Any]) -> Canonical:
    (x,), p, value, one = arguments, float(atom.p.value), cp.Variable(atom.shape), np.ones(atom.shape)
    if p < 0:
        return value, [cp.PowCone3D(x, value, one, p / (p - 1))]
    if p < 1:
        return value, [cp.PowCone3D(x, one, value, p)]
    # The domain stays the tower's, which takes a negative x just if the denominator of 1/p is a power of two.
    return value, [cp.PowCone3D(value, one, x, 1 / p), *([] if is_dyad(atom.w[0]) else [x >= 0])]


def _pnorm(atom: Any, arguments: Sequence[Any]) -> Canonical:
    exact = copy.copy(atom)
    exact.p = float(atom.original_p)
    return pnorm_exact_canon(exact, arguments)


def _perspective(atom: Any, arguments: Sequence[Any], **context: Any) -> Canonical:
    """The function's own cone program, with its constants times s. CVXPY's rule takes no power cone."""
    s, sign, variables = arguments[0], 1 if atom.f.is_convex() else -1, atom.f.variables()
    # Variables without attributes keep their entries, and so show where the function's own have gone.
    plain = [cp.Variable(each.shape) for each in variables]
    alone = WithPowerCones(cp.Minimize(sign * atom.f), [u == v for u, v in zip(plain, variables, strict=True)])
    data, _, inverse = alone.get_problem_data(cp.CLARABEL, solver_opts={"use_quad_obj": False})
    cones, columns = data[cp.settings.DIMS], data[cp.settings.PARAM_PROB].var_id_to_col
    if cones.psd:
        return perspective_canon(atom, arguments, **context)

    v = cp.Variable(data[cp.settings.C].size)
    rows = s * data[cp.settings.B] - data[cp.settings.A] @ v
    ends = np.cumsum([0, cones.zero, cones.nonneg, *cones.soc, 3 * cones.exp, 3 * len(cones.p3d)])
    require(ends[-1] == rows.size, "the rows of a perspective do not add up")
    zero, nonneg, *second_order, exponential, power = (rows[start:end] for start, end in itertools.pairwise(ends))
    constraints = [zero == 0, *(cp.SOC(each[0], each[1:]) for each in second_order)]
    constraints += [nonneg >= 0] if cones.nonneg else []
    constraints += [cp.ExpCone(*(exponential[i::3] for i in range(3)))] if cones.exp else []
    constraints += [cp.PowCone3D(power[::3], power[1::3], power[2::3], np.array(cones.p3d))] if cones.p3d else []
    for u, own in zip(plain, variables, strict=True):
        constraints.append(cp.vec(own, order="F") == v[columns[u.id] : columns[u.id] + u.size])
    return sign * (data[cp.settings.C] @ v + inverse[-1][cp.settings.OFFSET] * s), constraints


def _prefers_tower(atom: Any, height: int) -> bool:
    """Exponents above 1 differ where a base ends at 0. There power cones are faster and surer only below 2."""
    p = 0 if isinstance(atom, GeoMean) else atom.p_used if isinstance(atom, PowerApprox) else atom.p
    return p >= 2 if p > 1 else height <= _TALLEST_TOWER


def _better_of(tower: Rule, exact: Rule) -> Rule:
    """A tower must be exact. CVXPY warns of a tall one only if it is told of a solver, so it is not."""

    def rule(atom: Any, arguments: Sequence[Any], **_: Any) -> Canonical:
        if atom.approx_error <= _SAME_EXPONENT:
            value, constraints = tower(atom, arguments)
            if _prefers_tower(atom, sum(isinstance(each, cp.SOC) for each in constraints)):
                return value, constraints
        return exact(atom, arguments)

    return rule


_RULES: dict[type, Any] = {
    cp.PowConeND: _many_bases,
    cp.perspective: _perspective,
    GeoMean: _geo_mean,
    GeoMeanApprox: _better_of(geo_mean_approx_canon, _geo_mean),
    PowerApprox: _better_of(power_approx_canon, _power),
    PnormApprox: _better_of(pnorm_approx_canon, _pnorm),
}
