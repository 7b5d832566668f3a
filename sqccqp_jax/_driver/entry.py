"""The way into a solve from any front end: one region that finds the solution, and others for its derivatives."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._jax.tracing import is_outermost, is_traced, tangent
from .._native.regions import in_region, tangents_in_region
from .._solution import Solution
from .frontend import Frontend, zero_parts
from .mesh import call_on, mesh_of
from .options import Options
from .run import Found, Guess, Values, find, values_at
from .validation import cast

_MOST_ANTICIPATED = 1_000_000
"""The numbers in a solution up to which a call makes room for a warm start and a derivative that may never come."""


def solve_with(frontend: Frontend, problem: Any, dtype: Any, options: Options, warm_start: Solution | None) -> Solution:
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm_start).__name__}")
    guess = None if warm_start is None else Guess((warm_start.x, warm_start.y, warm_start.duals), np.True_)
    options = dataclasses.replace(options.in_precision(dtype), mesh=options.mesh or mesh_of(problem))
    return call_on(options.mesh, functools.partial(_solve, frontend, dtype), problem, options, guess)


def _solve(frontend: Frontend, dtype: Any, problem: Any, options: Options, guess: Guess | None) -> Solution:
    data = problem, options.smoothing
    traced = is_traced(data)
    if traced or is_traced(options):
        problem, options = jax.tree.map(_without_derivative, (problem, options))
    outermost = is_outermost((problem, options))
    blank = _blank.eval_shape(frontend, problem) if outermost or guess is not None else None
    anticipates = outermost and sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(blank)) <= _MOST_ANTICIPATED
    if guess is not None:
        _check_guess(guess.values, blank)
        guess = Guess(jax.tree.map(lambda leaf: cast(_without_derivative(leaf), dtype), guess.values), guess.given)
    elif anticipates:
        guess = Guess(jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), blank), np.False_)

    solution, found = _find(find if traced or anticipates else _find_only, frontend, problem, options, guess)
    if not traced:
        return solution
    values = Values(solution.x, solution.y, solution.duals, solution.objective)
    return dataclasses.replace(solution, **_differentiable(frontend, options.mesh, data, found, values)._asdict())


def _without_derivative(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@functools.partial(jax.jit, static_argnums=0)
def _find(function: Any, frontend: Frontend, problem: Any, options: Options, guess: Guess | None) -> Any:
    """On a mesh, only what each device does is a region."""
    if options.mesh is not None:
        return function(frontend, problem, options, guess)
    return in_region(function, frontend, problem, options, guess, plannable=frontend.has_kernels)


def _find_only(*arguments: Any) -> tuple[Solution, None]:
    return find(*arguments)[0], None


@jax.jit
def _blank(frontend: Frontend, problem: Any) -> tuple[Any, Any, Any]:
    stages = frontend.stages(problem)
    return frontend.present(problem, stages, zero_parts(stages))


def _check_guess(guess: Any, expected: Any) -> None:
    for name, given, wanted in zip(("x", "y", "duals"), guess, expected, strict=True):
        if str(jax.tree.structure(given)) != str(jax.tree.structure(wanted)):
            raise ValueError(f"warm_start.{name} comes from a problem of another kind")
        for (path, leaf), model in zip(jax.tree.leaves_with_path(given), jax.tree.leaves(wanted), strict=True):
            if jnp.shape(leaf) != model.shape:
                field = f"warm_start.{name}{jax.tree_util.keystr(path)}"
                raise ValueError(f"{field} has shape {jnp.shape(leaf)}, but should have shape {model.shape}")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(frontend: Frontend, mesh: Any, data: Any, found: Found, values: Values) -> Values:
    return values


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(frontend: Frontend, mesh: Any, primals: Any, tangents: Any) -> tuple[Values, Values]:
    data, found, values = primals
    changes = [None if isinstance(change, SymbolicZero) else change for change in jax.tree.leaves(tangents[0])]
    if mesh is None:
        changes += [None] * len(jax.tree.leaves(found))
        moved = tangents_in_region(values_at, (frontend, *data, found), changes, values, frontend.has_kernels)
    else:
        moved = _tangents_on(mesh, frontend, data, found, changes)
    return _differentiable(frontend, mesh, *primals), moved


@functools.partial(jax.jit, static_argnums=0)
def _tangents_on(mesh: jax.sharding.Mesh, frontend: Frontend, data: Any, found: Found, changes: list[Any]) -> Values:
    changes = jax.tree.unflatten(jax.tree.structure(data), changes)
    return tangent(lambda data: values_at(frontend, data[0], data[1], found, mesh), data, changes)
