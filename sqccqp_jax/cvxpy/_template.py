"""The stages of a problem, with an affine map of the parameters in place of each array."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .._fields import stages_of
from .._problem import Cones, Cost, Linear, Problem, Quadratic, Stage
from .._sparse import Sparse
from .._sparsify import sparsify
from .._tree import Tree
from ._affine import Affine
from ._conic import ConicForm, constants, has_parameters
from ._nodes import Nodes
from ._staging import Staging


class Block(NamedTuple):
    """Rows of the cone program, each times a factor. A factor of 0 stands for no row: a bound that is absent."""

    rows: Int[np.ndarray, "m"]
    factors: Float[np.ndarray, "m"]

    @classmethod
    def of(cls, rows: Bool[np.ndarray, "rows"]) -> "Block":
        return cls(np.flatnonzero(rows), np.ones(np.count_nonzero(rows)))

    def selection(self, height: int) -> sp.csr_array:
        """The matrix that takes the program's rows to these. Its transpose takes their multipliers back."""
        present = np.flatnonzero(self.factors)
        return sp.csr_array((self.factors[present], (present, self.rows[present])), (self.rows.size, height))


class StageBlocks(NamedTuple):
    """A stage's rows, by the names of their multipliers."""

    eq: Block
    ineq: Block
    cones: Block
    quad: Block
    lower: Block
    upper: Block


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each row and column of a cone program goes in a `Problem` or a `Tree`."""

    form: ConicForm
    staging: Staging
    revealed: Int[np.ndarray, "inputs"]
    """The stage of each entry of the parameters."""
    nodes: Nodes
    sparse: bool | None
    """As in `sparsify`."""

    def columns(self, stage: int) -> Int[np.ndarray, "n"]:
        return np.flatnonzero(self.staging.columns == stage)

    def blocks(self, stage: int) -> StageBlocks:
        form, A, columns = self.form, self.form.A, self.columns(stage)
        index = np.arange(form.shape[0])
        own = (self.staging.rows == stage) & ~self.staging.expectation
        kind = np.searchsorted(
            [form.equalities, form.equalities + form.inequalities, form.first_quadratic_row], index, "right"
        )
        eq, ineq, cones, quad = (own & (kind == each) for each in range(4))

        # A bound is a row with one entry, which is in this stage and has a known sign.
        alone = (ineq & (np.bincount(A.row, minlength=index.size) == 1))[A.row] & np.isin(A.column, columns)
        single = A.where(alone & ~has_parameters(A.coefficients))
        slope = single.coefficients[:, [-1]].toarray().ravel()
        bounds = []
        for side in (np.flatnonzero(slope < 0), np.flatnonzero(slope > 0)):
            # Further bounds on one side of a variable stay rows, so that each keeps a multiplier.
            bounded, first = np.unique(single.column[side], return_index=True)
            bound, place = Block(np.zeros_like(columns), np.zeros(columns.size)), np.searchsorted(columns, bounded)
            bound.rows[place], bound.factors[place] = single.row[side[first]], 1 / np.abs(slope[side[first]])
            ineq[bound.rows[place]] = False
            bounds.append(bound)
        return StageBlocks(Block.of(eq), Block.of(ineq), Block.of(cones), Block.of(quad), *bounds)

    def expectation(self) -> Block:
        """An equality appears twice, the second time negated."""
        rows = np.flatnonzero(self.staging.expectation)
        again = rows[rows < self.form.equalities]
        return Block(np.r_[rows, again], np.r_[np.ones(rows.size), -np.ones(again.size)])


class Parts(NamedTuple):
    """What holds the arrays of a problem."""

    stages: tuple[Stage, ...]
    expectation: Any

    def assembled(self, nodes: Nodes, probabilities: Any) -> Problem | Tree:
        first, *later = self.stages
        if len(later) > 1:
            return Tree(self.stages, nodes.parents, probabilities)
        return Problem(first, later[0] if later else None, probabilities, self.expectation)


def template(layout: Layout) -> Parts:
    """Each stage is dense or sparse, as solves faster."""
    nodes = layout.nodes
    sparse = Parts(tuple(_stage(layout, stage) for stage in nodes.stages), _rows(layout, layout.expectation(), 1))

    # The choice depends only on the patterns and the numbers of nodes.
    stand_in = jax.tree.map(lambda leaf: leaf.constant, sparse)
    weights = np.broadcast_to(1.0, nodes.leads[-1]) if nodes.parents else None
    chosen = stages_of(sparsify(stand_in.assembled(nodes, weights), layout.sparse)).values()

    def as_chosen(field: Any, model: Any) -> Any:
        densify = isinstance(field, Sparse) and not isinstance(model, Sparse)
        return field.values.scattered(field.indices, model.shape) if densify else field

    stages = jax.tree.map(as_chosen, sparse.stages, tuple(chosen), is_leaf=lambda node: isinstance(node, Sparse))
    return sparse._replace(stages=stages)


def _stage(layout: Layout, stage: int) -> Stage:
    blocks = layout.blocks(stage)
    cones = None
    if rows := _rows(layout, blocks.cones, stage):
        cones = Cones(rows.A, rows.b, T=rows.T, **layout.form.cones_in(blocks.cones.rows))
    return Stage(
        _cost(layout, stage),
        eq=_rows(layout, blocks.eq, stage),
        ineq=_rows(layout, blocks.ineq, stage),
        quad=_quadratic(layout, blocks.quad, stage),
        lower=_bound(layout, blocks.lower, -1),
        upper=_bound(layout, blocks.upper, 1),
        cones=cones,
    )


def _quadratic(layout: Layout, block: Block, stage: int) -> Quadratic | None:
    if (rows := _rows(layout, block, stage)) is None:
        return None
    squares, columns = layout.form.squares, layout.columns(stage)
    row = layout.form.first_quadratic_row + squares.row
    own = np.isin(row, block.rows)
    row, column = np.searchsorted(block.rows, row[own]), np.searchsorted(columns, squares.column[own])
    P = Sparse(_fixed(layout, squares.weight[own]), (row, column, column), (block.rows.size, *2 * columns.shape))
    return Quadratic(P, rows.A, rows.b, rows.T)


def _cost(layout: Layout, stage: int) -> Cost:
    constant = _fixed(layout, np.zeros(()))
    if stage == layout.nodes.stages[-1]:
        constant = Affine(layout.form.constant, layout.revealed, ())
    columns, P = layout.columns(stage), layout.form.P
    if not columns.size:
        # A stage needs a variable. This one costs ½v², and nothing else touches it.
        return Cost(_fixed(layout, np.zeros(1)), P_diag=_fixed(layout, np.ones(1)), constant=constant)
    q: Any = Affine(layout.form.q[columns], layout.revealed, columns.shape)
    P = P.where(np.isin(P.column, columns))
    values: Any = Affine(P.coefficients, layout.revealed, P.row.shape)
    indices = np.searchsorted(columns, P.row), np.searchsorted(columns, P.column)
    if np.any(P.row != P.column):
        return Cost(q, P=Sparse(values, indices, 2 * columns.shape), constant=constant)
    return Cost(q, P_diag=values.scattered(indices[:1], columns.shape) if P.row.size else None, constant=constant)


def _rows(layout: Layout, block: Block, stage: int) -> Linear | None:
    if not block.rows.size:
        return None
    form, columns = layout.form, layout.columns(stage)
    b: Any = Affine(block.selection(form.shape[0]) @ form.b, layout.revealed, block.rows.shape)
    T = _matrix(layout, block, layout.columns(stage - 1)) if stage else None
    return Linear(_matrix(layout, block, columns), b, T if T is not None and T.indices[0].size else None)


def _matrix(layout: Layout, block: Block, columns: Int[np.ndarray, "n"]) -> Sparse:
    A = layout.form.A
    # Entries are numbered from 1, since SciPy may drop a stored zero.
    numbers = sp.csr_array((np.arange(A.row.size) + 1, (A.row, A.column)), layout.form.shape)
    picked = numbers[block.rows][:, columns].tocoo()
    coefficients = Block(picked.data - 1, block.factors[picked.row]).selection(A.row.size) @ A.coefficients
    values: Any = Affine(coefficients, layout.revealed, picked.data.shape)
    return Sparse(values, picked.coords, (block.rows.size, max(columns.size, 1)))


def _bound(layout: Layout, block: Block, sign: int) -> Any:
    if not block.factors.any():
        return None
    limits = block.selection(layout.form.shape[0]) @ layout.form.b
    absent = constants(np.where(block.factors == 0, np.inf, 0), layout.revealed.size + 1)
    return Affine(sign * (limits + absent), layout.revealed, block.rows.shape)


def _fixed(layout: Layout, values: np.ndarray) -> Any:
    return Affine(constants(values, layout.revealed.size + 1), layout.revealed, values.shape)
