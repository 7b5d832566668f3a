"""What each command does. All return an exit code."""

import math
import time
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

from .. import analysis
from .._backends.sparse.extensive import WIDE
from .._fields import stages_of
from .._io import Model, ReadError, read
from .._io.nodes import parents_of
from .._problem import Problem
from .._solution import Solution, Status
from .._solve import solve
from .._tree import Tree
from ..analysis._information import evpi_and_vss
from . import reports
from .console import NOT_SOLVED, SOLVED, Console
from .devices import mesh_for
from .export import export
from .nodes import later_nodes

_LIVE_FROM = 200_000
"""The number of variables from which each iteration is shown unasked."""
_FOR_TWO_STAGES = ("cvar", "replications", "confidence")
"""The options of `analyze` that a tree cannot take."""


def run_info(arguments: Namespace, console: Console) -> int:
    console.result(reports.structure(_read(arguments, console)))
    return SOLVED


def run_solve(arguments: Namespace, console: Console) -> int:
    model = _read(arguments, console)
    problem = _problem(model, arguments)
    solution = _solve(problem, arguments, console)
    nodes = later_nodes(model, problem, sampled=bool(arguments.sample))
    report = reports.outcome(model, solution, nodes)
    solved = int(solution.status) == Status.SOLVED
    if arguments.output and solved:
        export(arguments.output, report, model.by_name(solution), nodes, console.quiet)
        console.progress(f"Wrote {arguments.output}")
    elif arguments.output:
        console.warn(f"{arguments.output} is not written, since the model was not solved")
    console.result(report)
    return SOLVED if solved else NOT_SOLVED


def run_demo(arguments: Namespace, console: Console) -> int:
    console.progress("How much wind, gas and line capacity should a town build before it knows the weather and demand?")
    return run_solve(arguments, console)


def run_analyze(arguments: Namespace, console: Console) -> int:
    if arguments.first_stage:
        raise ReadError("analyze needs the probabilities, which an extensive form does not give", arguments.paths[0])
    model = _read(arguments, console)
    if not model.names.second.variables:
        raise ReadError("there is nothing to analyze, since the model has one stage", arguments.paths[0])
    stages = len(model.names.stages)
    for option in _FOR_TWO_STAGES:
        if stages > 2 and getattr(arguments, option):
            raise ReadError(f"--{option} takes two stages, and this model has {stages}", arguments.paths[0])
    problem = _problem(model, arguments)
    solution = _solve(problem, arguments, console)
    report = reports.outcome(model, solution, later_nodes(model, problem, sampled=bool(arguments.sample)))
    if int(solution.status) != Status.SOLVED:
        console.result(report)
        return NOT_SOLVED

    if isinstance(problem, Tree):
        console.progress("Solving with foresight. The other analyses take two stages")
        report["uncertainty"] = {"evpi": float(analysis.evpi(problem, solution, **_options(arguments)))}
    else:
        report |= _two_stage_analyses(model, problem, solution, arguments, console)

    console.result(report)
    if any(isinstance(leaf, float) and math.isnan(leaf) for leaf in jax.tree.leaves(report)):
        console.warn("some figures are missing, because a problem that they rest on has no solution or was not solved")
        return NOT_SOLVED
    return SOLVED if report.get("risk_averse", report)["status"] == "SOLVED" else NOT_SOLVED


COMMANDS = {"solve": run_solve, "info": run_info, "analyze": run_analyze, "demo": run_demo}


def _read(arguments: Namespace, console: Console) -> Model:
    console.progress(f"Reading {arguments.paths[0]}")
    return read(
        *arguments.paths,
        relax=arguments.relax,
        max_scenarios=arguments.max_scenarios,
        first_stage=arguments.first_stage,
    )


def _problem(model: Model, arguments: Namespace) -> Problem | Tree:
    if not arguments.sample:
        return model.problem()
    return model.sample(_key(arguments), arguments.sample, latin_hypercube=arguments.latin_hypercube)


def _key(arguments: Namespace) -> jax.Array:
    return jax.random.key(arguments.seed or 0)


def _options(arguments: Namespace) -> dict[str, Any]:
    return {"tol": arguments.tol, "max_iter": arguments.max_iter}


def _solve(problem: Problem | Tree, arguments: Namespace, console: Console) -> Solution:
    stages, counts = stages_of(problem).values(), (1, *map(len, parents_of(problem)))
    sizes = [np.shape(stage.cost.q)[-1] for stage in stages]
    variables = int(np.dot(counts, sizes))
    live = not console.quiet and (arguments.verbose or variables >= _LIVE_FROM)
    # A mesh eliminates by scenario, which a wide first stage had better not.
    mesh = mesh_for(variables) if len(stages) == 2 and sizes[0] < WIDE else None
    where = "" if mesh is None else f" on {mesh.size} cores"
    console.progress(f"Solving for {variables:,} variables{where}")
    started = time.perf_counter()
    solution = solve(problem, mesh=mesh, verbose=live and console.progress, **_options(arguments))
    jax.block_until_ready(solution)
    jax.effects_barrier()
    console.progress(f"Finished in {time.perf_counter() - started:.1f} s")
    return solution


def _two_stage_analyses(
    model: Model, problem: Problem, solution: Solution, arguments: Namespace, console: Console
) -> dict[str, Any]:
    console.progress("Evaluating the decision in each scenario")
    options, level = _options(arguments), arguments.cvar or 0.95
    report = {"outcomes": reports.risk(model, analysis.evaluate(problem, solution.x, **options), level)}
    console.progress("Solving with foresight, and for the mean")
    evpi, vss = evpi_and_vss(problem, solution, **options)
    report["uncertainty"] = {"evpi": evpi, "vss": vss, "mean_value_decision_feasible": vss != math.inf}
    if arguments.cvar:
        report["risk_averse"] = _risk_averse(model, problem, arguments, console)
    if arguments.sample:
        report["intervals"] = _intervals(model, solution, arguments, console)
    return report


def _risk_averse(model: Model, problem: Problem, arguments: Namespace, console: Console) -> dict[str, Any]:
    console.progress("Guarding the tail")
    weight = 0.5 if arguments.weight is None else arguments.weight
    solution = _solve(analysis.with_cvar(problem, arguments.cvar, weight), arguments, console)
    x = np.asarray(solution.x)[:-1]
    return {
        "status": Status(int(solution.status)).name,
        "weight": weight,
        **reports.risk(model, analysis.evaluate(problem, x, **_options(arguments)), arguments.cvar),
        "x": dict(zip(model.names.first.variables, x.tolist(), strict=True)),
    }


def _intervals(model: Model, solution: Solution, arguments: Namespace, console: Console) -> dict[str, Any]:
    replications, confidence = arguments.replications or 10, arguments.confidence or 0.95
    intervals = analysis.confidence_intervals(
        partial(model.sample, latin_hypercube=arguments.latin_hypercube),  # type: ignore[arg-type]
        jax.random.fold_in(_key(arguments), 1),  # the decision must not have seen the samples that judge it
        arguments.sample,
        candidate=solution.x,
        progress=not console.quiet,
        replications=replications,
        confidence=confidence,
        **_options(arguments),
    )
    optimum = tuple(model.sense * end for end in intervals.optimum[:: model.sense])
    return {"replications": replications, "confidence": confidence, "optimum": optimum, "decision_gap": intervals.gap}
