"""HiGHS as the independent judge of what was read."""

import highspy
import numpy as np
import scipy.sparse as sp

import sqccqp_jax as sq


def dense(matrix):
    return np.asarray(matrix.todense() if isinstance(matrix, sq.Sparse) else matrix)


def _matrix(matrix, k):
    if isinstance(matrix, sq.Sparse):
        return sp.coo_array((_vector(matrix.values, k), matrix.indices), matrix.shape[-2:])
    return sp.coo_array(np.asarray(matrix[k] if np.ndim(matrix) == 3 else matrix))


def _vector(vector, k):
    return np.asarray(vector[k] if np.ndim(vector) == 2 else vector)


def _nodes(problem):
    """The stage, number and probability of every node, and where its parent is in that list."""
    if isinstance(problem, sq.Tree):
        stages, branching = problem.stages, problem.parents
    else:
        stages = [stage for stage in (problem.first, problem.second) if stage is not None]
        branching = [np.size(problem.probabilities)] * (len(stages) - 1)
    nodes, parents, above = [[stages[0], 0, 1.0]], [None], [0]
    for stage, children in zip(stages[1:], branching, strict=True):
        own = np.repeat(above, children) if isinstance(children, int) else np.take(above, children)
        above = list(range(len(nodes), len(nodes) + len(own)))
        nodes += [[stage, k, 0.0] for k in range(len(own))]
        parents += own.tolist()
    for node, probability in zip(above, np.asarray(problem.probabilities) if branching else [0], strict=True):
        while node:
            nodes[node][2] += probability
            node = parents[node]
    return nodes, parents


def optimum(problem):
    """The optimal value of an LP's or QP's extensive form, or the status if there is none."""
    stages, parents = _nodes(problem)
    starts = np.cumsum([0] + [np.shape(stage.cost.q)[-1] for stage, _, _ in stages])
    solver, curvature, offset = highspy.Highs(), [], 0.0
    solver.setOptionValue("output_flag", False)
    for (stage, k, weight), parent, start, n in zip(stages, parents, starts, np.diff(starts), strict=False):
        assert stage.quad is None
        lower = np.full(n, -np.inf) if stage.lower is None else _vector(stage.lower, k)
        upper = np.full(n, np.inf) if stage.upper is None else _vector(stage.upper, k)
        solver.addCols(n, weight * _vector(stage.cost.q, k), lower, upper, 0, [], [], [])
        offset += weight * float(stage.cost.constant[k] if np.ndim(stage.cost.constant) else stage.cost.constant)
        P = sp.coo_array((n, n)) if stage.cost.P is None else _matrix(stage.cost.P, k)
        diagonal = np.zeros(n) if stage.cost.P_diag is None else _vector(stage.cost.P_diag, k)
        curvature.append(weight * ((P + P.T) / 2 + sp.diags_array(diagonal)))
        for block in filter(None, (stage.eq, stage.ineq)):
            b = _vector(block.b, k)
            A = _matrix(block.A, k)
            rows = sp.coo_array((A.data, (A.row, A.col + start)), (b.size, start + n)).tocsr()
            if block.T is not None:
                T = _matrix(block.T, k)
                rows += sp.coo_array((T.data, (T.row, T.col + starts[parent])), rows.shape)
            floor = b if block is stage.eq else np.full(b.size, -np.inf)
            solver.addRows(b.size, floor, b, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    solver.changeObjectiveOffset(offset)
    hessian = sp.tril(sp.block_diag(curvature), format="csc")
    hessian.eliminate_zeros()
    if hessian.nnz:
        solver.passHessian(starts[-1], hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus())
    return solver.getObjectiveValue() if status == "Optimal" else status
