"""Layers on scenario trees, against CVXPY's own extensive form."""

import pickle

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax.cvxpy import Layer

PARENTS = (2, [1, 0, 1], [2, 0, 1, 0, 2])
PATHS = np.array([[0, 1, 2, 0], [0, 1, 0, 1], [0, 0, 1, 2], [0, 1, 0, 3], [0, 1, 2, 4]])
"""For each leaf, its node in each stage."""
COUNTS = PATHS.max(axis=0) + 1
RNG = np.random.default_rng(0)
VALUES = [RNG.uniform(0.5, 1.5, (count, 2) if stage else 2) for stage, count in enumerate(COUNTS)]
PROBABILITIES = RNG.uniform(0.1, 0.4, len(PATHS))
COUPLED = np.eye(8) + 0.3


def pulled(x):
    return sum(cp.sum_squares(each - stage) for stage, each in enumerate(x, start=1))


def reaching_back(x, w):
    """Costs that are revealed after their variables are decided, and a binding row of each placement."""
    cost = pulled(x) + w[3] @ x[0] - w[3] @ x[1] + w[2] @ cp.square(x[1]) + w[1] @ x[3]
    return cost, [
        cp.sum(x[0]) == w[0][0],
        x[3] + x[0] <= 2 * w[1] + w[3],
        cp.hstack([x[1][0], x[2][0] - x[0][1]]) <= w[1] / 2,  # The first row goes to stage 1.
        x[1][1] + x[0][0] <= w[3][0] - 0.5,
        cp.sum_squares(x[2] - x[0]) <= 3 * w[2][0],
    ]


def in_cones(x, w):
    cost = pulled(x) + cp.norm(x[3] - x[0]) - cp.sum(cp.log(x[1] + x[3] + w[2])) + w[3][0] * cp.norm(x[1] - x[0] + 1)
    return cost, [cp.SOC(w[2][0], x[2] - x[0]), cp.PowCone3D(w[1][0], 4 - x[0][0], x[3][1], 0.3)]


MODELS = {
    "reaching back": reaching_back,
    "cones": in_cones,
    "one quadratic form": lambda x, w: (cp.quad_form(cp.hstack(x), COUPLED) - sum(w) @ sum(x), []),
    "atoms of earlier stages": lambda x, w: (
        pulled(x) + w[3] @ cp.abs(x[0] - 2) + cp.sum(cp.huber(x[1] - w[1], w[3][0])),
        [cp.norm1(x[0]) + cp.max(x[1]) <= 4 - x[3][0], cp.square(x[0]) <= w[2]],
    ),
    "stages with no variable": lambda x, w: (cp.sum_squares(x[1] - w[3]) + cp.sum(w[2]), [x[1] <= w[2] + w[0] - w[1]]),
}


def layer_of(model, **options):
    x, w = [cp.Variable(2) for _ in COUNTS], [cp.Parameter(2, nonneg=True) for _ in COUNTS]
    cost, constraints = model(x, w)
    problem = cp.Problem(cp.Minimize(cost + 0 * cp.sum(sum(w))), constraints)
    used = {each.id for each in problem.variables()}
    stages = [[data, own][: 1 + (own.id in used)] for own, data in zip(x, w, strict=True)]
    return Layer(problem, w, [each for each in x if each.id in used], stages=stages, parents=PARENTS, **options)


def by_cvxpy(model, values, probabilities):
    """The optimum, the variables of each stage that has any, and the constraints of each path."""
    x = [cp.Variable((count, 2)) for count in COUNTS]
    paths = [
        model(*([each[node] for each, node in zip(part, path, strict=True)] for part in (x, map(as_rows, values))))
        for path in PATHS
    ]
    cost = sum(weight * cost for weight, (cost, _) in zip(probabilities, paths, strict=True))
    whole = cp.Problem(cp.Minimize(cost), [each for _, rows in paths for each in rows])
    whole.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    found = [each.value if stage else each.value[0] for stage, each in enumerate(x) if each.value is not None]
    return whole.value, tuple(found), [rows for _, rows in paths]


def as_rows(value):
    return cp.Constant(np.atleast_2d(value))


@pytest.fixture(scope="module")
def layer():
    return layer_of(reaching_back)


@pytest.mark.parametrize(("name", "sparse"), [*((name, None) for name in MODELS), ("reaching back", True)])
def test_against_the_extensive_form(name, sparse):
    result = layer_of(MODELS[name], sparse=sparse)(*VALUES, probabilities=PROBABILITIES)
    objective, variables, _ = by_cvxpy(MODELS[name], VALUES, PROBABILITIES)
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose(result.objective, objective, rtol=1e-7)
    chex.assert_trees_all_equal_shapes(result.variables, variables)
    chex.assert_trees_all_close(result.variables, variables, atol=5e-5)


def test_duals_are_summed_over_the_paths_through_a_node(layer):
    found = layer(*VALUES, probabilities=PROBABILITIES).duals
    *_, paths = by_cvxpy(reaching_back, VALUES, PROBABILITIES)

    def at_nodes(stage, by_path):
        return np.tensordot(np.eye(COUNTS[stage])[:, PATHS[:, stage]], by_path, 1)

    by_path = [np.squeeze([rows[index].dual_value for rows in paths]) for index in range(5)]
    # The copies of a row that went to an earlier stage share its multiplier by their probabilities.
    by_path[2][:, 0] = PROBABILITIES * (at_nodes(1, by_path[2][:, 0]) / at_nodes(1, PROBABILITIES))[PATHS[:, 1]]
    expected = (by_path[0].sum(), *map(at_nodes, (3, 2, 3, 2), by_path[1:]))
    chex.assert_trees_all_equal_shapes(found, expected)
    chex.assert_trees_all_close(found, expected, atol=1e-4)
    assert min(np.abs(each).max() for each in (*expected, expected[2][:, 0])) > 0.01


def test_derivatives_in_values_and_probabilities(layer):
    def loss(values, probabilities):
        result = layer(*values, probabilities=probabilities)
        return result.objective + sum(jnp.sin(each).sum() for each in result.variables) + result.duals[0]

    def reference(values, probabilities):
        objective, variables, paths = by_cvxpy(reaching_back, values, probabilities)
        return objective + sum(np.sin(each).sum() for each in variables) + sum(rows[0].dual_value for rows in paths)

    point, rng = (VALUES, PROBABILITIES), np.random.default_rng(1)
    step = jax.tree.map(lambda value: 3e-3 * value * rng.normal(size=value.shape), point)
    up, down = (reference(*jax.tree.map(lambda a, b, t=t: a + t * b, point, step)) for t in (1, -1))
    slope = sum(map(np.vdot, jax.tree.leaves(jax.grad(loss, (0, 1))(*point)), jax.tree.leaves(step)))
    np.testing.assert_allclose(slope, (up - down) / 2, rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
def test_a_subtree_of_probability_zero_still_constrains(layer):
    probabilities = np.where(PATHS[:, 1] == 0, 0, PROBABILITIES)
    result = layer(*VALUES, probabilities=probabilities)
    np.testing.assert_allclose(result.objective, by_cvxpy(reaching_back, VALUES, probabilities)[0], rtol=1e-7)
    chex.assert_tree_all_finite(result.duals)


def test_a_value_that_all_nodes_share_and_equal_leaves(layer):
    result = layer(*VALUES[:3], VALUES[3][0])
    objective, *_ = by_cvxpy(reaching_back, [*VALUES[:3], np.tile(VALUES[3][0], (5, 1))], np.full(5, 0.2))
    np.testing.assert_allclose(result.objective, objective, rtol=1e-7)
    assert result.duals[3].shape == (2,)


def test_evpi_lets_every_stage_see_the_path(layer):
    def foreseen(path):
        x = [cp.Variable(2) for _ in COUNTS]
        cost, rows = reaching_back(x, [as_rows(each)[node] for each, node in zip(VALUES, path, strict=True)])
        return cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)

    expected = by_cvxpy(reaching_back, VALUES, PROBABILITIES)[0] - PROBABILITIES @ list(map(foreseen, PATHS))
    np.testing.assert_allclose(layer.evpi(*VALUES, probabilities=PROBABILITIES), expected, rtol=1e-5)


def test_pickles_and_warm_starts(layer):
    cold = layer(*VALUES, probabilities=PROBABILITIES)
    again, stored = pickle.loads(pickle.dumps((layer, cold)))
    warm = again(*VALUES, probabilities=PROBABILITIES, warm_start=stored.solution)
    assert warm.solution.iterations < cold.solution.iterations
    chex.assert_trees_all_close((warm.variables, warm.duals), (stored.variables, stored.duals), atol=1e-6)


def test_smoothing_weighs_each_barrier_by_its_node():
    """The copies of x add no barrier, so x minimises x − μ log x − μ E log(x − floor)."""
    x, floor, floors = cp.Variable(), cp.Parameter(), np.array([-1.0, 0.5, 0.2, -2])
    problem = cp.Problem(cp.Minimize(x), [x >= 0, x >= floor])
    (found,) = Layer(problem, [floor], [x], stages=[[x], [], [floor]], parents=(2, 2))(floors, smoothing=0.1).variables
    np.testing.assert_allclose(0.1 / found + np.mean(0.1 / (found - floors)), 1, rtol=1e-6)


def test_a_conflict_names_its_constraints_and_nodes():
    early, late = cp.Variable(name="early"), cp.Variable(name="late")
    room, demand = cp.Parameter(name="room"), cp.Parameter(name="demand")
    constraints = [early <= 3, late <= room, early + late >= demand, late >= 0]
    stages = [[early], [room, late], [demand]]
    problem = cp.Problem(cp.Minimize(early + late), constraints)
    layer = Layer(problem, [room, demand], [early], stages=stages, parents=(2, [0, 1, 1]))
    values = np.array([9.0, 4.0]), np.array([10.0, 2.0, 9.0])
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE") as caught:
        layer(*values)
    assert caught[0].filename == __file__
    assert str(caught[0].message).splitlines()[1:] == [
        "  constraints[0], early <= 3.0",
        "  constraints[1], late <= room, at node 1 of stages[1]",
        "  constraints[2], demand <= early + late, at node 2 of stages[2]",
    ]
    # The shortfall of 2 is shared out so as to minimise e₀² + 2e₁²/3 + e₂²/3.
    expected = np.array(4 / 11), np.array([0, 6 / 11]), np.array([0, 0, 12 / 11]), np.zeros(2)
    chex.assert_trees_all_close(layer.conflicts(*values), expected, atol=1e-7)


x, y, z = (cp.Variable(2, name=name) for name in "xyz")
price, demand = cp.Parameter(2, name="price"), cp.Parameter(2, name="demand")
PROBLEM = cp.Problem(cp.Minimize(cp.sum(x) - price @ z), [y <= x, y <= demand, z <= y])
ARGUMENTS = {"problem": PROBLEM, "parameters": [price, demand], "stages": [[x], [demand, y], []], "parents": (3, 2)}


def test_two_stages_give_the_problem_of_first_stage():
    values = np.ones(2), RNG.uniform(size=(3, 2))
    listed = Layer(**ARGUMENTS | {"stages": [[x], [demand]], "parents": [3]})
    chex.assert_trees_all_equal(listed.problem(*values), Layer(PROBLEM, [price, demand], [], [x]).problem(*values))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"parents": None}, ValueError, "parents has 0 entries"),
        ({"parents": (3, [0, 0, 2])}, ValueError, r"node 1 of stages\[1\] no child"),
        ({"stages": None}, ValueError, "parents needs stages"),
        ({"stages": [x, y, z]}, TypeError, r"stages\[0\] must be a list"),
        ({"stages": [[x], [y[0]], []]}, TypeError, r"stages\[1\] must be a list"),
        ({"stages": [[x], [y], [y]]}, ValueError, r"y is in both stages\[1\] and stages\[2\]"),
        ({"stages": [[x], [], [cp.Variable(name="other")]]}, ValueError, r"stages\[2\] holds other"),
        ({"first_stage": [x]}, ValueError, "either first_stage or stages"),
        ({"in_expectation": PROBLEM.constraints[:1]}, ValueError, "in_expectation needs two stages"),
    ],
)
def test_wrong_arguments(change, error, message):
    with pytest.raises(error, match=message):
        Layer(**ARGUMENTS | change)


@pytest.mark.parametrize(
    ("shapes", "probabilities", "message"),
    [
        ([(2,), (6, 2)], None, r"demand .* \(3, 2\) for the 3 nodes of stages\[1\]$"),
        ([(2,), (4, 3, 2)], None, "demand .* jax.vmap"),
        ([(6, 2), (3, 2)], None, r"price .* known at stages\[0\]"),
        ([(2,), (3, 2)], np.ones(3), r"probabilities .* \(6,\), for the nodes of stages\[2\]"),
    ],
)
def test_wrong_values(shapes, probabilities, message):
    with pytest.raises(ValueError, match=message):
        Layer(**ARGUMENTS)(*map(np.ones, shapes), probabilities=probabilities)
