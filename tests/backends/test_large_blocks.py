"""Orderings, supernodes, the choice of the extensive form, and what is said and refused before a large solve."""

import dataclasses
import functools
import sys

import chex
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import sqccqp_jax as sq
from bench.extensive import clarabel, extensive_form
from bench.families import commitment, dispatch, heated_plate, power_flow, random_tree, waterworks
from sqccqp_jax._backends.dense import DenseStage
from sqccqp_jax._backends.packed.symbolic import symbolic_for
from sqccqp_jax._backends.sparse import dissection, extensive, graph, ordering
from sqccqp_jax._backends.sparse.graph import Graph
from sqccqp_jax._driver.validation import as_arrays
from sqccqp_jax._kkt.packed import with_kernels
from sqccqp_jax._sparse import Pattern
from tests.checks import all_sparse, assert_optimal, changed, solve, status
from tests.kernels.problems import linear_algebra, needs_kernels, random_problem, stages_of, system_of

BOTH = True, True


def grid(*sides):
    lines = (sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)) for side in sides)
    return sp.csr_array(functools.reduce(sp.kronsum, lines))


def graph_of(matrix):
    return Graph(Pattern(matrix.nonzero(), matrix.shape), matrix.shape[0])


def is_taken_whole(problem):
    stages = stages_of(problem)
    return stages[0].extensive_plan(stages) is not None


@pytest.fixture(params=["METIS", "SuperLU"])
def library(request, monkeypatch):
    if request.param == "METIS":
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.mark.parametrize("matrix", [grid(70, 70), grid(17, 17, 17), sp.block_diag([grid(9, 9, 9)] * 7)])
def test_the_ordering_holds_the_true_factor_and_beats_a_band(matrix, library):
    found = ordering.order.__wrapped__(graph_of(matrix))
    blocks = [*found.supernodes, found.tail]
    sequence = np.concatenate([found.pivots, *(block.pivots for block in blocks)])
    np.testing.assert_array_equal(np.sort(sequence), np.arange(matrix.shape[0]))

    def factor(matrix):
        return sp.linalg.splu(sp.csc_matrix(matrix), "NATURAL", 0, options={"SymmetricMode": True}).L.tocsc()

    true, column = factor(sp.csr_array(matrix)[sequence][:, sequence]), len(found.pivots)
    assert found.supernodes
    for block in blocks:
        assert np.isin(sequence[true[:, column : (column := column + len(block.pivots))].indices], np.r_[block]).all()
    assert true.nnz <= found.entries < 1.5 * true.nnz
    assert found.entries < 0.8 * factor(matrix).nnz


def test_a_mesh_is_not_taken_for_an_expander():
    random = sp.random_array((4000, 4000), density=1e-3, rng=np.random.default_rng(0))
    assert not dissection._expander(sp.csr_array((grid(16, 16, 16) < 0).astype(float))).any()
    assert dissection._expander(sp.csr_array(((random + random.T) > 0).astype(float))).mean() > 0.99


def test_the_plan_of_a_wide_border_grows_with_its_nonzeros():
    """Row j holds y[j] and x[j] alone, so the Schur complement is diagonal."""
    n = 500
    y, row, x = np.arange(3 * n).reshape(3, n)
    symbolic = symbolic_for(Graph(Pattern((np.r_[row, row], np.r_[y, x]), (3 * n, 3 * n)), n, n))
    np.testing.assert_array_equal(symbolic.border_entries()[0], y * (y + 3) // 2)
    assert len(symbolic.keys) == 5 * n


def test_a_grid_with_equalities_solves_by_supernodes():
    problem = as_arrays(heated_plate(side=48))
    assert ordering.order(stages_of(problem)[0].graph()).supernodes
    assert_optimal(problem, solve(problem))


@needs_kernels
def test_an_extensive_form_given_as_one_stage_keeps_its_scenarios_apart():
    """Its equalities hold x and have no variable of their own. If they waited for x, all 2,400 would be dense."""
    rng, K = np.random.default_rng(0), 100
    flows = sp.eye_array(24, 48) + sp.eye_array(24, 48, k=24) - sp.eye_array(24, 48, k=1) - sp.eye_array(24, 48, k=23)
    flows += sp.csr_array(([1.0, 1], ([5, 5], [0, 47])), (24, 48))
    rows = sp.hstack([np.tile(rng.random((24, 24)) < 0.08, (K, 1)), sp.block_diag([flows] * K)], "csr")
    stage = sq.Stage(
        sq.Cost(rng.random(rows.shape[1])), eq=sq.Linear(rows, rows @ rng.random(rows.shape[1])), lower=0.0
    )
    problem = as_arrays(sq.Problem(stage))
    assert ordering.order(stages_of(problem)[0].graph()).entries < 100_000
    assert_optimal(problem, solve(problem))


@needs_kernels
def test_a_large_cost_is_checked_for_convexity():
    """The grid's least eigenvalue is 0.0042."""

    def membrane(lowered):
        cost = sq.Cost(np.sin(np.arange(68 * 68)), grid(68, 68) - lowered * sp.eye_array(68 * 68))
        return as_arrays(sq.Problem(sq.Stage(cost, lower=-1.0, upper=1.0)))

    assert_optimal(membrane(0.004), solve(membrane(0.004)))
    assert status(solve(membrane(0.0045))) == "INVALID_DATA"


def test_a_few_dense_rows_leave_their_many_variables_out_of_the_tail():
    rows, variables = np.indices((150, 2500)).reshape(2, -1)
    found = ordering.order(Graph(Pattern((2500 + rows, variables), (2650, 2650)), 2500, 150, 150))
    np.testing.assert_array_equal(found.tail.pivots, 2500 + np.arange(150))


def test_a_network_keeps_its_digits_in_float32():
    """Each balance has a load to shed, which ends at zero. Eliminated right after that alone, it would lose them."""
    problem = as_arrays(power_flow(4, seed=3))
    rough = solve(jax.tree.map(np.float32, problem))
    np.testing.assert_allclose(rough.objective, clarabel(extensive_form(problem)).objective, rtol=3e-4)


WHOLE = {
    "quadratic rows": lambda: random_problem(0, 5, (20, 3, 4, 1), (25, 5, 6, 2), BOTH),
    "cones": lambda: random_problem(1, 3, (70, 2, 2, 0, 60), (80, 3, 4, 1, 70, 3), BOTH),
    "rows in expectation": lambda: random_problem(2, 9, (9, 1, 1, 0), (12, 2, 3, 0), BOTH, expectations=2),
    "a tree": lambda: all_sparse(random_tree([3, 2], [2, 3, 2], 1, 1, 1)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_the_extensive_form_solves_the_same_equations(name, monkeypatch):
    monkeypatch.setattr("sqccqp_jax._backends.sparse.stage.cheaper_whole", extensive.extensive_graph)

    @functools.partial(jax.jit, static_argnums=1)
    def solves(problem, by_scenario):
        return linear_algebra(with_kernels(system_of(stages_of(problem))), by_scenario=by_scenario)["solves"]

    # The two orders raise their pivots differently, by a share that this much regularisation makes 1e-7.
    chex.assert_trees_all_close(solves(WHOLE[name](), False), solves(WHOLE[name](), True), rtol=1e-4, atol=1e-4)


def test_the_extensive_form_is_taken_only_where_it_is_less_work():
    wide = commitment(3, 12, units=20)
    few_dense_rows = changed(wide, "first.ineq", sq.Linear(np.ones((1, 240)), np.full(1, 1e6)))
    for problem in (wide, changed(wide, "first.ineq", None), few_dense_rows, sq.sparsify(commitment(10, 24))):
        assert is_taken_whole(problem)
    links = sq.Linear(sp.random_array((250, 300), density=0.2, rng=0), np.ones(250), -sp.eye_array(250, 200))
    thick = sq.Problem(sq.Stage(sq.Cost(np.ones(200))), sq.Stage(sq.Cost(np.ones((20, 300))), eq=links))
    for problem in (thick, waterworks(2, 500), sq.sparsify(dispatch(50), sparse=True)):
        assert not is_taken_whole(problem)


def test_a_dense_first_stage_stays_so_if_no_scenario_involves_it():
    wide = changed(commitment(3, 12, units=20), "first.ineq", sq.Linear(np.ones((1, 240)), np.full(1, 1e6)))
    assert isinstance(stages_of(changed(wide, "second.eq.T", None))[0], DenseStage)


def test_a_wide_first_stage_has_the_right_solution_duals_and_derivatives():
    problem = changed(commitment(3, 12, units=20), "second.cost.P_diag", np.full(720, 0.1))
    problem = changed(
        changed(problem, "first.cost.P_diag", np.full(240, 0.1)), "probabilities", np.array([0.7, 0.3, 0])
    )
    problem, weights = as_arrays(problem), np.sin(np.arange(240))
    assert is_taken_whole(problem)

    def loss(scale):
        solution = sq.solve(changed(problem, "second.eq.b", scale * problem.second.eq.b))
        return weights @ solution.x + solution.duals.second.eq[0, 0], solution

    differentiated = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), slope = differentiated(1.0)
    assert_optimal(problem, solution)
    up, down = (differentiated(1 + step)[0][0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4)


@needs_kernels
def test_a_wide_first_stage_in_a_batch_with_an_infeasible_member_and_by_path_following():
    problem = as_arrays(commitment(3, 12, units=20))
    batch = jax.vmap(lambda scale: sq.solve(changed(problem, "second.eq.b", scale * problem.second.eq.b)))
    found = jax.jit(batch)(np.array([1, 1.1, 3, 0.9]))
    np.testing.assert_array_equal(found.status == sq.Status.SOLVED, [True, True, False, True])
    assert found.status[2] == sq.Status.INFEASIBLE
    np.testing.assert_allclose(sq.solve(problem, sq.LongStep()).objective, found.objective[0], rtol=1e-6)


@needs_kernels
def test_a_variable_in_thousands_of_rows_does_not_slow_the_start():
    problem = as_arrays(waterworks(2, 4000))
    solution = solve(problem)
    assert_optimal(problem, solution)
    assert solution.iterations <= 32


@pytest.mark.parametrize(
    ("problem", "way"),
    [(commitment(4, 12), "of the extensive form"), (waterworks(2, 1000), "by scenario")],
    ids=["whole", "by scenario"],
)
def test_verbose_tells_of_the_plan_before_anything_runs(problem, way):
    lines = []
    jax.eval_shape(functools.partial(sq.solve, verbose=lambda line: lines.append(line)), as_arrays(problem))
    assert len(lines) == 2
    assert lines[0].startswith("Planning the factorisation of")
    assert f"a factor {way}, with" in lines[1]


def test_a_factor_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(graph, "_memory", lambda: 5e7)
    rng, m = np.random.default_rng(0), 4000
    rows = sp.csr_array((np.ones(10 * m), (np.repeat(np.arange(m), 10), rng.integers(0, 2 * m, 10 * m))), (m, 2 * m))
    filling = sq.Problem(sq.Stage(sq.Cost(np.ones(2 * m)), eq=sq.Linear(rows, np.ones(m)), lower=0.0))
    with pytest.raises(MemoryError, match=r"8,000 variables and 4,000 rows fills in so much that it needs \d\.\d GB"):
        sq.solve(filling)


def test_a_dense_first_stage_that_cannot_fit_is_refused_too():
    n = 1_000_000
    second = sq.Stage(sq.Cost(np.ones(1)), ineq=sq.Linear(-np.ones((1, 1)), np.ones((2, 1)), np.ones((1, n))))
    with pytest.raises(MemoryError, match=r"needs [\d,]+\.\d GB"):
        sq.solve(dataclasses.replace(sq.Problem(sq.Stage(sq.Cost(np.ones(n)), lower=0.0)), second=second))
