"""Exponential and power cones, against closed forms, Clarabel and the optimality conditions in NumPy."""

import contextlib
import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.extensive import extensive_form, variables
from bench.families import random_qcqp
from bench.judge import infeasibility_error, promised_error, ray_error, solution_error
from bench.planted_cones import gradient_of
from sqccqp_jax._jax.targets import Target
from tests.checks import all_sparse, assert_optimal, changed, solve, status
from tests.platforms.targets import tracing_for

EXPONENTIAL, POWER = {"exponential": 1}, {"powers": (0.3,)}


def mixed(seed, K=6):
    return random_qcqp(K, 5, 6, 1, 2, 1, seed, cones=(3,), exponential=2, powers=(0.25, 0.6))


def projection(point, kind, smoothing=None):
    cone = sq.Cones(-jnp.eye(3, dtype=point.dtype), 0.0, **kind)
    return sq.solve(sq.Problem(sq.Stage(sq.Cost(-point, P_diag=1.0), cones=cone)), smoothing=smoothing).x


def entropy_smoothed(scores):
    """The shares p that maximise scores·p − Σ p ln p, which are the softmax. A cone is (−p ln p, p, 1)."""
    n, dtype = len(scores), scores.dtype
    cones = sq.Cones(-np.kron(np.eye(n), np.eye(3, 2)).astype(dtype), np.tile([0, 0, 1], n), exponential=n)
    cost = sq.Cost(-jnp.stack([jnp.ones_like(scores), scores], axis=1).ravel())
    solution = sq.solve(sq.Problem(sq.Stage(cost, eq=sq.Linear(np.tile([[0, 1]], n), 1), cones=cones)))
    return solution.x[1::2], solution


def proximal(scores):
    """The x with x + softmax(x) = scores, which minimises ½|x − scores|² + ln Σ exp(x). A cone is (x − level, 1, p)."""
    n, dtype = len(scores), scores.dtype
    A = np.c_[-np.kron(np.eye(n), [[1, 0], [0, 0], [0, 1]]), np.tile([1, 0, 0], n)].astype(dtype)
    of_x, of_p = (np.append(np.tile(pair, n), 0).astype(dtype) for pair in ([1, 0], [0, 1]))
    cost = sq.Cost(jnp.append(-jnp.repeat(scores, 2), 0) * of_x + np.eye(2 * n + 1, dtype=dtype)[-1], P_diag=of_x)
    stage = sq.Stage(cost, ineq=sq.Linear(of_p[None], 1), cones=sq.Cones(A, np.tile([0, 1, 0], n), exponential=n))
    solution = sq.solve(sq.Problem(stage))
    return solution.x[:-1:2], solution


def by_fixed_point(scores):
    return jax.lax.fori_loop(0, 60, lambda _, x: scores - jax.nn.softmax(x), scores)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-3)])
@pytest.mark.parametrize(("model", "exact"), [(entropy_smoothed, jax.nn.softmax), (proximal, by_fixed_point)])
def test_shares_that_underflow_on_the_face_and_on_the_edge(model, exact, dtype, error):
    scores = (np.random.default_rng(1).normal(size=(120, 5)) * np.repeat([1, 10, 100], 40)[:, None]).astype(dtype)
    jacobians, solutions = jax.vmap(jax.jacrev(model, has_aux=True))(scores)
    solved = np.asarray(solutions.status == sq.Status.SOLVED)
    assert solved.mean() > 0.98
    expected = jax.vmap(jax.jacfwd(exact))(np.float64(scores))
    np.testing.assert_allclose(jacobians[solved], expected[solved], atol=error)


def test_the_hessian_of_the_softmax():
    scores = jnp.array([0.3, -1.0, 2.0])
    found = jax.jit(jax.hessian(lambda scores: entropy_smoothed(scores)[0]))(scores)
    chex.assert_trees_all_close(found, jax.hessian(jax.nn.softmax)(scores), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "point", "nearest", "free"),
    [
        (EXPONENTIAL, [-1.0, 1, 2], [-1, 1, 2], [1, 1, 1]),
        (EXPONENTIAL, [-1.0, -2, 3], [-1, 0, 3], [1, 0, 1]),
        (EXPONENTIAL, [-1.0, -2, -3], [-1, 0, 0], [1, 0, 0]),
        (EXPONENTIAL, [1.0, -2, -3], [0, 0, 0], [0, 0, 0]),
        (POWER, [1.0, 2, -0.5], [1, 2, -0.5], [1, 1, 1]),
        (POWER, [-1.0, -2, 0.5], [0, 0, 0], [0, 0, 0]),
        ({"powers": (0.7,)}, [2.0, -1, 0], [2, 0, 0], [1, 0, 1]),
    ],
    ids=["inside", "flat face", "edge", "apex", "inside a power cone", "its apex", "its steep edge"],
)
def test_projections_off_the_curved_surface(kind, point, nearest, free):
    point = jnp.array(point)
    np.testing.assert_allclose(projection(point, kind), nearest, atol=1e-6)
    np.testing.assert_allclose(
        jax.jacfwd(projection)(point, kind), np.diag(free), atol=1e-3 if free[2] > free[1] else 1e-6
    )


def barrier(x, kind):
    r, s, t = x
    if kind is EXPONENTIAL:
        return -jnp.log(s * jnp.log(t / s) - r) - jnp.log(s) - jnp.log(t)
    return -jnp.log(r**0.6 * s**1.4 - t**2) - jnp.log(r) - jnp.log(s)


@pytest.mark.parametrize("kind", [EXPONENTIAL, POWER], ids=str)
def test_smoothing_gives_the_barriers_minimiser_with_two_orders_of_derivatives(kind):
    def conditions(x, given):
        return x - given[:3] + given[3] * jax.grad(barrier)(x, kind)

    def by_newton(given, x):
        for _ in range(3):  # From the root itself, each step makes one more order exact.
            x -= jnp.linalg.solve(jax.jacfwd(conditions)(x, given), conditions(x, given))
        return x

    def orders(function):
        return jax.jit(lambda *given: (function(*given), jax.jacrev(function)(*given), jax.hessian(function)(*given)))

    solved, exact = orders(lambda given: projection(given[:3], kind, given[3])), orders(by_newton)
    for given in jnp.array([[1.0, 1, 2.5, 0.1], [-1, 2, 1, 0.01], [1, -2, -1, 0.3]]):
        found = solved(given)
        chex.assert_trees_all_close(found, exact(given, found[0]), atol=1e-6)


def test_two_orders_of_derivatives_of_cobb_douglas_demand():
    def demand(prices):
        budget, cone = sq.Linear(jnp.append(prices, 0)[None], 5.0), sq.Cones(-np.eye(3), 0.0, **POWER)
        return sq.solve(sq.Problem(sq.Stage(sq.Cost(np.array([0, 0, -1.0])), ineq=budget, cones=cone))).x[:2]

    def orders(function):
        return jax.jit(lambda prices: (function(prices), jax.jacfwd(function)(prices), jax.hessian(function)(prices)))

    prices = jnp.array([3.0, 0.4])
    expected = orders(lambda prices: 5 * jnp.array([0.3, 0.7]) / prices)(prices)
    chex.assert_trees_all_close(orders(demand)(prices), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("back_end", ["dense", "sparse"])
def test_against_clarabel(back_end):
    for seed in range(8):
        problem = mixed(seed)
        solution = solve(all_sparse(problem) if back_end == "sparse" else problem)
        assert_optimal(problem, solution)
        assert promised_error(problem, extensive_form(problem), solution) <= 1e-8
        assert solution.iterations <= 35


def test_the_logarithm_can_be_evaluated_where_its_argument_underflows():
    """In each of these, some t is far below the residuals. The domain is sought and not promised, so one may miss."""
    outside = 0
    for seed in (12, 22, 27, 28, 30, 40, 45, 78):
        problem = all_sparse(random_qcqp(30, 6, 7, 1, 3, 0, seed, exponential=3))
        solution, form = solve(problem), extensive_form(problem)
        _, s, t = (form.s - form.S @ variables(solution)).reshape(-1, 3).T
        assert status(solution) == "SOLVED"
        outside += ((t <= 0) & (s > 1e-7)).any()
    assert outside <= 1


def test_float32():
    for seed in range(8):
        problem = jax.tree.map(np.float32, mixed(seed))
        solution = solve(problem)
        assert status(solution) == "SOLVED"
        assert promised_error(problem, extensive_form(problem), solution, np.finfo(np.float32).eps) <= 1e-5


def test_among_thousands_of_cones_some_are_on_every_face():
    problem = random_qcqp(1000, 10, 10, 1, 3, 0, 0, exponential=3, powers=(0.3,))
    solution = solve(problem)
    assert status(solution) == "SOLVED"
    assert solution.iterations <= 60
    assert solution_error(extensive_form(problem), solution) <= 1e-7


@pytest.mark.parametrize("way", ["mesh", "accelerator"])
def test_other_ways_to_the_same_gradient(way):
    problem, direction = random_qcqp(4, 3, 3, 0, 1, 0, 0, exponential=1, powers=(0.4,)), np.arange(3.0)
    mesh = jax.sharding.Mesh(jax.devices()[:3], ("scenarios",)) if way == "mesh" else None
    with contextlib.nullcontext() if mesh else tracing_for(Target("gpu")):
        gradient, solution = jax.jit(lambda problem: gradient_of(problem, direction, mesh=mesh))(problem)
    assert_optimal(problem, solution)
    q, step = problem.first.cost.q, 1e-5 * direction
    ahead, behind = (sq.solve(changed(problem, "first.cost.q", each), tol=1e-12).x for each in (q + step, q - step))
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-5, atol=1e-4)  # The Jacobian in q is symmetric.


def test_a_warm_start_helps():
    problem = mixed(0)
    cold, nearby = solve(problem), changed(problem, "first.cost.q", problem.first.cost.q + 1e-4)
    warm = sq.solve(*pickle.loads(pickle.dumps([nearby])), warm_start=cold)
    assert_optimal(nearby, warm)
    assert warm.iterations <= 0.7 * cold.iterations


def test_multipliers_keep_the_order_of_a_list_of_blocks():
    problem = mixed(1)
    cones = problem.second.cones
    kinds = {(9, 15): {"powers": (0.25, 0.6)}, (3, 6): EXPONENTIAL, (0, 3): {"sizes": (3,)}, (6, 9): EXPONENTIAL}

    def listed(b):
        blocks = [
            sq.Cones(cones.A[:, start:stop], b[:, start:stop], T=cones.T[:, start:stop], **kind)
            for (start, stop), kind in kinds.items()
        ]
        return changed(problem, "second.cones", blocks)

    order = np.concatenate([np.arange(*span) for span in kinds])
    solution, whole = sq.solve(listed(cones.b)), solve(problem)
    np.testing.assert_allclose(solution.duals.second.cones, whole.duals.second.cones[:, order], atol=1e-6)
    slopes = jax.grad(lambda b: sq.solve(listed(b)).objective)(cones.b)
    np.testing.assert_allclose(slopes, -whole.duals.second.cones, atol=1e-6)
    assert sq.solve(listed(cones.b), warm_start=solution).iterations < solution.iterations


@pytest.mark.parametrize(
    ("kind", "cost", "lower", "upper", "verdict"),
    [
        (EXPONENTIAL, [0, 0, 1], [1, 1, 0], [1, 1, 2], "INFEASIBLE"),
        (EXPONENTIAL, [-1, 0, 0], [-np.inf, 1, -np.inf], [np.inf, 1, -1], "INFEASIBLE"),
        (EXPONENTIAL, [1, 0, 0], [-np.inf, 1, 0], [np.inf, 1, 2], "UNBOUNDED"),
        (POWER, [0, 0, 0], [0, 0, 3], [1, 2, 4], "INFEASIBLE"),
        (POWER, [0.1, 0.1, -1], [0, 0, 0], [np.inf] * 3, "UNBOUNDED"),
    ],
    ids=["e above 2", "the logarithm of a negative", "along the edge", "too small a mean", "along the surface"],
)
def test_certificates(kind, cost, lower, upper, verdict):
    cost, lower, upper = np.array([cost, lower, upper], float)
    problem = sq.Problem(
        sq.Stage(sq.Cost(cost), lower=lower, upper=upper, cones=sq.Cones(-np.eye(3), np.zeros(3), **kind))
    )
    solution, form = solve(problem), extensive_form(problem)
    assert status(solution) == verdict
    proof = solution.certificate
    assert (infeasibility_error(form, proof) if verdict == "INFEASIBLE" else ray_error(form, variables(proof))) < 1e-6


def test_an_infinite_right_hand_side_switches_a_cone_off():
    point, cones = np.array([3.0, -1, -2]), sq.Cones(-np.r_[np.eye(3), np.eye(3)], 0.0, **EXPONENTIAL, **POWER)
    problem = sq.Problem(sq.Stage(sq.Cost(-point, P_diag=1.0), cones=cones))
    off = sq.solve(changed(problem, "first.cones.b", np.array([0, 0, np.inf, np.inf, 0, 0])))
    np.testing.assert_allclose(off.x, point, atol=1e-7)
    with pytest.warns(sq.SolverWarning, match=r"first\.cones\.b is infinite in a row that is not"):
        assert status(sq.solve(changed(problem, "first.cones.b", np.array([0, np.inf, 0, 0, 0, 0])))) == "INVALID_DATA"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exponential": 3}, r"second\.cones\.exponential takes 9 rows.* has 15 rows"),
        ({"exponential": 1.5}, r"second\.cones\.exponential must be a count"),
        ({"powers": (0.25, 1.0)}, r"second\.cones\.powers\[1\] is 1\.0"),
        ({"powers": (np.nan, 0.5)}, r"second\.cones\.powers\[0\] is nan"),
        ({"powers": None}, r"second\.cones\.powers must be a tuple"),
    ],
)
def test_errors_name_the_field(changes, message):
    problem = mixed(0)
    with pytest.raises(ValueError, match=message):
        sq.solve(changed(problem, "second.cones", dataclasses.replace(problem.second.cones, **changes)))


def test_the_traced_program_does_not_grow_with_the_cones():
    def lines(count):
        kinds = {"cones": (2, 3, 5) * count, "exponential": count, "powers": tuple(np.linspace(0.2, 0.8, count))}
        exported = jax.export.export(solve, platforms=["cuda"])(random_qcqp(3, 4, 4, 1, 1, 0, **kinds))
        return exported.mlir_module().count("stablehlo.")

    assert lines(20) <= 1.1 * lines(4)
