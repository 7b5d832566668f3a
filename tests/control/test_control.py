import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sqccqp_jax as sq
from sqccqp_jax import control
from sqccqp_jax.control import Constraint, Integral
from tests.checks import METHODS, assert_lowers_for_accelerators
from tests.control.cases import KNOBS, everything, solve, transcribe, variables


@pytest.fixture(scope="module")
def dense():
    return sq.solve(transcribe(*everything()), tol=1e-12)


@pytest.fixture(scope="module")
def solution():
    return solve(everything(), tol=1e-12)


def test_constraints_and_bounds_of_every_kind_bind(solution):
    first, second = solution.duals.first, solution.duals.second
    forces = [first.constraints, first.control_upper, *second.constraints.T, second.state_upper, second.control_lower]
    assert min(force.max() for force in forces) > 1e-3


@pytest.mark.parametrize("method", [sq.PrimalDual(), sq.LongStep()], ids=["PrimalDual", "LongStep"])
def test_agrees_with_the_dense_back_end(dense, method):
    found = solve(everything(), method=method, tol=1e-11)
    duals = found.duals.second
    chex.assert_trees_all_close(
        (found.objective, variables(found.x), variables(found.y), duals.constraints, duals.costates.reshape(3, -1)),
        (dense.objective, dense.x, dense.y, dense.duals.second.quad, dense.duals.second.eq),
        rtol=0,
        atol=1e-7,
    )


def test_a_continuing_stage_starts_where_the_first_ends(solution):
    chex.assert_trees_all_close(solution.x.times, np.linspace(0, 1.5, 6))
    chex.assert_trees_all_close(solution.y.times, np.linspace(1.5, 2.5, 5))
    chex.assert_trees_all_close(solution.y.states[:, 0], solution.x.states[-1:] + everything()[1].initial, atol=1e-10)


def test_a_warm_start_on_a_mesh_saves_iterations(solution):
    mesh = jax.make_mesh((jax.device_count(),), ("scenarios",))
    cold = solve(everything(initial=1.02), tol=1e-10)
    warm = solve(everything(initial=1.02), tol=1e-10, warm_start=solution, mesh=mesh)
    assert warm.iterations < cold.iterations
    chex.assert_trees_all_close(warm.y, cold.y, atol=1e-6)


def test_new_values_in_new_closures_do_not_recompile(solution, caplog):
    with jax.log_compiles():
        moved = solve(everything(A=1.1, horizon=1.01), tol=1e-12)
    assert "Compiling" not in caplog.text
    assert moved.objective != solution.objective


def test_gradients_reach_every_coefficient():
    def loss(knobs):
        found = solve(everything(**knobs), tol=1e-12)
        return (
            found.objective + found.x.controls[1, 0] + jnp.sum(found.y.states**2) + found.duals.second.constraints.sum()
        )

    ones, step = dict.fromkeys(KNOBS, 1.0), 1e-5
    slopes = {name: (loss(ones | {name: 1 + step}) - loss(ones | {name: 1 - step})) / (2 * step) for name in KNOBS}
    gradient = jax.jit(jax.grad(loss))
    assert min(map(abs, slopes.values())) > 1e-3
    chex.assert_trees_all_close(gradient(ones), slopes, rtol=1e-5)
    chex.assert_trees_all_equal(gradient(ones | {"budget": -1.0}), dict.fromkeys(KNOBS, jnp.zeros(())))


def test_an_impossible_budget_is_infeasible():
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE"):
        found = solve(everything(budget=0.05), tol=1e-12)
    assert found.certificate.duals.second.constraints.max() > 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"R": -1.0}, r"first\.cost\.R is not semidefinite"),
        ({"final": -1e-3}, r"second\.cost\.Q_final is not semidefinite"),
        ({"horizon": -1.0}, r"first\.horizon is not positive"),
        ({"link": np.nan}, r"second\.constraints\[0\]\.first\.q is NaN or infinite in scenario 0"),
        ({"wall": np.nan}, r"second\.state_upper holds a NaN"),
        ({"A": -1e6}, "the dynamics overflow"),
    ],
)
def test_invalid_data_is_named(change, cause):
    with pytest.warns(sq.SolverWarning, match=cause):
        assert solve(everything(**change), tol=1e-12).status == sq.Status.INVALID_DATA


def regulator(dtype=float):
    return control.Stage(
        A=lambda t: jnp.array([[0, 1], [-1 - t, -0.2]], dtype),
        B=np.array([[0], [1]], dtype),
        horizon=2.0,
        cost=Integral(Q=np.diag([1, 0]).astype(dtype), R=np.eye(1, dtype=dtype) / 4, Q_final=np.eye(2, dtype=dtype)),
        initial=np.array([1, 0], dtype),
    )


def regulator_optimum():
    stage = regulator()

    def riccati(t, P):
        P, A = P.reshape(2, 2), np.asarray(stage.A(t))
        return -(A.T @ P + P @ A - 4 * P @ stage.B @ stage.B.T @ P + stage.cost.Q).ravel()

    return solve_ivp(riccati, (2, 0), np.eye(2).ravel(), rtol=1e-11, atol=1e-12).y[0, -1] / 2


def test_converges_at_second_order_to_the_riccati_equation():
    exact = regulator_optimum()
    coarse, fine = (control.solve(regulator(), steps=steps) for steps in (20, 200))
    assert fine.y is None
    assert (coarse.objective - exact) / (fine.objective - exact) == pytest.approx(100, rel=0.05)
    assert fine.iterations <= coarse.iterations + 1


def test_float32_stays_float32():
    stage = dataclasses.replace(
        regulator(np.float32), constraints=[Constraint(Integral(r=np.ones(1, np.float32)), 9.0)]
    )
    found = control.solve(stage, steps=200)
    chex.assert_type([found.objective, found.x.states, found.x.times], jnp.float32)
    assert found.objective == pytest.approx(regulator_optimum(), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_solve_and_its_gradient_lower_for_accelerators(method):
    assert_lowers_for_accelerators(lambda knob: solve(everything(A=knob), method=method()).y.states.sum(), 1.0)


def test_a_long_chain_whose_exponential_is_full_of_tiny_entries():
    n, cost = 24, Integral(Q=np.eye(24), R=np.eye(1))
    A = np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)
    stage = control.Stage(A, np.eye(n, 1), 2.0, cost, initial=np.ones(n), control_lower=np.full(1, -0.1))
    found = control.solve(stage, steps=100)
    assert found.status == sq.Status.SOLVED
    assert found.iterations <= 15
    assert found.x.controls[0, 0] == pytest.approx(-0.1)


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e9])
def test_a_state_that_decays_within_a_step(rate):
    one = np.ones((1, 1))
    found = control.solve(control.Stage(-rate * one, one, 10.0, Integral(Q=one, R=one), initial=one[0]), steps=50)
    assert found.status == sq.Status.SOLVED
    assert found.objective == pytest.approx(0.2 / 4)  # Only the first node of the trapezoidal rule counts.
