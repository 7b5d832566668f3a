"""Assertions, and the few problem shapes that tests share so that each is compiled once."""

import dataclasses

import jax
import numpy as np

import sqccqp_jax as sq
from bench.extensive import clarabel, extensive_form
from bench.families import random_qcqp
from bench.judge import solution_error

solve = jax.jit(sq.solve)
METHODS = [sq.PrimalDual, sq.LongStep, sq.ShortStep]


def qcqp(seed=0):
    return random_qcqp(5, 4, 5, 1, 2, 2, seed)


def shortfall(demand=(2.0, 4.0), probabilities=(0.5, 0.5), x_max=np.inf, y_max=np.inf, x_min=-np.inf):
    """Minimise ½x² + E ½y² with x + y ≥ demand. By default x = 1.5, y = (0.5, 2.5) and the objective is 2.75."""
    square = sq.Cost(np.zeros(1), P=np.eye(1))
    cover = sq.Linear(-np.eye(1), -jax.numpy.asarray(demand)[:, None], -np.eye(1))
    first = sq.Stage(square, lower=x_min, upper=x_max)
    return sq.Problem(first, sq.Stage(square, ineq=cover, upper=y_max), jax.numpy.asarray(probabilities))


def changed(tree, path, value):
    """A copy with the field at a dotted path replaced."""
    name, _, rest = path.partition(".")
    if name.isdigit():
        return tuple(changed(each, rest, value) if i == int(name) else each for i, each in enumerate(tree))
    return dataclasses.replace(tree, **{name: changed(getattr(tree, name), rest, value) if rest else value})


def all_sparse(problem):
    """Every matrix as a `Sparse` with a full pattern."""

    def convert(matrix, rank):
        if matrix is None:
            return None
        shape = matrix.shape[-rank:]
        return sq.Sparse(matrix.reshape(*matrix.shape[:-rank], -1), np.indices(shape).reshape(rank, -1), shape)

    def block(given):
        if given is None:
            return None
        ranks = {"A": 2, "T": 2, "P": 3 if isinstance(given, sq.Quadratic) else 2}
        return dataclasses.replace(given, **{n: convert(v, ranks[n]) for n, v in vars(given).items() if n in ranks})

    def stage(given):
        return given and dataclasses.replace(
            given, **{n: block(getattr(given, n)) for n in ("cost", "eq", "ineq", "quad", "cones")}
        )

    if isinstance(problem, sq.Tree):
        return dataclasses.replace(problem, stages=list(map(stage, problem.stages)))
    return sq.Problem(stage(problem.first), stage(problem.second), problem.probabilities, block(problem.expectation))


def assert_lowers_for_accelerators(function, argument):
    """With its gradient, with nothing that needs a CPU, and with no product of reduced precision."""
    gradient = jax.jit(jax.value_and_grad(function))
    module = jax.export.export(gradient, platforms=["cuda", "rocm", "tpu"])(argument).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "lapack" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def status(solution):
    return sq.Status(int(solution.status)).name


def assert_optimal(problem, solution, tol=1e-6):
    """By the optimality conditions, and by Clarabel's objective."""
    form = extensive_form(problem)
    assert status(solution) == "SOLVED"
    assert solution_error(form, solution) <= tol
    np.testing.assert_allclose(solution.objective, clarabel(form, tol=1e-9).objective, rtol=tol, atol=tol)
