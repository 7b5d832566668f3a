"""One path as a cone program whose data is affine in the parameters. It is read from CVXPY's canonical form.

    minimise ½ v'Pv + q'v + constant,  with b − Av in a zero cone, then a non-negative one, and then second-order,
    exponential and power cones.

Each number of the data is a sparse row of *coefficients*: one for each entry of the parameters, in the order given and
each in C order, and then a constant.

CVXPY renames and packs variables and parameters according to their attributes. Instead of following each such step,
we append a *probe* `leaf == 0` for every leaf, read from its rows where the leaf went, and drop them.
"""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.problems.objective import Objective
from jaxtyping import Bool, Float, Int

from . import _guards
from ._model import ELEMENTWISE, Model, is_dpp, named
from ._powers import WithPowerCones, tree_rows

_CONES = (cp.SOC, cp.ExpCone, cp.PowCone3D, cp.PowConeND)
"""The user's cones that have rows of their own. Their subclasses are approximations."""


class Entries(NamedTuple):
    """The entries of a matrix that may be nonzero."""

    row: Int[np.ndarray, "entries"]
    column: Int[np.ndarray, "entries"]
    coefficients: sp.csr_array

    def where(self, kept: Bool[np.ndarray, "entries"]) -> "Entries":
        return Entries(self.row[kept], self.column[kept], self.coefficients[np.flatnonzero(kept)])

    def joined(self, other: "Entries") -> "Entries":
        coefficients = sp.vstack([self.coefficients, other.coefficients], "csr")
        return Entries(np.r_[self.row, other.row], np.r_[self.column, other.column], coefficients)

    def at(self, inputs: Float[np.ndarray, "inputs+1"], shape: tuple[int, int]) -> sp.coo_array:
        return sp.coo_array((self.coefficients @ inputs, (self.row, self.column)), shape)


class Squares(NamedTuple):
    """The last so many rows are quadratic inequalities. Each term adds ½ weight · v[column]² to the Av of its row."""

    rows: int = 0
    row: Int[np.ndarray, "terms"] = np.zeros(0, int)
    """Counted from the first of them."""
    column: Int[np.ndarray, "terms"] = np.zeros(0, int)
    weight: Float[np.ndarray, "terms"] = np.zeros(0)


@dataclasses.dataclass(frozen=True, eq=False)
class ConicForm:
    P: Entries
    q: sp.csr_array
    constant: sp.csr_array
    A: Entries
    b: sp.csr_array
    equalities: int
    inequalities: int
    cone_sizes: Int[np.ndarray, "second_order"]
    variables: dict[int, sp.csr_array]
    """By the id of each of the user's variables, the matrix that takes v to its entries in C order."""
    rows: dict[int, Int[np.ndarray, "rows"]]
    """By the id of each of the user's constraints, its rows. The other rows define CVXPY's auxiliary variables.

    A constraint that CVXPY approximates by many cones has no rows of its own, and so no dual.
    """
    squares: Squares = dataclasses.field(default_factory=Squares)
    exponential: int = 0
    powers: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.b.shape[0], self.q.shape[0]

    @property
    def first_quadratic_row(self) -> int:
        return self.shape[0] - self.squares.rows

    @property
    def cone_of_row(self) -> Int[np.ndarray, "rows"]:
        """A label that the rows of a cone share. Each other row has its own."""
        linear, triples = self.equalities + self.inequalities, self.exponential + len(self.powers)
        sizes = np.r_[np.ones(linear, int), self.cone_sizes, np.full(triples, 3), np.ones(self.squares.rows, int)]
        return np.repeat(np.arange(sizes.size), sizes)

    def cones_in(self, rows: Int[np.ndarray, "m"]) -> dict[str, Any]:
        """The fields of `Cones` that say which cones these rows make up."""
        cones = np.unique(self.cone_of_row[rows]) - self.equalities - self.inequalities
        ends = np.cumsum([self.cone_sizes.size, self.exponential])
        second_order, exponential, power = np.split(cones, np.searchsorted(cones, ends))
        sizes, powers = self.cone_sizes[second_order], np.array(self.powers)[power - ends[1]]
        return {"sizes": sizes, "exponential": exponential.size, "powers": powers}

    def widened(self, by: int) -> "ConicForm":
        """With so many more columns, which nothing uses yet."""
        q = sp.vstack([self.q, sp.csr_array((by, self.q.shape[1]))], "csr")
        variables = {
            name: sp.hstack([matrix, sp.csr_array((matrix.shape[0], by))], "csr")
            for name, matrix in self.variables.items()
        }
        return dataclasses.replace(self, q=q, variables=variables)

    def columns_of(self, ids: Any) -> Bool[np.ndarray, "columns"]:
        return _mask(self.shape[1], [self.variables[each].indices for each in ids])

    def rows_of(self, ids: Any) -> Bool[np.ndarray, "rows"]:
        return _mask(self.shape[0], [self.rows[each] for each in ids])

    def arranged(self, constraint: Any) -> tuple[np.ndarray, ...]:
        """A constraint's rows, shaped as its dual. That of a cone has a part for each of its arguments."""
        if constraint.id not in self.rows:
            return ()
        rows = self.rows[constraint.id]
        if isinstance(constraint, ELEMENTWISE):
            return (rows.reshape(constraint.shape, order="F"),)
        if isinstance(constraint, cp.ExpCone | cp.PowCone3D):
            return tuple(part.reshape(constraint.x.shape, order="F") for part in rows.reshape(-1, 3).T)
        if isinstance(constraint, cp.PowConeND):
            bases, z = tree_rows(constraint, rows)
            return (bases if constraint.axis == 1 else bases.T).reshape(constraint.W.shape), z
        t, X = constraint.args
        cones = rows.reshape(t.size, -1)
        return cones[:, 0].reshape(t.shape), (cones[:, 1:] if constraint.axis == 1 else cones[:, 1:].T).reshape(X.shape)


def has_parameters(coefficients: sp.csr_array) -> Bool[np.ndarray, "numbers"]:
    return np.diff(coefficients[:, :-1].indptr) > 0


def constants(values: Float[np.ndarray, "numbers"], width: int) -> sp.csr_array:
    """The coefficients of numbers that depend on no parameter."""
    return sp.hstack([sp.csr_array((values.size, width - 1)), sp.csr_array(values.reshape(-1, 1))], "csr")


def canonicalise(model: Model) -> ConicForm:
    problem, variables = model.problem, model.problem.variables()
    constraints = list({each.id: each for each in problem.constraints}.values())
    leaves: list[cp.Variable | cp.Parameter] = [*variables, *model.parameters]
    probes = {leaf.id: leaf == 0 for leaf in leaves}
    objective = _with_live_powers(problem.objective, 0 * cp.sum(next(each for each in variables if each.size)))

    def canonical() -> tuple[Any, ...]:
        return _problem_data(objective, [*constraints, *probes.values()])

    values = _guards.arbitrary_values(model.parameters, seed=0)
    with _guards.holding(model.parameters, values):
        data, chain, _ = canonical()
        if data[cp.settings.DIMS].psd:
            part = _semidefinite_part([problem.objective.expr, *constraints])
            raise ValueError(
                f"{'The problem' if part is None else named(part)} needs a semidefinite cone. A layer takes linear and "
                "quadratic rows, and second-order, exponential and power cones"
            )
    _guards.check_kinds(data)
    _guards.check_nothing_is_fixed(data, lambda: canonical()[0], model.parameters)
    program, cones = data[cp.settings.PARAM_PROB], data[cp.settings.DIMS]

    ends = np.cumsum([each.size for each in program.constraints])
    spans = {each.id: np.arange(end - each.size, end) for each, end in zip(program.constraints, ends, strict=True)}
    renamed, m, n = chain.compose_constr_id_map(), int(ends[-1]), program.x.size

    def rows_of(constraint: cp.Constraint) -> np.ndarray:
        rows = spans.get(renamed.get(constraint.id, constraint.id), np.zeros(0, int))
        size = constraint.size
        if isinstance(constraint, cp.PowConeND):  # Each of its cones became one fewer than it has bases.
            size = 3 * (constraint.W.size - constraint.num_cones())
        _guards.require(rows.size == size, f"it has {rows.size} rows for {constraint}")
        return rows

    def probe_of(leaf: Any) -> np.ndarray:
        return rows_of(probes[leaf.id]).reshape(leaf.shape, order="F").ravel()

    # CVXPY holds [−A b], and the probe of a leaf has b − Av = −leaf.
    both = _entries(program.A, m)
    A = both.where(both.column < n)
    A, b = A._replace(coefficients=-A.coefficients), _vector(both.where(both.column == n), m)
    pack = _packing(-b[joined([probe_of(parameter) for parameter in model.parameters])])
    fixed_part = sp.csr_array((A.coefficients[:, [-1]].toarray().ravel(), (A.row, A.column)), (m, n))
    kept = ~_mask(m, [rows_of(probe) for probe in probes.values()])
    renumbered = np.cumsum(kept) - 1

    with_rows = [each for each in constraints if isinstance(each, ELEMENTWISE) or type(each) in _CONES]
    A = A.where(kept[A.row])
    P = _entries(sp.csc_array((n * n, pack.shape[0])) if program.P is None else program.P, n)
    costs = _vector(_entries(program.q, n + 1), n + 1) @ pack
    form = ConicForm(
        P=P._replace(coefficients=P.coefficients @ pack),
        q=costs[:n],
        constant=costs[n:],
        A=Entries(renumbered[A.row], A.column, A.coefficients @ pack),
        b=b[np.flatnonzero(kept)] @ pack,
        equalities=cones.zero - np.count_nonzero(~kept),
        inequalities=cones.nonneg,
        cone_sizes=np.array(cones.soc, int),
        exponential=cones.exp,
        powers=tuple(cones.p3d),
        variables={variable.id: fixed_part[probe_of(variable)] for variable in variables},
        rows={each.id: renumbered[rows_of(each)] for each in with_rows},
    )
    inputs = np.concatenate([*map(np.ravel, values), [1]])
    _guards.check_equal("matrix", form.A.at(inputs, form.shape), sp.csr_array(data[cp.settings.A])[kept])
    _guards.check_equal("right-hand side", form.b @ inputs, data[cp.settings.B][kept])
    _guards.check_equal("linear cost", form.q @ inputs, data[cp.settings.C])
    _guards.check_equal("quadratic cost", form.P.at(inputs, (n, n)), data.get(cp.settings.P, sp.csr_array((n, n))))
    return form


def _problem_data(objective: Any, constraints: list[Any]) -> tuple[Any, ...]:
    # Clarabel comes with CVXPY, and takes a quadratic objective beside cones.
    return WithPowerCones(objective, constraints).get_problem_data(cp.CLARABEL, enforce_dpp=True)


def _semidefinite_part(parts: Sequence[Any]) -> Any:
    """The first of these that needs a semidefinite cone by itself, or the innermost such part of that one."""
    spare = cp.Variable()  # CVXPY makes no cone program without a variable.
    for part in parts:
        if isinstance(part, cp.Constraint):
            alone = cp.Problem(cp.Minimize(spare), [part])
        elif isinstance(part, cp.Expression) and not isinstance(part, cp.Parameter | cp.Constant):
            alone = cp.Problem((cp.Minimize if part.is_convex() else cp.Maximize)(cp.sum(part) + spare))
        else:
            continue
        if is_dpp(alone) and _problem_data(alone.objective, alone.constraints)[0][cp.settings.DIMS].psd:
            inner = _semidefinite_part(part.args)
            return part if inner is None else inner
    return None


def _with_live_powers(node: Any, zero: cp.Expression) -> Any:
    """In a quadratic objective CVXPY 1.9 freezes `square(parameter)` at its current value, though it is DPP.

    Adding `zero`, which holds a variable, keeps it a function of the parameter.
    """
    if not isinstance(node, Atom | Objective) or not node.parameters():
        return node
    arguments = [_with_live_powers(each, zero) for each in node.args]
    if isinstance(node, Power) and node.is_constant():
        if node.p.value == 0:
            return cp.Constant(np.ones(node.shape))
        return arguments[0] if node.p.value == 1 else node.copy([arguments[0] + zero])
    return node if all(map(operator.is_, arguments, node.args)) else node.copy(arguments)


def _entries(tensor: Any, height: int) -> Entries:
    """CVXPY's tensors have a row for each position of a matrix, in Fortran order. Most are empty."""
    terms = sp.coo_array(tensor, copy=True)
    terms.sum_duplicates()
    terms.eliminate_zeros()
    positions, entry = np.unique(terms.row.astype(np.int64), return_inverse=True)
    coefficients = sp.csr_array((terms.data, (entry, terms.col)), (positions.size, terms.shape[1]), dtype=float)
    return Entries(positions % height, positions // height, coefficients)


def _vector(entries: Entries, size: int) -> sp.csr_array:
    terms = entries.coefficients.tocoo()
    return sp.csr_array((terms.data, (entries.row[terms.row], terms.col)), (size, terms.shape[1]))


def _packing(unpack: sp.csr_array) -> sp.csr_array:
    """From the entries of the parameters to CVXPY's packed ones: the mean of the copies that `unpack` makes of each."""
    copies = unpack[:, :-1].sum(axis=0)
    if not copies.all():
        raise ValueError("A parameter inside one of the problem's atoms is missing from `parameters`")
    return sp.csr_array(sp.block_diag([sp.diags_array(1 / copies) @ unpack[:, :-1].T, sp.eye_array(1)]))


def joined(indices: Sequence[np.ndarray]) -> Int[np.ndarray, "indices"]:
    return np.concatenate([np.zeros(0, int), *indices])


def _mask(size: int, indices: Sequence[np.ndarray]) -> Bool[np.ndarray, "size"]:
    return np.bincount(joined(indices), minlength=size) > 0
