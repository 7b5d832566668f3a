"""The order of a block's nodes, in which its entrywise steps run together in few passes.

A step is *open* once a pass could compute it: all that it reads is in memory, or comes from open steps of its own
length. Passes are put off until nothing else can run, and the shortest goes first, so that the long ones gather the
most. A pass computes only what something other than a later pass is waiting for.

A result that a later pass needs is stored, unless computing it again there costs less than the traffic would.
"""

import collections
import heapq
from collections.abc import Collection
from typing import Any, NamedTuple

from .nodes import Block, Function, Step

_WITH_PRODUCT = {Function.ADD: Function.ADD_PRODUCT, Function.SUBTRACT: Function.SUBTRACT_PRODUCT}
_CACHED = 4096
"""The length up to which storing a step's result is cheaper than any arithmetic."""
_DEEPEST = 5
"""The layers of steps that may run again, to save storing one result."""
_WRITING = 1.6
"""What an entry costs, beside reading one of its size from memory. Its cache line must be fetched first."""
_ARITHMETIC = dict.fromkeys(Function, 0.15) | {Function.DIVIDE: 0.5, Function.SQRT: 1}
_ARITHMETIC |= dict.fromkeys(
    [Function[name] for name in ["REMAINDER", "POWER", "EXP", "LOG", "LOG1P", "SIN", "COS"]], 20
)


class Pass(NamedTuple):
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    """The results that it stores. The others stay in registers."""
    steps: list[Step]


def schedule(block: Block) -> list[Any]:
    graph = _Dependencies(block)
    order = graph.order()
    passes = _Passes(graph, [item for item in order if isinstance(item, list)])
    passes.store_less()
    numbers = iter(range(len(order)))
    return [passes.made(next(numbers)) if isinstance(item, list) else block.nodes[item] for item in order]


class _Dependencies:
    """Nodes go by their index in the block."""

    def __init__(self, block: Block) -> None:
        self.nodes = nodes = block.nodes
        self.writer = {slot: index for index, node in enumerate(nodes) for slot in node.writes}
        self.feeds: list[list[int]] = [[] for _ in nodes]
        """The steps that can hand their results to this one within a pass."""
        self._fed: list[list[int]] = [[] for _ in nodes]
        self._blocked: list[list[int]] = [[] for _ in nodes]
        """The nodes that must wait until this one's results are in memory."""
        self._waits = [0] * len(nodes)
        for index, node in enumerate(nodes):
            for source, fuses in self._sources(node):
                self._waits[index] += 1
                (self._fed if fuses else self._blocked)[source].append(index)
                if fuses:
                    self.feeds[index].append(source)
        self._results = {self.writer.get(view.slot) for view in block.results}

    def _sources(self, node: Any) -> list[tuple[int, bool]]:
        if not isinstance(node, Step):
            return [(self.writer[slot], False) for slot in node.reads if slot in self.writer]
        sources = []
        for slot, offset, size, repeats in node.operands:
            if slot in self.writer:
                step = self.nodes[self.writer[slot]]
                aligned = isinstance(step, Step) and (step.length, step.entry_size) == (node.length, size)
                sources.append((self.writer[slot], aligned and not (step.total_width or offset or repeats)))
        return sources

    def order(self) -> list[int | list[int]]:
        """Each item is a node that is no step, or the steps for whose sake a pass runs."""
        order: list[int | list[int]] = []
        ready: list[int] = []
        awaited: dict[Any, list[Any]] = collections.defaultdict(list)
        opened = [index for index, count in enumerate(self._waits) if not count]
        while opened or ready or awaited:
            if opened:
                node = self.nodes[index := opened.pop()]
                if not isinstance(node, Step):
                    heapq.heappush(ready, index)
                elif self._blocked[index] or index in self._results:
                    awaited[node.length].append(index)
                opened += self._freed(self._fed[index])
            elif ready:
                order.append(index := heapq.heappop(ready))
                opened += self._freed(self._blocked[index])
            else:
                order.append(steps := awaited.pop(min(awaited)))
                opened += self._freed([waiting for index in steps for waiting in self._blocked[index]])
        return order

    def _freed(self, waiting: list[int]) -> list[int]:
        freed = []
        for index in waiting:
            self._waits[index] -= 1
            if not self._waits[index]:
                freed.append(index)
        return freed


class _Passes:
    """At first each step runs once, in the first pass that needs it."""

    def __init__(self, graph: _Dependencies, awaited: list[list[int]]) -> None:
        self._nodes, self._feeds, self._writer, self._awaited = graph.nodes, graph.feeds, graph.writer, awaited
        self._first: dict[int, int] = {}
        """The pass in which a step first runs."""
        self._repeated: set[int] = set()
        """The steps that run again wherever they are needed."""
        self._steps: list[set[int]] = []
        for number in range(len(awaited)):
            self._steps.append(self._needed_by(number))
            self._first.update(dict.fromkeys(self._steps[-1], number))

    def _needed_by(self, number: int) -> set[int]:
        steps, stack = set(self._awaited[number]), list(self._awaited[number])
        while stack:
            for source in self._feeds[stack.pop()]:
                if source not in steps and (self._first.get(source, number) == number or source in self._repeated):
                    steps.add(source)
                    stack.append(source)
        return steps

    def _handed_on(self, numbers: list[int]) -> set[int]:
        """The steps that these passes take from earlier ones."""
        return {
            source
            for steps in (self._steps[number] for number in numbers)
            for index in steps
            for source in self._feeds[index]
            if source not in steps
        }

    def store_less(self) -> None:
        by_length = collections.defaultdict(list)
        for number, (step, *_) in enumerate(self._awaited):
            by_length[self._nodes[step].length].append(number)
        for length, numbers in by_length.items():
            if length > _CACHED:
                self._repeat_what_pays(numbers)
        self._stored = self._handed_on(list(range(len(self._steps)))).union(*self._awaited)

    def _repeat_what_pays(self, numbers: list[int]) -> None:
        """Tries each stored result in turn: alone, and then with the steps before it that would be stored instead."""
        awaited = {step for number in numbers for step in self._awaited[number]}
        least, stored = self._cost(numbers), self._handed_on(numbers)
        for candidate in sorted(stored - awaited):
            steps, repeated, new = list(self._steps), self._repeated, {candidate}
            best = steps, repeated
            for _ in range(_DEEPEST):
                self._repeated = self._repeated | new
                self._steps = list(self._steps)
                for number in numbers:
                    if not self._handed_on([number]).isdisjoint(new):
                        self._steps[number] = self._needed_by(number)
                if (cost := self._cost(numbers)) < least:
                    least, best = cost, (self._steps, self._repeated)
                if not (new := self._handed_on(numbers) - stored - awaited):
                    break
            self._steps, self._repeated = best
            stored = self._handed_on(numbers)

    def _cost(self, numbers: list[int]) -> float:
        """For each entry, in bytes read."""
        stored = self._handed_on(numbers).union(*(self._awaited[number] for number in numbers))
        cost = _WRITING * sum(self._nodes[index].entry_size for index in stored if not self._nodes[index].total_width)
        for number in numbers:
            steps = [self._nodes[index] for index in self._steps[number]]
            operands = {operand for step in steps for operand in step.operands if not operand.repeats}
            cost += sum(each.entry_size for each in operands if self._writer.get(each.slot) not in self._steps[number])
            cost += sum(_ARITHMETIC[step.function] * step.dtype.itemsize for step in steps)
        return cost

    def made(self, number: int) -> Pass:
        indices = sorted(self._steps[number])
        steps = [self._nodes[index] for index in indices]
        reads = {slot for step in steps for slot in step.reads} - {step.writes[0] for step in steps}
        stored = [index for index in indices if index in self._stored and self._first[index] == number]
        writes = tuple(self._nodes[index].writes[0] for index in stored)
        return Pass(tuple(reads), writes, _with_products_fused(steps, writes))


def _with_products_fused(steps: list[Step], stored: Collection[int]) -> list[Step]:
    """A product that is only added or subtracted once joins that step."""
    uses = collections.Counter([*stored, *(slot for step in steps for slot in step.reads)])
    fused: dict[int, Step] = {}
    for step in steps:
        if step.function in _WITH_PRODUCT and step.dtype.kind == "f":
            for base, term in (step.operands, step.operands[::-1])[: 1 + (step.function == Function.ADD)]:
                product = fused.get(term.slot)
                if product is not None and product.function == Function.MULTIPLY and uses[term.slot] == 1:
                    del fused[term.slot]
                    operands, reads = (base, *product.operands), (base.slot, *product.reads)
                    step = step._replace(function=_WITH_PRODUCT[step.function], operands=operands, reads=reads)
                    break
        fused[step.writes[0]] = step
    return list(fused.values())
