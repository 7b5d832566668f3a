"""The arguments of a layer, checked against one another."""

import dataclasses
import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Self

import cvxpy as cp
from cvxpy.constraints import Equality, FiniteSet, Inequality, NonNeg, NonPos, Zero

ELEMENTWISE = (Equality, Inequality, Zero, NonNeg, NonPos)
"""The constraints that compare an expression with zero, entry by entry."""
_LONGEST_NAME = 100
"""The characters of an expression that a message shows. CVXPY prints constants in full."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One scenario's problem, and the roles of its parts."""

    problem: cp.Problem
    parameters: tuple[cp.Parameter, ...]
    variables: tuple[cp.Variable, ...]
    first_stage: frozenset[int]
    """The ids of variables. Empty if there is only one stage."""
    in_expectation: frozenset[int]
    """The ids of constraints."""
    sparse: bool | None = None

    @classmethod
    def checked(
        cls, problem: Any, parameters: Any, variables: Any, first_stage: Any, in_expectation: Any, sparse: bool | None
    ) -> Self:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
        _check_class(problem)
        parameters = _members("parameters", parameters, cp.Parameter, problem.parameters())
        variables = _members("variables", variables, cp.Variable, problem.variables())
        first_stage = _members("first_stage", first_stage, cp.Variable, problem.variables())
        in_expectation = _members("in_expectation", in_expectation, cp.Constraint, problem.constraints)

        listed = [parameter.id for parameter in parameters]
        for parameter in problem.parameters():
            if (times := listed.count(parameter.id)) != 1:
                fault = "is repeated in" if times else "is missing from"
                raise ValueError(f"The problem's parameter {parameter.name()} {fault} `parameters`")
        if in_expectation and not first_stage:
            raise ValueError("in_expectation needs scenarios, but without first_stage there is only one stage")
        for constraint in in_expectation:
            if not isinstance(constraint, ELEMENTWISE):
                raise ValueError(f"in_expectation takes constraints written with <=, >= or ==, but got {constraint}")
        return cls(problem, parameters, variables, _ids(first_stage), _ids(in_expectation), sparse)

    @property
    def sense(self) -> int:
        """The factor between the problem's objective and the cost that is minimised."""
        return -1 if isinstance(self.problem.objective, cp.Maximize) else 1

    def is_second_stage(self, variable: cp.Variable) -> bool:
        return bool(self.first_stage) and variable.id not in self.first_stage

    def is_by_scenario(self, constraint: cp.Constraint, random: Sequence[bool]) -> bool:
        """Whether each scenario has its own copy of a constraint, given which parameters are random."""
        varying = _ids(itertools.compress(self.parameters, random)) & _ids(constraint.parameters())
        differs = bool(varying) or any(map(self.is_second_stage, constraint.variables()))
        return differs and constraint.id not in self.in_expectation


def named(part: cp.Expression | cp.Constraint) -> str:
    return textwrap.shorten(str(part), _LONGEST_NAME, placeholder=" …")


def _ids(items: Iterable[Any]) -> frozenset[int]:
    return frozenset(item.id for item in items)


def _members(name: str, given: Any, kind: type, known: Sequence[Any]) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, got {type(given).__name__}")
    items, ids = tuple(given), _ids(known)
    for item in items:
        if not isinstance(item, kind):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, but holds {item!r}")
        if item.id not in ids:  # type: ignore[attr-defined]
            raise ValueError(f"{name} holds {item}, which is not part of the problem")
    return items


def is_dpp(problem: Any) -> bool:
    """A solver that takes a quadratic objective may have a parameter as the matrix of its `quad_form`."""
    return problem.is_dpp(quad_form_dpp="qp")


def check_power_cone(constraint: cp.Constraint) -> None:
    """CVXPY does not count a parameter in a power cone's exponent among the problem's, and takes its present value."""
    if isinstance(constraint, cp.PowCone3D | cp.PowConeND) and (parameters := constraint.alpha.parameters()):
        raise ValueError(f"The exponent of a power cone must be a constant, but holds {parameters[0].name()}")
    if isinstance(constraint, cp.PowConeND) and constraint.W.size == 1:
        raise ValueError(f"{named(constraint)} has only one base. Write it as abs(z) <= W")


def _check_class(problem: cp.Problem) -> None:
    """Refuses what can be seen to be out of reach before the problem is canonicalised."""
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("The problem has no variables")
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(f"{variable.name()} is an integer or boolean variable, but all must be continuous")
    for leaf in (*problem.variables(), *problem.parameters(), *problem.constants()):
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} is complex. Write the problem in its real and imaginary parts")
    for constraint in problem.constraints:
        if isinstance(constraint, FiniteSet):
            raise ValueError(f"{constraint} needs integer variables, but all must be continuous")
        check_power_cone(constraint)

    if not is_dpp(problem):
        parts = [(cp.Problem(problem.objective), f"objective, {problem.objective},")]
        parts += [(cp.Problem(cp.Minimize(0), [each]), f"constraint {each}") for each in problem.constraints]
        for part, name in parts:
            if not part.is_dcp():
                raise ValueError(f"The {name} is not convex by CVXPY's DCP rules, so the problem is not DPP")
        name = next((name for part, name in parts if not is_dpp(part)), "problem")
        raise ValueError(
            f"The {name} is not DPP: its data must be affine in the parameters. Give a product or other function "
            "of parameters a parameter of its own, and compute its value in JAX"
        )
