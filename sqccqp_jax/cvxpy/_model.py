"""The arguments of a layer, checked against one another."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Self

import cvxpy as cp
from cvxpy.constraints import Equality, FiniteSet, Inequality, NonNeg, NonPos, Zero

from .._tree import Branching, as_static, node_counts

ELEMENTWISE = (Equality, Inequality, Zero, NonNeg, NonPos)
"""The constraints that compare an expression with zero, entry by entry."""
_LONGEST_NAME = 100
"""The characters of an expression that a message shows. CVXPY prints constants in full."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One path's problem, and the roles of its parts."""

    problem: cp.Problem
    parameters: tuple[cp.Parameter, ...]
    variables: tuple[cp.Variable, ...]
    first_stage: frozenset[int]
    """The ids of the root's variables."""
    in_expectation: frozenset[int]
    """The ids of constraints."""
    sparse: bool | None = None
    later_stages: tuple[frozenset[int], ...] = ()
    """The ids of the variables and parameters that `stages` lists for each stage after the root."""
    parents: tuple[Branching, ...] = ()
    """Empty unless `stages` was given. With `first_stage`, each call shows how many scenarios there are."""

    @classmethod
    def checked(
        cls,
        problem: Any,
        parameters: Any,
        variables: Any,
        first_stage: Any,
        in_expectation: Any,
        stages: Any,
        parents: Any,
        sparse: bool | None,
    ) -> Self:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
        _check_class(problem)
        parameters = _members("parameters", parameters, problem.parameters(), cp.Parameter)
        variables = _members("variables", variables, problem.variables(), cp.Variable)
        first_stage = _members("first_stage", first_stage, problem.variables(), cp.Variable)
        in_expectation = _members("in_expectation", in_expectation, problem.constraints, cp.Constraint)

        listed = [parameter.id for parameter in parameters]
        for parameter in problem.parameters():
            if (times := listed.count(parameter.id)) != 1:
                fault = "is repeated in" if times else "is missing from"
                raise ValueError(f"The problem's parameter {parameter.name()} {fault} `parameters`")
        for constraint in in_expectation:
            if not isinstance(constraint, ELEMENTWISE):
                raise ValueError(f"in_expectation takes constraints written with <=, >= or ==, but got {constraint}")
        model = cls(problem, parameters, variables, _ids(first_stage), _ids(in_expectation), sparse)
        if stages is not None:
            if first_stage:
                raise ValueError("Give either first_stage or stages. The first list of stages is the first stage")
            root, *later = _checked_stages(stages, problem)
            parents = as_static(() if parents is None else parents)
            node_counts(parents, len(later) + 1)
            if later:
                root &= _ids(problem.variables())
                model = dataclasses.replace(model, first_stage=root, later_stages=tuple(later), parents=parents)
        elif parents is not None:
            raise ValueError("parents needs stages, which lists the parameters and variables of each stage")
        if in_expectation and model.last_stage == 0:
            raise ValueError("in_expectation needs scenarios, but without first_stage there is only one stage")
        if in_expectation and model.last_stage > 1:
            raise ValueError(f"in_expectation needs two stages, but stages has {model.last_stage + 1}")
        return model

    @property
    def sense(self) -> int:
        """The factor between the problem's objective and the cost that is minimised."""
        return -1 if isinstance(self.problem.objective, cp.Maximize) else 1

    @property
    def last_stage(self) -> int:
        return len(self.parents) or int(bool(self.first_stage))

    @functools.cached_property
    def counts(self) -> list[int]:
        """The nodes in each of `stages`."""
        return node_counts(self.parents, len(self.parents) + 1)

    @functools.cached_property
    def root_variables(self) -> list[cp.Variable]:
        return [each for each in self.problem.variables() if each.id in self.first_stage]

    def stage_of(self, leaf: cp.Variable | cp.Parameter) -> int:
        """An unlisted variable belongs to the last stage, and an unlisted parameter to the root."""
        for stage, ids in enumerate((self.first_stage, *self.later_stages)):
            if leaf.id in ids:
                return stage
        return self.last_stage if isinstance(leaf, cp.Variable) else 0

    def constraint_stages(self, revealed: Sequence[int]) -> list[int]:
        """The stage whose nodes each have their own copy of a constraint, given that of each parameter's value."""
        stages = {each.id: self.stage_of(each) for each in self.problem.variables()}
        stages |= {each.id: stage for each, stage in zip(self.parameters, revealed, strict=True)}

        def last(constraint: cp.Constraint) -> int:
            return max((stages[leaf.id] for leaf in (*constraint.variables(), *constraint.parameters())), default=0)

        return [0 if each.id in self.in_expectation else last(each) for each in self.problem.constraints]


def named(part: cp.Expression | cp.Constraint) -> str:
    return textwrap.shorten(str(part), _LONGEST_NAME, placeholder=" …")


def _ids(items: Iterable[Any]) -> frozenset[int]:
    return frozenset(item.id for item in items)


def _members(name: str, given: Any, known: Sequence[Any], *kinds: type) -> tuple[Any, ...]:
    if given is None:
        return ()
    wanted = f"{name} must be a list of {' and '.join(f'cvxpy.{kind.__name__}' for kind in kinds)}"
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        raise TypeError(f"{wanted}, got {type(given).__name__}")
    items, ids = tuple(given), _ids(known)
    for item in items:
        if not isinstance(item, kinds):
            raise TypeError(f"{wanted}, but holds {item!r}")
        if item.id not in ids:  # type: ignore[attr-defined]
            raise ValueError(f"{name} holds {item}, which is not part of the problem")
    return items


def _checked_stages(stages: Any, problem: cp.Problem) -> list[frozenset[int]]:
    if not isinstance(stages, list | tuple) or not stages:
        raise TypeError(f"stages must be a list with a list of parameters and variables for each stage, got {stages!r}")
    leaves, found = [*problem.parameters(), *problem.variables()], dict[int, int]()
    for stage, given in enumerate(stages):
        for leaf in _members(f"stages[{stage}]", given, leaves, cp.Parameter, cp.Variable):
            if found.setdefault(leaf.id, stage) != stage:
                raise ValueError(f"{leaf.name()} is in both stages[{found[leaf.id]}] and stages[{stage}]")
    return [frozenset(each for each in found if found[each] == stage) for stage in range(len(stages))]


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
