"""The joint distribution of a model's random numbers, as a product of independent factors."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .nodes import Parents
from .text import HUGE

_LEAST_LEVEL = 2.0**-53
"""How far a level stays from 0 and 1, where quantiles may be infinite."""

Modifier = Callable[[np.ndarray, np.ndarray], np.ndarray]
MODIFIERS: dict[str, Modifier] = {"REPLACE": lambda _, new: new, "ADD": np.add, "MULTIPLY": np.multiply}


class Family(NamedTuple):
    """A continuous distribution with two parameters, in the order that an INDEP record gives them."""

    parameters: str
    allows: Callable[[float, float], bool]
    quantile: Callable[[np.ndarray, float, float], np.ndarray]


def _normal(level: np.ndarray, mean: float, variance: float) -> np.ndarray:
    return mean + math.sqrt(variance) * special.ndtri(level)


def _lognormal(level: np.ndarray, mean: float, variance: float) -> np.ndarray:
    return np.exp(np.minimum(_normal(level, mean, variance), math.log(HUGE)))


FAMILIES = {
    "UNIFORM": Family("a lower end, then an upper end", lambda a, b: a <= b, lambda u, a, b: a + (b - a) * u),
    "NORMAL": Family("a mean and a variance of at least 0", lambda _, b: b >= 0, _normal),
    "LOGNORM": Family("the logarithm's mean and a variance of at least 0", lambda _, b: b >= 0, _lognormal),
    "GAMMA": Family(
        "a positive scale and shape", lambda a, b: min(a, b) > 0, lambda u, a, b: a * special.gammaincinv(b, u)
    ),
    "BETA": Family("two positive shapes", lambda a, b: min(a, b) > 0, lambda u, a, b: special.betaincinv(a, b, u)),
}


Levels = Float[np.ndarray, "nodes"]
"""Numbers between 0 and 1, each of which stands for the outcome at that quantile."""


class Scenarios(NamedTuple):
    """The paths from the root of a tree to its leaves."""

    values: Float[np.ndarray, "K random"]
    probabilities: Float[np.ndarray, "K"]
    parents: Parents
    weights: Float[np.ndarray, "stages"]
    """A node's probability as written, over the sum of its leaves'. It is 1 if later probabilities sum to 1."""


@dataclass(frozen=True)
class Discrete:
    """Finitely many outcomes of the random numbers at `targets`."""

    targets: Int[np.ndarray, "width"]
    modifier: str
    outcomes: Float[np.ndarray, "outcomes width"]
    probabilities: Float[np.ndarray, "outcomes"]
    nodes: Int[np.ndarray, "stages outcomes"]
    """The factor's own tree. Outcomes share a node until they can be told apart."""

    @cached_property
    def counts(self) -> list[int]:
        return (self.nodes.max(axis=1) + 1).tolist()

    @property
    def stage(self) -> int:
        """The first in which it branches. With one outcome, there is nothing to wait for."""
        return self.counts.count(1) if self.counts[-1] > 1 else 1

    def reveals(self, stage: int) -> bool:
        return self.counts[stage] > self.counts[stage - 1]

    def quantile(self, level: Levels) -> Float[np.ndarray, "nodes width"]:
        order, edges = self._ranked
        return self.outcomes[order[np.searchsorted(edges[1:], level, side="right")]]

    def band(self, level: Levels, stage: int) -> tuple[Levels, Levels]:
        """Where the levels begin and end that cannot be told from this one in a stage."""
        order, edges = self._ranked
        ends = edges[np.flatnonzero(np.diff(self.nodes[stage, order], prepend=-1, append=-1))]
        node = np.searchsorted(ends[1:], level, side="right")
        return ends[node], ends[node + 1]

    @cached_property
    def _ranked(self) -> tuple[Int[np.ndarray, "outcomes"], Float[np.ndarray, "outcomes+1"]]:
        """An order that keeps the outcomes of every node together, and the levels that part them."""
        order = np.lexsort(self.nodes[::-1])
        cumulative = np.append(0, np.cumsum(self.probabilities[order]))
        return order, cumulative / cumulative[-1]


@dataclass(frozen=True)
class Continuous:
    """One continuous variable. It has two targets when it fixes a column, and otherwise one."""

    targets: Int[np.ndarray, "width"]
    modifier: str
    family: str
    parameters: tuple[float, float]
    stage: int

    def reveals(self, stage: int) -> bool:
        return stage == self.stage

    def quantile(self, level: Levels) -> Float[np.ndarray, "nodes 1"]:
        return FAMILIES[self.family].quantile(level, *self.parameters)[:, None]

    def band(self, level: Levels, stage: int) -> tuple[Levels, Levels]:
        return (level, level) if stage >= self.stage else (np.zeros_like(level), np.ones_like(level))


@dataclass(frozen=True)
class Distribution:
    """The core file's values of the random numbers, and the factors that modify them in turn."""

    base: Float[np.ndarray, "random"]
    factors: tuple[Discrete | Continuous, ...] = ()
    stages: int = 1

    @cached_property
    def counts(self) -> list[int | float]:
        """The nodes in each stage. There are infinitely many once a continuous variable is seen."""
        sizes = [factor.counts for factor in self.factors if isinstance(factor, Discrete)]
        finite = min((factor.stage for factor in self.factors if isinstance(factor, Continuous)), default=self.stages)
        return [math.prod(size[t] for size in sizes) if t < finite else math.inf for t in range(self.stages)]

    @cached_property
    def branching(self) -> list[int]:
        """The stages in which something is revealed."""
        return [stage for stage in range(1, self.stages) if any(factor.reveals(stage) for factor in self.factors)]

    def enumerate(self) -> Scenarios:
        """Every scenario. The factors that are seen last change fastest, and of those the last in the file."""
        factors = [factor for factor in self.factors if isinstance(factor, Discrete)]
        count = stride = int(self.counts[-1])
        probabilities, weights = np.ones(count), np.ones(self.stages)
        nodes, choices = np.zeros((self.stages, count), int), {}
        for index, factor in sorted(enumerate(factors), key=lambda pair: pair[1].stage):
            stride //= len(factor.outcomes)
            choices[index] = choice = np.arange(count) // stride % len(factor.outcomes)
            probabilities *= factor.probabilities[choice]
            weights[1 : factor.stage] /= math.fsum(factor.probabilities)
            for stage in range(factor.stage, self.stages):
                nodes[stage] = nodes[stage] * factor.counts[stage] + factor.nodes[stage, choice]
        parents = [np.empty(int(count), int) for count in self.counts[1:]]
        for parent, above, below in zip(parents, nodes, nodes[1:], strict=False):
            parent[below] = above
        values = self._apply(count, (factor.outcomes[choices[index]] for index, factor in enumerate(factors)))
        return Scenarios(values, probabilities, parents, weights)

    def sample(self, generator: np.random.Generator, parents: Parents, stratified: bool) -> Scenarios:
        """A tree of this shape. A node's children are equally likely, and are drawn given what it has seen."""

        def levels(factor: Discrete | Continuous) -> Levels:
            level = np.zeros(1)
            for stage, parent in enumerate(parents, start=1):
                if stage == 1 or factor.reveals(stage):
                    low, high = (end[parent] for end in factor.band(level, stage - 1))
                    level = low + (high - low) * _uniform(generator, parent, stratified)
                    level = level.clip(_LEAST_LEVEL, np.nextafter(high, low))
                else:
                    level = level[parent]
            return level

        probabilities = np.ones(1)
        for parent in parents:
            probabilities = (probabilities / np.bincount(parent))[parent]
        values = self._apply(len(probabilities), (factor.quantile(levels(factor)) for factor in self.factors))
        return Scenarios(values, probabilities, parents, np.ones(self.stages))

    def _apply(self, count: int, draws: Iterable[np.ndarray]) -> Float[np.ndarray, "K random"]:
        values = np.tile(self.base, (count, 1))
        for factor, draw in zip(self.factors, draws, strict=True):
            values[:, factor.targets] = MODIFIERS[factor.modifier](values[:, factor.targets], draw)
        return values


def _uniform(generator: np.random.Generator, parent: Int[np.ndarray, "nodes"], stratified: bool) -> Levels:
    """If `stratified`, the c children of a node have one level in each of c equal bands. `parent` must be sorted."""
    level = generator.random(len(parent))
    if not stratified:
        return level
    rank = np.empty_like(parent)
    rank[np.lexsort((generator.permutation(len(parent)), parent))] = np.arange(len(parent))
    return (rank - np.searchsorted(parent, parent) + level) / np.bincount(parent)[parent]
