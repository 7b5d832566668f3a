"""A model read from files, and the problems that it gives."""

import itertools
import operator
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._problem import Problem, Stage
from .._solution import Solution
from .._tree import Tree
from .checks import first_fault
from .core import Core
from .distribution import Scenarios
from .duals import by_row
from .factors import Randomness
from .layout import Layout, StageLayout
from .limits import Limit, format_count
from .nodes import assemble, by_stage, even_parents, spread
from .periods import Split
from .text import ReadError, quote


@dataclass(frozen=True)
class StageNames:
    """The file's name for each of a stage's variables and each row of its blocks.

    A ranged row is in `ineq` twice, and a cone is in `cones` once for each of its entries.
    """

    variables: tuple[str, ...] = ()
    eq: tuple[str, ...] = ()
    ineq: tuple[str, ...] = ()
    quad: tuple[str, ...] = ()
    cones: tuple[str, ...] = ()


@dataclass(frozen=True)
class Names:
    """The names in each stage, and those of the scenarios of `Model.problem()` if the file gives any."""

    stages: tuple[StageNames, ...]
    scenarios: tuple[str, ...] | None

    @property
    def first(self) -> StageNames:
        return self.stages[0]

    @property
    def second(self) -> StageNames:
        return self.stages[1] if len(self.stages) > 1 else StageNames()


class Model:
    """What `read` returns: a problem's structure, with the distribution of its random data.

    Attributes:
        name: The name in the core file, or else that file's stem.
        sense: 1 if the file minimises. If it maximises, −1, and its problems minimise the negated objective.
        scenario_count: The exact number of scenarios, or `math.inf` if a distribution is continuous.
        node_counts: The same for the nodes of each stage, from the root.
        max_scenarios: The most scenarios that `problem` and `sample` will build.
        names: Each of `stages`, which start with `first` and `second`, has `variables`, `eq`, `ineq`, `quad` and
            `cones`, in the order of a problem's arrays. `scenarios` has a SCENARIOS section's names, or is `None`.
    """

    def __init__(
        self, core: Core, split: Split, randomness: Randomness, files: dict[str, Path], max_scenarios: int | None
    ) -> None:
        self._files, self._periods = files, split.periods
        self._layout = Layout(core, split, randomness)
        self._distribution = randomness.distribution
        self._row_names, columns = list(core.rows), list(core.columns)

        def names(stage: StageLayout) -> StageNames:
            blocks = {name: tuple(self._row_names[i] for i in rows.index) for name, rows in stage.blocks.items()}
            cones = tuple(cone.name for cone in stage.cones for _ in cone.entries)
            return StageNames(tuple(columns[j] for j in stage.own), **blocks, cones=cones)

        self.name: str = core.source.title or files["core"].stem
        self.sense: int = core.sense
        self.node_counts: tuple[int | float, ...] = tuple(self._distribution.counts)
        self.scenario_count: int | float = self.node_counts[-1]
        self.names: Names = Names(tuple(map(names, self._layout.stages)), randomness.scenario_names)

        sizes = self._layout.node_sizes()
        # While it is built, a scenario also holds the random numbers of the nodes above it.
        sizes[-1] += sum(split.stage(core, entry) < len(sizes) - 1 for entry in randomness.entries)
        self._limit = Limit(sizes, files.get("stoch", files["core"]))
        self.max_scenarios: int = max_scenarios or self._limit.default(self.node_counts)

    def problem(self) -> Problem | Tree:
        """The problem with every scenario, and the probabilities as written. With over two periods it is a `Tree`.

        Raises:
            ReadError: There are too many scenarios to list, the model is not convex, or a number is out of range.
            MemoryError: A raised `max_scenarios` allows more than the machine can hold.
        """
        self._limit.check(self.node_counts, self.max_scenarios, "Draw some with --sample N (model.sample in Python)")
        return self._problem(self._distribution.enumerate(), self.names.scenarios)

    def sample(self, key: PRNGKeyArray, count: int | Sequence[int], *, latin_hypercube: bool = False) -> Problem | Tree:
        """A problem with `count` scenarios, drawn on the host. Its structure does not depend on `key`.

        The children of a node are equally likely, and are drawn given what that node has seen.

        Args:
            key: A JAX random key. It cannot be traced.
            count: The number of scenarios, or for each stage after the first the children of a node.
            latin_hypercube: Whether to stratify each independent variable or block, which lowers the variance of
                estimates. Otherwise a node's children are independent.
        """
        counts = self._sampled_counts(count)
        self._limit.check(counts, self.max_scenarios, "Draw fewer with --sample N")
        branching = self._distribution.branching
        blind = [self._periods[stage] for stage in branching if counts[stage] < 2 * counts[stage - 1]]
        if blind and len(counts) > 2 and not np.iterable(count):
            warnings.warn(
                f"with {count} scenarios some nodes have one child, and so foresee period {quote(blind[0])}. "
                f"It takes {format_count(2 ** len(branching))} for every node to branch",
                stacklevel=2,
            )
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return self._problem(self._distribution.sample(generator, even_parents(counts), latin_hypercube), None)

    def by_name(self, solution: Solution) -> dict[str, Any]:
        """A solution in the file's own terms.

        Returns:
            `"objective"` in the file's sense; `"x"` and `"y"` by column; and `"first_duals"` and `"second_duals"`
            by row, each the derivative of that objective by the row's right-hand side. `"y"` and `"second_duals"` hold
            all later stages, and a name there has one value for each scenario, or in a tree each node of its stage.
            In an extensive form it has one number. A cone's row has NaN at its apex, which has no derivative.
        """
        later = list(enumerate(zip(self.names.stages, by_stage(solution.x, solution.y), strict=False)))[1:]
        return {
            "objective": self.sense * float(solution.objective),
            "x": dict(zip(self.names.first.variables, np.asarray(solution.x).tolist(), strict=True)),
            "y": {
                name: v for _, (names, y) in later for name, v in zip(names.variables, np.asarray(y).T, strict=False)
            },
            "first_duals": self._row_duals(0, solution),
            "second_duals": {
                name: dual for stage, _ in later for name, dual in self._row_duals(stage, solution).items()
            },
        }

    def __repr__(self) -> str:
        stages = self.names.first, self.names.second, *self.names.stages[2:]
        sizes = ", ".join(f"n{number}={len(stage.variables)}" for number, stage in enumerate(stages, start=1))
        return f"Model({self.name!r}, {sizes}, scenarios={format_count(self.scenario_count)})"

    def _problem(self, scenarios: Scenarios, names: Sequence[str] | None) -> Problem | Tree:
        return assemble(self._stages(scenarios, names), scenarios.parents, scenarios.probabilities)

    def _single_stage(self) -> Stage:
        """The data of a model that has no other, with its matrices sparse."""
        return self._stages(self._distribution.enumerate(), None)[0]

    def _stages(self, scenarios: Scenarios, names: Sequence[str] | None) -> list[Stage]:
        if self._layout.faults:
            raise self._layout.faults[0]
        stages = self._layout.fill(scenarios)
        if fault := first_fault(self._layout, stages, scenarios.parents, names):
            reason, is_random = fault
            raise ReadError(reason, self._files["stoch" if is_random else "core"])
        return stages

    def _sampled_counts(self, count: Any) -> list[int]:
        """The nodes in each stage of a sample."""
        numbers, stages = [*map(operator.index, count if np.iterable(count) else [count])], len(self._periods)
        if min(numbers, default=1) < 1:
            raise ValueError(f"count must be at least 1; got {count}")
        if not np.iterable(count):
            return spread(numbers[0], self._distribution.branching or [max(stages - 1, 1)], stages)
        if len(numbers) != stages - 1:
            reason = f"a sample needs the children in each of {stages - 1} later stages, but has {len(numbers)}"
            raise ReadError(reason, self._files.get("time", self._files["core"]))
        return list(itertools.accumulate(numbers, operator.mul, initial=1))

    def _row_duals(self, stage: int, solution: Solution) -> dict[str, Any]:
        return {self._row_names[row]: self.sense * dual for row, dual in by_row(self._layout, stage, solution).items()}
