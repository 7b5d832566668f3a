import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax import hilbert
from tests.checks import METHODS, assert_lowers_for_accelerators
from tests.hilbert.cases import as_flat, matrices, numbers, solve


@pytest.fixture(scope="module")
def dense():
    return sq.solve(matrices(numbers()), tol=1e-12)


@pytest.mark.parametrize("method", [sq.PrimalDual(), sq.LongStep()], ids=["PrimalDual", "LongStep"])
def test_agrees_with_the_dense_back_end(dense, method):
    found = solve(numbers(), method=method, tol=1e-11)
    assert dense.duals.second.quad.max(axis=0).min() > 1e-2
    chex.assert_trees_all_close(
        (found.objective, as_flat(found.x), found.y, found.duals.first, found.duals.second),
        (dense.objective, dense.x, dense.y, dense.duals.first.quad, dense.duals.second.quad),
        rtol=0,
        atol=1e-7,
    )


def test_a_warm_start_on_a_mesh_saves_iterations():
    moved, mesh = numbers() | {"b1": np.array(0.52)}, jax.make_mesh((jax.device_count(),), ("scenarios",))
    cold = solve(moved, tol=1e-11)
    warm = solve(moved, tol=1e-11, warm_start=solve(numbers(), tol=1e-11), mesh=mesh)
    assert warm.iterations < cold.iterations
    chex.assert_trees_all_close((warm.x, warm.y), (cold.x, cold.y), atol=1e-7)


def test_new_values_in_new_closures_do_not_recompile(caplog):
    solve(numbers(), tol=1e-12)
    with jax.log_compiles():
        found = solve(numbers(seed=1), tol=1e-12)
    assert "Compiling" not in caplog.text
    chex.assert_trees_all_close(found.y, sq.solve(matrices(numbers(seed=1)), tol=1e-12).y, atol=1e-7)


def test_gradients_reach_the_operators_the_projectors_and_the_inner_products():
    def loss(data):
        data = {name: (value + value.mT) / 2 if name[0] in "MS" else value for name, value in data.items()}
        found = solve(data, tol=1e-12)
        # The solution does not depend on the Gram matrices, although every operator does.
        return found.objective + jnp.sin(as_flat(found.x)).sum() + jnp.sum(found.y**2) + found.duals.second.sum()

    data, rng = numbers(), np.random.default_rng(0)
    gradient = jax.jit(jax.grad(loss))(data)
    for name, value in data.items():
        # Scaling keeps the singular forms semidefinite.
        change = 1e-5 * (value if name[0] == "S" else rng.normal(size=value.shape))
        slope = (
            loss(data | {name: np.asarray(value + change)}) - loss(data | {name: np.asarray(value - change)})
        ) / 2e-5
        assert np.sum(gradient[name] * change) / 1e-5 == pytest.approx(float(slope), rel=1e-5, abs=1e-5), name


def test_failed_conjugate_gradients_show_in_the_status():
    with pytest.warns(sq.SolverWarning, match="cg_max_iter"):
        found = solve(numbers(), tol=1e-12, cg_max_iter=1)
    assert found.status in (sq.Status.NUMERICAL_ERROR, sq.Status.MAX_ITERATIONS)


def test_an_impossible_bound_is_infeasible():
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE"):
        found = solve(numbers() | {"b2": np.array([0.3, -0.1, 0.8]), "t": np.zeros((3, 7))}, tol=1e-12)
    assert found.certificate.duals.second[1, 0] > 0


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        (
            "S2",
            lambda S: S - np.array([0, 1, 0])[:, None, None] * np.eye(5),
            "cost.P is not semidefinite in scenario 1",
        ),
        ("S2_shared", np.triu, r"second\.constraints\[0\]\.own\.P is not self-adjoint"),
        ("c2", lambda c: c * np.nan, r"second\.cost\.q is NaN"),
        ("b1", lambda b: b * np.nan, r"first\.constraints\[0\]\.bound is NaN"),
        ("M1", np.negative, r"first\.space\.inner is not symmetric and positive"),
        ("M2", np.triu, r"second\.space\.inner is not symmetric and positive"),
        ("E2", np.zeros_like, r"second\.projector is not an orthogonal projector"),
    ],
)
def test_invalid_data_is_named(name, change, cause):
    data = numbers()
    with pytest.warns(sq.SolverWarning, match=cause):
        assert solve(data | {name: np.asarray(change(data[name]))}, tol=1e-12).status == sq.Status.INVALID_DATA


def test_a_preconditioner_rescues_an_ill_conditioned_problem():
    spectrum, q = np.geomspace(1, 1e6, 400), np.cos(np.arange(400.0))

    def minimise(scaling):
        cost = hilbert.Quadratic(lambda v: spectrum * v, q)
        stage = hilbert.Stage(hilbert.Space(q), cost, preconditioner=lambda v: scaling * v)
        return hilbert.solve(stage, cg_max_iter=20)

    found = minimise(1 / spectrum)
    assert found.y is None
    chex.assert_trees_all_close(found.x, -q / spectrum, atol=1e-7)
    for scaling in (np.ones(400), -1 / spectrum):
        with pytest.warns(sq.SolverWarning, match="preconditioner"):
            assert minimise(scaling).status != sq.Status.SOLVED


def test_the_work_does_not_depend_on_the_mesh():
    def work(size):
        points, calls = (np.arange(size) + 0.5) / size, []

        def counting(u):
            jax.debug.callback(lambda: calls.append(None))
            return u

        def smoothed_twice(u):
            return jax.lax.cumsum(jnp.cumsum(u), reverse=True) / size**2

        space = hilbert.Space(points, lambda u, v: jnp.mean(u * v))
        cost = hilbert.Quadratic(lambda u: u / 100 + smoothed_twice(u), np.sin(5 * points))
        ball = hilbert.Constraint(hilbert.Quadratic(lambda u: u), 10.0)
        found = hilbert.solve(hilbert.Stage(space, cost, [ball], lambda u: u - u.mean(), counting))
        jax.effects_barrier()
        assert found.duals.first[0] > 1e-2
        return found.iterations, len(calls)

    (coarse, coarse_steps), (fine, fine_steps) = work(50), work(5000)
    assert abs(fine - coarse) <= 1
    assert fine_steps <= 1.2 * coarse_steps


@pytest.mark.parametrize("method", METHODS)
def test_the_solve_and_its_gradient_lower_for_accelerators(method):
    def loss(E):
        ball = hilbert.Constraint(hilbert.Quadratic(lambda v: v), 1.0, np.ones(3))
        space = hilbert.Space(np.zeros(3), lambda u, v: u @ v / 3)
        cost = hilbert.Quadratic(lambda v: v, np.arange(3.0))
        projector = hilbert.PerScenario(lambda v, e: v - e * (e @ v) / (e @ e), E)
        stages = hilbert.Stage(space, cost), hilbert.Stage(space, cost, [ball], projector)
        return hilbert.solve(*stages, method=method()).y.sum()

    assert_lowers_for_accelerators(loss, np.eye(3))


def test_a_graded_mesh_with_its_preconditioner():
    """Minimise ½u'E u − f'u with ∫u ≤ 0.1, in L². The finest cell makes the operator's norm 1e10."""
    widths = np.diff(np.linspace(0, 1, 51) ** 3)
    difference, mass = np.diff(np.eye(51), axis=0), np.convolve(widths, [0.5, 0.5])
    energy, load = np.diag(mass) + difference.T / widths @ difference, mass * np.linspace(1, 2, 51)
    inverse = np.linalg.inv(energy)
    space = hilbert.Space(jnp.zeros(51), lambda u, v: u @ (mass * v))
    cost = hilbert.Quadratic(lambda u: energy @ u / mass, -load / mass)
    mean = hilbert.Constraint(hilbert.Quadratic(q=np.ones(51)), 0.1)
    found = hilbert.solve(hilbert.Stage(space, cost, [mean], preconditioner=lambda u: inverse @ (mass * u)))
    price = (mass @ inverse @ load - 0.1) / (mass @ inverse @ mass)
    assert found.status == sq.Status.SOLVED
    np.testing.assert_allclose(found.x, inverse @ (load - price * mass), atol=1e-6)
