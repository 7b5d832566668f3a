import jax
import numpy as np
import pytest
import scipy.sparse as sp

import sqccqp_jax as sq
from bench.families import dispatch, random_qcqp
from sqccqp_jax._backends.sparse import ordering
from sqccqp_jax._kkt.equations import KKT
from tests.checks import assert_optimal, changed, solve


def network(seed, K=3, n1=40, n=120, m=50):
    """Free variables, a repeated row, a dense row and column, and many quadratic rows on two variables each."""
    structure, rng = np.random.default_rng(0), np.random.default_rng(seed)

    def sparse(rows, columns, density):
        matrix = sp.random_array((rows, columns), density=density, rng=structure).tocsr()
        matrix.data = rng.normal(size=matrix.nnz)
        return matrix

    x, y = rng.uniform(0.2, 0.8, n1), rng.uniform(0.2, 0.8, (K, n))
    E, T = sparse(m, n, 0.04), sparse(m, n1, 0.02)
    E, T = sp.vstack([E, E[[0]], np.ones((1, n))]), sp.vstack([T, T[[0]], np.zeros((1, n1))])
    G = [sp.hstack([np.ones((m, 1)), sparse(m, n - 1, 0.02)]) for _ in range(K)]
    pairs = np.arange(60)
    discs = sq.Sparse(np.ones(60), (pairs // 2, pairs, pairs), (30, n, n))
    chain = sp.diags_array([np.full(n1 - 1, -1.0), np.full(n1, 2.0), np.full(n1 - 1, -1.0)], offsets=[-1, 0, 1])
    second = sq.Stage(
        sq.Cost(rng.normal(size=(K, n))),
        eq=sq.Linear(E, y @ E.T + T @ x, T),
        ineq=sq.Linear(G, np.array([rows @ point + 0.1 for rows, point in zip(G, y, strict=True)])),
        quad=sq.Quadratic(discs, sp.csr_array((30, n)), np.ones(30)),
        lower=np.where(np.arange(n) < 60, -np.inf, 0),
        upper=np.where(np.arange(n) < 60, np.inf, 1),
    )
    return sq.Problem(sq.Stage(sq.Cost(rng.normal(size=n1), chain), lower=0.0), second)


def test_scipy_input_solves_and_new_values_neither_replan_nor_recompile(caplog):
    assert_optimal(network(0), sq.solve(network(0)))
    problem, plans = network(1), ordering.order.cache_info()
    with jax.log_compiles():
        solution = sq.solve(problem)
    assert "Compiling" not in caplog.text
    assert ordering.order.cache_info() == plans
    assert_optimal(problem, solution)


def test_sparsify_converts_the_stages_where_it_pays():
    problem = sq.sparsify(dispatch(200))
    assert isinstance(problem.second.ineq.A, sq.Sparse)
    assert isinstance(problem.first.ineq.A, np.ndarray)
    assert_optimal(dispatch(200), solve(problem))
    assert isinstance(sq.sparsify(random_qcqp(200, 10, 30, 5, 10, 2)).second.ineq.A, np.ndarray)
    small = dispatch(1, plants=2, periods=2)
    back = sq.sparsify(changed(small, "second.eq.A", sp.csr_array(small.second.eq.A)))
    np.testing.assert_array_equal(back.second.eq.A, small.second.eq.A)


def test_sparsify_needs_values():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(sq.sparsify)(dispatch(2))


def test_no_array_has_a_first_stage_block_for_each_scenario():
    program = jax.jit(sq.solve).lower(network(0, K=7)).as_text()
    assert "7x40x40x" not in program
    assert "x30x120x" not in program


def test_todense_adds_repeats_and_keeps_the_scenario_axis():
    matrix = sq.Sparse(np.array([[1.0, 2, 3], [4, 5, 6]]), ([0, 0, 1], [1, 1, 0]), (2, 2))
    np.testing.assert_array_equal(matrix.todense(), [[[0, 3], [3, 0]], [[0, 9], [6, 0]]])


def test_todense_follows_a_change_of_precision():
    matrix = sq.Sparse(np.ones(2), ([0, 1], [0, 1]), (2, 2))
    for x64 in (True, False):
        with jax.enable_x64(x64):
            np.testing.assert_array_equal(jax.jit(sq.Sparse.todense)(matrix), np.eye(2))


@pytest.mark.parametrize("indices", [([0, 2], [0, 0]), ([0, -1], [0, 0]), ([0, 1], [0]), ([0, 1],)])
def test_bad_indices(indices):
    with pytest.raises(ValueError, match="Sparse"):
        sq.Sparse(np.ones(2), indices, (2, 2))


def test_too_few_values():
    with pytest.raises(ValueError, match=r"second\.eq\.A"):
        sq.solve(changed(dispatch(2), "second.eq.A", sq.Sparse(np.ones(1), ([0, 1], [0, 1]), (4, 52))))


def test_a_failed_factorisation_is_retried_from_the_same_point(monkeypatch):
    factor = KKT.factor

    def fail_unless_raised(scales, Qv, regularisation, quad_duals):
        poisoned = jax.tree.map(lambda amount: jax.numpy.where(amount > 1, amount, np.nan), regularisation)
        return factor(scales, Qv, poisoned, quad_duals)

    monkeypatch.setattr(KKT, "factor", fail_unless_raised)
    problem = sq.Problem(sq.Stage(sq.Cost(np.array([1.0, -1.0, 2.0]), sp.eye_array(3)), lower=0.0))
    solution = sq.solve(problem)
    assert solution.history.step[1] == 0
    assert solution.history.objective[1] == solution.history.objective[0]
    assert np.isfinite(solution.history.gap[: solution.iterations + 1]).all()
    np.testing.assert_allclose(solution.x, [0, 1, 0], atol=1e-6)
