"""Scenario trees, against Clarabel, the optimality conditions and finite differences."""

import dataclasses
import pickle

import chex
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.extensive import clarabel, extensive_form, variables
from bench.families import hydro_thermal, random_tree
from bench.judge import infeasibility_error, promised_error, ray_error
from sqccqp_jax import analysis
from tests.checks import all_sparse, assert_lowers_for_accelerators, assert_optimal, changed, qcqp, solve, status

UNEVEN = (3, [1, 2, 0, 1, 1], [4, 0, 2, 2, 3, 1, 4, 4])


def uneven(seed=0):
    return random_tree(UNEVEN, [4, 3, 5, 4], seed=seed)


def even(seed=0):
    return random_tree([3, 7], [4, 5, 3], seed=seed)


def mixed(tree):
    """Sparse and dense stages in turn."""
    stages = zip(tree.stages, all_sparse(tree).stages, strict=True)
    return dataclasses.replace(tree, stages=[pair[index % 2] for index, pair in enumerate(stages)])


def without_link(tree, index):
    stage = tree.stages[index]
    stage = dataclasses.replace(stage, eq=None, quad=None, ineq=sq.Linear(stage.ineq.A, np.ones(3)))
    return dataclasses.replace(tree, stages=[*tree.stages[:index], stage, *tree.stages[index + 1 :]])


CASES = {
    "even": even,
    "uneven": uneven,
    "uneven and sparse": lambda seed: all_sparse(uneven(seed)),
    "a fan of dense and sparse stages": lambda seed: mixed(random_tree([19, 1, 2], [4] * 4, seed=seed)),
    "a stem": lambda seed: random_tree([1, 1, 3], [3] * 4, seed=seed),
    "few rows": lambda seed: random_tree([2, 9], [8, 9, 8], 1, 1, 1, seed),
    "shared matrices": lambda seed: sq.sparsify(hydro_thermal([3, 2, 3], 3, 4, seed), sparse=False),
    "shared sparse matrices": lambda seed: hydro_thermal([3, 2, 3], 3, 4, seed),
    "a stage that ignores its parent": lambda seed: without_link(uneven(seed), 2),
    "every cone": lambda seed: mixed(random_tree([2, [1, 0, 1]], [6] * 3, 1, 1, 0, seed, (3,), 1, (0.3,))),
}


@pytest.mark.parametrize("case", CASES)
def test_against_clarabel(case):
    for seed in range(3):
        assert_optimal(tree := CASES[case](seed), solve(tree))


def test_float32_keeps_its_promise():
    tree = jax.tree.map(np.float32, even())
    solution = solve(tree)
    assert (status(solution), solution.y[1].dtype) == ("SOLVED", np.float32)
    assert promised_error(tree, extensive_form(tree), solution, np.finfo(np.float32).eps) <= 1e-5


def test_a_problem_is_the_tree_of_two_stages_or_of_one():
    problem = qcqp()
    expected, found = solve(problem), solve(sq.Tree([problem.first, problem.second], [5], problem.probabilities))
    chex.assert_trees_all_close(
        (found.x, *found.y, *found.duals.second), (expected.x, expected.y, expected.duals.second)
    )
    assert_optimal(root := sq.Tree([problem.first]), alone := solve(root))
    assert alone.y == ()


@pytest.mark.parametrize("form", [lambda tree: tree, all_sparse], ids=["dense", "sparse"])
def test_derivatives_in_all_data(form):
    tree, rng = form(uneven()), np.random.default_rng(0)
    for stage in range(4):  # Or a change could make P indefinite.
        tree = changed(tree, f"stages.{stage}.cost.P_diag", 0.01)
    direction = jax.tree.map(lambda leaf: 1e-6 * leaf * rng.normal(size=np.shape(leaf)), tree)
    weights = rng.normal(size=(8, 4))

    def loss(tree):
        solution = sq.solve(tree, tol=1e-12)
        return (weights * solution.y[2]).sum() + solution.x.sum() + solution.duals.second[1].eq.sum()

    value_and_grad = jax.jit(jax.value_and_grad(loss))
    above, below = (value_and_grad(jax.tree.map(lambda a, d, s=s: a + s * d, tree, direction))[0] for s in (1, -1))
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, value_and_grad(tree)[1], direction)))
    np.testing.assert_allclose(slope, (above - below) / 2, rtol=1e-4)


def test_the_slope_in_a_leaf_s_probability_is_the_cost_of_its_path():
    tree = even()
    slopes = jax.grad(lambda p: sq.solve(changed(tree, "probabilities", p)).objective)(tree.probabilities)
    middle, last = (
        np.einsum("ki,ki->k", y, stage.cost.q + np.einsum("kij,kj->ki", stage.cost.P, y) / 2)
        for stage, y in zip(tree.stages[1:], solve(tree).y, strict=True)
    )
    np.testing.assert_allclose(slopes, middle.repeat(7) + last, atol=1e-7)


def test_a_subtree_of_probability_zero_gets_its_best_response():
    tree = hydro_thermal([3, 2, 3], 3, 4)
    solution = solve(changed(tree, "probabilities", np.r_[np.zeros(6), np.full(12, 1 / 12)]))
    root, *below = tree.stages[1:]
    root = dataclasses.replace(root, eq=sq.Linear(root.eq.A, root.eq.b[0] - root.eq.T.todense() @ solution.x))
    below = [changed(stage, "eq.b", stage.eq.b[:count]) for stage, count in zip(below, (2, 6), strict=True)]
    np.testing.assert_allclose(solution.y[0][0], solve(sq.Tree([root, *below], [2, 3])).x, atol=1e-4)


@pytest.mark.parametrize("tree", [even(), uneven()], ids=["even", "uneven"])
def test_batches_agree_with_single_solves(tree):
    costs = np.random.default_rng(0).normal(size=(9, 4))
    found = jax.jit(jax.vmap(lambda q: sq.solve(changed(tree, "stages.0.cost.q", q)).y))(costs)
    for member in (0, 8):
        expected = solve(changed(tree, "stages.0.cost.q", costs[member])).y
        chex.assert_trees_all_close(jax.tree.map(lambda y, at=member: y[at], found), expected, atol=1e-6)


def test_a_stored_solution_starts_a_stored_tree():
    tree, cold = pickle.loads(pickle.dumps((uneven(), solve(uneven()))))
    warm = solve(tree, warm_start=cold)
    assert_optimal(tree, warm)
    assert warm.iterations < cold.iterations


def test_smoothing_weights_each_node_by_its_probability():
    tree, mu = even(), 0.01
    solution = solve(tree, smoothing=mu)
    weights = tree.probabilities.reshape(3, 7).sum(axis=1), tree.probabilities
    for y, duals, weight in zip(solution.y, solution.duals.second, weights, strict=True):
        np.testing.assert_allclose(duals.upper * (2 - y), np.outer(mu * weight, np.ones(y.shape[1])), rtol=1e-6)


def blamed(certificate):
    """The nodes with weight in each later stage."""
    stages = (np.abs(np.hstack(jax.tree.leaves(duals))).max(axis=1) for duals in certificate.duals.second)
    return [np.flatnonzero(weights).tolist() for weights in stages]


@pytest.mark.parametrize("limit", [-1e3, -12.0])
def test_the_certificate_names_the_path_to_an_impossible_node(limit):
    tree = uneven()
    tree.stages[2].ineq.b[3, 0] = limit
    solution = solve(tree)
    assert status(solution) == "INFEASIBLE"
    assert infeasibility_error(extensive_form(tree), solution.certificate) <= 1e-6
    assert blamed(solution.certificate) == [[1], [3], []]


def test_the_certificate_names_two_leaves_that_pull_their_parent_apart():
    tree = even()
    rows = tree.stages[2].ineq
    for leaf, sign in ((8, 1), (12, -1)):
        rows.A[leaf, 0], rows.T[leaf, 0], rows.b[leaf, 0] = 0, sign * np.eye(5)[0], -0.2
    solution = solve(tree)
    assert status(solution) == "INFEASIBLE"
    assert blamed(solution.certificate) == [[1], [8, 12]]


def test_a_ray_may_run_through_several_stages():
    follow = sq.Stage(sq.Cost(np.array([-1.0])), eq=sq.Linear(np.eye(1), np.zeros(1), -np.eye(1)))
    tree = sq.Tree([sq.Stage(sq.Cost(np.array([1.5])), lower=0.0), follow, follow], [2, 2])
    solution = solve(tree)
    assert status(solution) == "UNBOUNDED"
    assert ray_error(extensive_form(tree), variables(solution.certificate)) <= 1e-6


def test_bad_values_are_named_with_their_node():
    tree = even()
    tree.stages[2].eq.b[11, 0] = np.nan
    with pytest.warns(sq.SolverWarning, match=r"stages\[2\].eq.b holds a NaN in node 11"):
        assert status(sq.solve(tree)) == "INVALID_DATA"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("parents", [3], "parents has 1 entries, but needs one for each of the 2"),
        ("parents", [3, 0], r"parents\[1\], for stages\[2\], is 0"),
        ("parents", [3, 6], r"stages\[2\].cost.q has shape \(21, 3\), but should have shape \(3,\) or \(18, 3\)"),
        ("parents", [3, [0] * 20 + [3]], r"holds 3, but the nodes of stages\[1\] are 0 to 2"),
        ("parents", [3, [0] * 20 + [2]], r"gives node 1 of stages\[1\] no child"),
        ("parents", [3, 7.0], "must be an integer or a sequence of integers"),
        ("probabilities", np.ones(3), r"probabilities has shape \(3,\), but should have shape \(21,\)"),
        ("stages.2.eq.T", np.ones((1, 4)), r"stages\[2\].eq.T has shape \(1, 4\), but should have shape \(1, 5\)"),
        ("stages.0.eq.T", np.ones((1, 4)), r"stages\[0\].eq.T was given"),
        ("stages", [], "stages is empty"),
    ],
)
def test_slips_name_the_stage(path, value, message):
    with pytest.raises(ValueError, match=message):
        sq.solve(changed(even(), path, value))


@pytest.mark.parametrize(
    "call",
    [
        lambda tree: sq.solve(tree, sq.LongStep()),
        lambda tree: sq.barrier(tree, np.zeros(4), 1.0),
        lambda tree: sq.recourse(tree, np.zeros(4), 1.0),
        lambda tree: analysis.evaluate(tree, np.zeros(4)),
        lambda tree: analysis.with_cvar(tree, 0.9, 0.5),
        analysis.vss,
    ],
)
def test_what_takes_no_tree_says_so(call):
    with pytest.raises((TypeError, ValueError), match="two stages"):
        call(even())


def test_evpi_lets_every_decision_wait_for_the_leaf():
    tree, values = uneven(), []
    for leaf in range(8):
        nodes = [UNEVEN[1][UNEVEN[2][leaf]], UNEVEN[2][leaf], leaf]
        path = [
            jax.tree.map(lambda leaf, node=node: leaf[node] if np.ndim(leaf) > 1 else leaf, stage)
            for stage, node in zip(tree.stages[1:], nodes, strict=True)
        ]
        values.append(clarabel(extensive_form(sq.Tree([tree.stages[0], *path], [1, 1, 1]))).objective)
    expected = clarabel(extensive_form(tree)).objective - tree.probabilities @ values
    np.testing.assert_allclose(analysis.evpi(tree), expected, atol=1e-6)


def test_it_compiles_for_accelerators():
    assert_lowers_for_accelerators(lambda tree: sq.solve(tree).x.sum(), mixed(random_tree([2, [1, 0, 1]], [3] * 3)))
