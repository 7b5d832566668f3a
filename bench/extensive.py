"""The extensive form of a problem in SciPy matrices, and other solvers run on it. It uses none of the solver's code."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.special

import sqccqp_jax as sq

SECOND_ORDER, EXPONENTIAL = 0.0, 1.0
"""Kinds of cone. A power cone's kind is its exponent, which lies between these."""


@dataclasses.dataclass
class Extensive:
    """Minimise ½v'Pv + q'v + constant with Ev = e, Gv ≤ g, ½v'Q[j]v + C[j]v ≤ c[j] and lower ≤ v ≤ upper.

    Also s − Sv lies in cones of the given sizes and kinds. Any rows in expectation are the last of G.
    """

    P: sp.csr_array
    q: np.ndarray
    constant: float
    E: sp.csr_array
    e: np.ndarray
    G: sp.csr_array
    g: np.ndarray
    Q: list[tuple[int, np.ndarray]]
    """For each quadratic row, the first variable of its stage and its matrix on that stage's variables."""
    C: sp.csr_array
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    S: sp.csr_array = None
    s: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    sizes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    kinds: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def __post_init__(self):
        self.S = sp.csr_array((0, len(self.q))) if self.S is None else self.S

    @property
    def heads(self):
        """The first row of each cone."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_power(self):
        return (self.kinds > SECOND_ORDER) & (self.kinds < EXPONENTIAL)

    @property
    def present(self):
        """The rows of the cones that no infinite right-hand side switches off."""
        return np.repeat(self.by_cone(self.s, np.maximum) < np.inf, self.sizes)

    @property
    def finite_s(self):
        return np.where(self.present, self.s, 0)

    def by_cone(self, rows, reduction=np.add):
        return reduction.reduceat(rows, self.heads)

    def triples(self, cones):
        """The rows r, s and t of these exponential or power cones."""
        return self.heads[cones] + np.arange(3)[:, None]

    def outside(self, rows, scale=1.0, free=0.0):
        """By how many scales each cone's rows must move to be in it, after each has moved by up to `free`.

        It is negative inside. For a second-order cone it is |u| − t, and the largest of the rows' amounts counts.
        """
        rows, scale, free = np.broadcast_arrays(np.asarray(rows, float), scale, free)
        is_t = np.isin(np.arange(len(rows)), self.heads)
        excess = np.sqrt(self.by_cone(np.where(is_t, 0, rows) ** 2)) - rows[is_t]
        excess = (excess - self.by_cone(free, np.maximum)) / self.by_cone(scale, np.maximum)
        with np.errstate(all="ignore"):
            at = self.triples(self.kinds == EXPONENTIAL)
            excess[self.kinds == EXPONENTIAL] = _outside_exponential(rows[at], scale[at], free[at])
            at = self.triples(self.is_power)
            excess[self.is_power] = _outside_power(self.kinds[self.is_power], rows[at], scale[at], free[at])
        return np.where(self.present[self.heads], excess, -np.inf)

    def outside_dual(self, multipliers, free=0.0):
        """The same for the dual cones, each of which is a linear image of its cone. An absent cone's is the origin."""
        given = np.asarray(multipliers, float)
        rows, (r, s, _) = given.copy(), self.triples(self.kinds == EXPONENTIAL)
        rows[r], rows[s] = given[r] - given[s], -given[r]
        (r, s, _), alpha = self.triples(self.is_power), self.kinds[self.is_power]
        rows[r], rows[s] = given[r] / alpha, given[s] / (1 - alpha)
        return np.where(self.present[self.heads], self.outside(rows, free=free), self.by_cone(np.abs(given)))

    def objective(self, v):
        return v @ (self.P @ v) / 2 + self.q @ v + self.constant

    def bends(self, v):
        """The matrix whose row j is Q[j] v."""
        rows = sp.lil_array(self.C.shape)
        for j, (start, Q) in enumerate(self.Q):
            rows[[j], start : start + len(Q)] = Q @ v[start : start + len(Q)]
        return rows.tocsr()

    def inequalities(self, v):
        """The values, Jacobian and right-hand sides of the linear rows, quadratic rows, lower and upper bounds."""
        bends, identity = self.bends(v), sp.eye_array(len(v))
        jacobian = sp.vstack([self.G, self.C + bends, -identity, identity], "csr")
        values = np.r_[self.G @ v, (self.C + bends / 2) @ v, -v, v]
        return values, jacobian, np.r_[self.g, self.c, -self.lower, self.upper]

    def violation(self, v):
        """The worst violation, relative to 1 + |right-hand side|."""
        values, _, limits = self.inequalities(v)
        finite = np.isfinite(limits)
        excess, sides = np.r_[np.abs(self.E @ v - self.e), (values - limits)[finite]], np.r_[self.e, limits[finite]]
        in_cones = self.outside(self.finite_s - self.S @ v, 1 + np.abs(self.finite_s))
        return np.r_[excess / (1 + np.abs(sides)), in_cones, 0].max()


def _outside_exponential(rows, scale, free):
    """s and t are raised to 0. Then r falls, or t rises, or the point goes to the face where s = 0 and r ≤ 0."""
    r, t = rows[0] - free[0], rows[2] + free[2]
    signs = np.maximum(-(rows[1] + free[1]) / scale[1], -t / scale[2])
    to_face = np.maximum(r / scale[0], (rows[1] - free[1]) / scale[1])
    # For a given t, r has the most room at s = t/e.
    s = np.maximum(np.clip(t / np.e, rows[1] - free[1], rows[1] + free[1]), 0)
    lower_r = (r + scipy.special.rel_entr(s, np.maximum(t, 0))) / scale[0]
    raise_t = np.where(s > 0, s * np.exp(r / s) - t, np.inf) / scale[2]
    return np.maximum(signs, np.min([lower_r, raise_t, to_face], axis=0))


def _outside_power(alpha, rows, scale, free):
    """r and s are raised to 0. Then t shrinks, or one of them rises."""
    both, t, weights = rows[:2] + free[:2], np.maximum(np.abs(rows[2]) - free[2], 0), np.array([alpha, 1 - alpha])
    factors = np.maximum(both, 0) ** weights
    needed = np.where(t > 0, t / factors[::-1], 0) ** (1 / weights)
    least = np.minimum((t - factors.prod(axis=0)) / scale[2], ((needed - both) / scale[:2]).min(axis=0))
    return np.maximum((-both / scale[:2]).max(axis=0), least)


def variables(solution):
    return np.concatenate([np.ravel(part) for part in (solution.x, *later(solution.y))]).astype(float)


def later(values):
    """A solution's `y` or `duals.second`, with an entry for each stage after the first."""
    return values if isinstance(values, tuple) else (values,)


def multipliers(duals):
    """Those of the equalities, of `Extensive.inequalities`, and of the cones."""

    def flat(*parts):
        return np.concatenate([np.zeros(0), *(np.ravel(part) for part in parts if part is not None)])

    def both(name):
        return flat(*(getattr(stage, name) for stage in (duals.first, *later(duals.second))))

    return both("eq"), flat(both("ineq"), duals.expectation, *map(both, ("quad", "lower", "upper"))), both("cones")


def _dense(value):
    return np.asarray(value.todense() if isinstance(value, sq.Sparse) else value, float)


def _scenario_count(problem):
    if problem.second is None:
        return 0
    if problem.probabilities is not None:
        return len(problem.probabilities)
    stage, ranks = problem.second, {"q": 1, "P_diag": 1, "constant": 0, "P": 2, "A": 2, "T": 2, "b": 1}
    arrays = [(stage.lower, 1), (stage.upper, 1)]
    for block in filter(None, (stage.cost, stage.eq, stage.ineq, stage.quad, stage.cones, problem.expectation)):
        given = ((name, value) for name, value in vars(block).items() if name in ranks)
        arrays += [(value, ranks[name] + (name == "P" and block is stage.quad)) for name, value in given]
    return max((np.shape(value)[0] for value, rank in arrays if np.ndim(value) > rank), default=1)


def stages_of(problem):
    """Each stage, with the probability and the parent of each of its nodes."""
    if isinstance(problem, sq.Tree):
        stages, given = problem.stages, problem.parents
    else:
        stages = [problem.first] + [problem.second] * (problem.second is not None)
        given = [_scenario_count(problem)][: len(stages) - 1]
    parents = [np.zeros(1, int)]
    for entry in given:
        parents.append(np.array(entry) if np.ndim(entry) else np.arange(len(parents[-1]) * entry) // entry)
    leaves = len(parents[-1])
    weights = [np.full(leaves, 1 / leaves) if problem.probabilities is None else _dense(problem.probabilities)]
    for above in parents[:0:-1]:
        weights.insert(0, np.bincount(above, weights[0]))
    return list(zip(stages, [np.ones(1), *weights[1:]], parents, strict=True))


def _placed(matrix, row_step, lefts, shape):
    """A copy of a shared or per-node matrix for each node, each below the last and starting at its own column."""
    if isinstance(matrix, sq.Sparse):
        (rows, columns), values = matrix.indices, np.asarray(matrix.values, float)
    else:
        matrix = _dense(matrix)
        rows, columns = np.nonzero(matrix if matrix.ndim == 2 else np.abs(matrix).sum(axis=0))
        values = matrix[..., rows, columns]
    count = len(lefts)
    at = (rows + np.arange(count)[:, None] * row_step).ravel(), (lefts[:, None] + columns).ravel()
    placed = sp.csr_array((np.broadcast_to(values, (count, len(rows))).ravel(), at), shape)
    placed.eliminate_zeros()
    return placed


def extensive_form(problem):
    stages = stages_of(problem)
    width = sum(len(weights) * np.shape(stage.cost.q)[-1] for stage, weights, _ in stages)
    parts = {field.name: [] for field in dataclasses.fields(Extensive)}

    lefts, n = np.zeros(1, int), 0
    for stage, weights, parents in stages:
        of_parents, left, n1 = lefts[parents], lefts[-1] + n, n
        count, n = len(weights), np.shape(stage.cost.q)[-1]
        lefts = left + n * np.arange(count)

        def spread(value, size, default=0.0, count=count):
            values = np.broadcast_to(default if value is None else _dense(value), (count, size)).ravel()
            return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)

        weight = np.repeat(weights, n)
        P = sp.diags_array(spread(stage.cost.P_diag, n))
        if stage.cost.P is not None:
            P = P + _placed(stage.cost.P, n, lefts - left, P.shape)
        parts["P"].append(sp.diags_array(weight) @ (P + P.T) / 2)
        parts["q"].append(weight * spread(stage.cost.q, n))
        parts["constant"].append(np.sum(weights * _dense(stage.cost.constant)))
        parts["lower"].append(spread(stage.lower, n, -np.inf))
        parts["upper"].append(spread(stage.upper, n, np.inf))
        for block, name in ((stage.eq, "E"), (stage.ineq, "G"), (stage.quad, "C"), (stage.cones, "S")):
            m = 0 if block is None else np.shape(block.b)[-1]
            matrix = sp.csr_array((count * m, width))
            if m:
                matrix = _placed(block.A, m, lefts, matrix.shape)
                matrix = matrix if block.T is None else matrix + _placed(block.T, m, of_parents, matrix.shape)
            parts[name].append(matrix)
            parts[name.lower()].append(spread(block and block.b, m))
        cones = stage.cones or sq.Cones()
        triples = [EXPONENTIAL] * cones.exponential + list(cones.powers)
        parts["sizes"].append(np.tile(np.array([*cones.sizes, *[3] * len(triples)], int), count))
        parts["kinds"].append(np.tile([SECOND_ORDER] * len(cones.sizes) + triples, count))
        if stage.quad is not None:
            forms = _dense(stage.quad.P)
            forms = np.broadcast_to((forms + forms.mT) / 2, (count, *forms.shape[-3:]))
            parts["Q"] += [(left + k * n, form) for k in range(count) for form in forms[k]]

    if (rows := getattr(problem, "expectation", None)) is not None:
        A, T = (weights[:, None, None] * _dense(matrix) for matrix in (rows.A, 0.0 if rows.T is None else rows.T))
        parts["G"].append(sp.csr_array(np.hstack([np.broadcast_to(T.sum(axis=0), (A.shape[1], n1)), *A])))
        parts["g"].append(spread(rows.b, A.shape[1], count=1))

    whole = {"P": sp.block_diag(parts.pop("P"), "csr"), "Q": parts.pop("Q"), "constant": sum(parts.pop("constant"))}
    whole |= {name: sp.vstack(parts.pop(name), "csr") for name in "EGCS"}
    return Extensive(**whole, **{name: np.concatenate(vectors) for name, vectors in parts.items()})


class Curved(NamedTuple):
    """As in `sq.Cones`."""

    sizes: list[int]
    exponential: int
    powers: list[float]


class Cones(NamedTuple):
    """b − Av lies in a zero cone, a non-negative one, and then curved ones."""

    A: sp.csr_array
    b: np.ndarray
    zero: int
    nonnegative: int
    curved: Curved


def as_cones(form):
    identity = sp.eye_array(len(form.q))
    G, g = sp.vstack([form.G, -identity, identity], "csr"), np.r_[form.g, -form.lower, form.upper]
    G, g = G[np.isfinite(g)], g[np.isfinite(g)]
    # With Q = F'F and t = c − Cv, the row ½|Fv|² ≤ t says that |(t − ½, Fv)| ≤ t + ½.
    kept, entries, sizes, top = np.flatnonzero(np.isfinite(form.c)), [np.zeros((3, 0))], [], 0
    for j in kept:
        start, Q = form.Q[j]
        root = _square_root(Q)
        rows, columns = np.nonzero(root)
        entries.append(np.array([root[rows, columns], top + 2 + rows, start + columns]))
        sizes.append(len(root) + 2)
        top += sizes[-1]
    values, rows, columns = np.concatenate(entries, axis=1)
    heads = (np.cumsum(sizes, dtype=int) - np.array(sizes, int))[:, None] + np.arange(2)
    pick = sp.csr_array((np.ones(heads.size), (heads.ravel(), np.repeat(kept, 2))), (top, len(form.c)))
    cone = sp.csr_array((values, (rows.astype(int), columns.astype(int))), (top, len(form.q))) + pick @ form.C
    limit = np.zeros(top)
    limit[heads] = form.c[kept, None] + [0.5, -0.5]
    # Not every peer takes a cone of one row.
    groups = form.sizes == 1, (form.sizes > 1) & (form.kinds == SECOND_ORDER), form.kinds == EXPONENTIAL, form.is_power
    groups = [group & form.present[form.heads] for group in groups]
    alone, *rest = (np.flatnonzero(np.repeat(group, form.sizes)) for group in groups)
    rest = np.concatenate(rest)
    A, b = sp.vstack([form.E, G, form.S[alone], cone, form.S[rest]], "csr"), (g, form.s[alone], limit, form.s[rest])
    curved = Curved(sizes + form.sizes[groups[1]].tolist(), int(groups[2].sum()), form.kinds[groups[3]].tolist())
    return Cones(A, np.concatenate([form.e, *b]), len(form.e), len(g) + len(alone), curved)


def _square_root(matrix):
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sqrt(np.abs(values))).T[values > 1e-14 * values.max()]


class Answer(NamedTuple):
    status: str
    objective: float
    iterations: int
    seconds: float
    """With the peer's own set-up, but not the building of its input."""


def _answer(form, started, status, v, iterations):
    seconds = time.perf_counter() - started
    return Answer(str(status), form.objective(np.asarray(v)), int(iterations), seconds)


def clarabel(form, tol=1e-8, **options):
    import clarabel as library

    cones, settings = as_cones(form), library.DefaultSettings()
    settings.verbose, settings.tol_feas, settings.tol_gap_abs, settings.tol_gap_rel = False, tol, tol, tol
    for name, value in options.items():
        setattr(settings, name, value)
    kinds = [library.ZeroConeT(cones.zero), library.NonnegativeConeT(cones.nonnegative)]
    kinds += map(library.SecondOrderConeT, cones.curved.sizes)
    kinds += [library.ExponentialConeT()] * cones.curved.exponential + list(
        map(library.PowerConeT, cones.curved.powers)
    )
    P, A, started = sp.csc_matrix(sp.triu(form.P)), sp.csc_matrix(cones.A), time.perf_counter()
    result = library.DefaultSolver(P, form.q, A, cones.b, kinds, settings).solve()
    return _answer(form, started, result.status, result.x, result.iterations)


def clarabel_unswitched(form, tol=1e-8):
    """A short step on exponential or power cones makes Clarabel switch to its dual scaling, where it often stalls.

    Here it takes a far shorter step to make it switch, or give up.
    """
    return clarabel(form, tol, min_switch_step_length=1e-4, min_terminate_step_length=1e-6)


def qoco(form):
    import qoco as library

    A, b, zero, nonnegative, (sizes, _, _) = as_cones(form)
    equalities = (sp.csc_matrix(A[:zero]), b[:zero]) if zero else (None, None)
    data = sp.csc_matrix(form.P), form.q, *equalities, sp.csc_matrix(A[zero:]), b[zero:]
    started, solver = time.perf_counter(), library.QOCO()
    solver.setup(len(form.q), len(b) - zero, zero, *data, nonnegative, len(sizes), sizes, abstol=1e-8, reltol=1e-8)
    result = solver.solve()
    return _answer(form, started, result.status, result.x, result.iters)


def moreau_cones(cones):
    import moreau as library

    sizes, exponential, powers = cones.curved
    linear = {"num_zero_cones": cones.zero, "num_nonneg_cones": cones.nonnegative}
    return library.Cones(**linear, so_cone_dims=sizes, num_exp_cones=exponential, power_alphas=powers)


def moreau(form):
    import moreau as library

    given = as_cones(form)
    A, b, cones, started = given.A, given.b, moreau_cones(given), time.perf_counter()
    solver = library.Solver(sp.csr_array(form.P), form.q, A, b, cones, library.Settings(solver="ipm", device="cpu"))
    v = solver.solve().x
    return _answer(form, started, solver.info.status, v, solver.info.iterations)


def piqp(form):
    import piqp as library

    finite = np.isfinite(form.g)
    P, E, G = map(sp.csc_matrix, (form.P, form.E, form.G[finite]))
    started, solver = time.perf_counter(), library.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-8
    solver.setup(P, form.q, E, form.e, G, None, form.g[finite], form.lower, form.upper)
    status = solver.solve()
    return _answer(form, started, status, solver.result.x, solver.result.info.iter)


def highs(form):
    """SciPy's copy of HiGHS, which picks its own algorithm."""
    from scipy.optimize import linprog

    finite, started = np.isfinite(form.g), time.perf_counter()
    result = linprog(form.q, form.G[finite], form.g[finite], form.E, form.e, np.c_[form.lower, form.upper])
    return _answer(
        form, started, result.message, np.full(len(form.q), np.nan) if result.x is None else result.x, result.nit
    )


def peers_for(form):
    """The solvers that take this kind of problem."""
    if np.any(form.kinds != SECOND_ORDER):
        return [clarabel, clarabel_unswitched, moreau]
    linear = not form.Q and not len(form.s)
    return [clarabel, qoco, moreau] + [piqp] * linear + [highs] * (linear and not form.P.count_nonzero())
