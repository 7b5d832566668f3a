"""The order of a block's nodes, in which its entrywise steps run together in few passes.

A step is *open* once a pass could compute it: all that it reads is in memory, or comes from open steps of its own
length. Passes are put off until nothing else can run, and the shortest goes first, so that the long ones gather the
most. A pass computes only what something other than a later pass is waiting for.
"""

import collections
import heapq
from typing import Any, NamedTuple

from .nodes import Block, Function, Step

_CHEAP = {Function.ADD, Function.SUBTRACT, Function.MULTIPLY, Function.MAXIMUM, Function.MINIMUM, Function.SELECT}
_CHEAP |= {Function.NEGATE, Function.ABS, Function.EQUAL, Function.NOT_EQUAL}
_CACHED = 4096
"""The length up to which storing a step's result is cheaper than any arithmetic."""
_MOST_REPEATED = 3
"""The steps that may run again in a later pass, to save storing one result."""


class Pass(NamedTuple):
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    """The results that it stores. The others stay in registers."""
    steps: list[Step]


def schedule(block: Block) -> list[Any]:
    return _Scheduler(block).order


class _Scheduler:
    """Nodes go by their index in the block."""

    def __init__(self, block: Block) -> None:
        self.nodes = nodes = block.nodes
        writer = {slot: index for index, node in enumerate(nodes) for slot in node.writes}
        self.feeds: list[list[int]] = [[] for _ in nodes]
        """The steps that can hand their results to this one within a pass."""
        self.fed: list[list[int]] = [[] for _ in nodes]
        self.blocked: list[list[int]] = [[] for _ in nodes]
        """The nodes that must wait until this one's results are in memory."""
        self.waits = [0] * len(nodes)
        for index, node in enumerate(nodes):
            for source, fuses in self._sources(node, writer):
                self.waits[index] += 1
                (self.fed if fuses else self.blocked)[source].append(index)
                if fuses:
                    self.feeds[index].append(source)
        self.results = {writer.get(view.slot) for view in block.results}

        self.order: list[Any] = []
        self.stored: set[int] = set()
        self.ready: list[int] = []
        self.awaited: dict[int, list[int]] = collections.defaultdict(list)
        """The open steps that must be stored, by their length."""
        self._open([index for index, count in enumerate(self.waits) if not count])
        while self.ready or self.awaited:
            if self.ready:
                self.order.append(nodes[index := heapq.heappop(self.ready)])
                self._open(self._freed(self.blocked[index]))
            else:
                self._add_pass(self.awaited.pop(min(self.awaited)))

    def _sources(self, node: Any, writer: dict[int, int]) -> list[tuple[int, bool]]:
        if not isinstance(node, Step):
            return [(writer[slot], False) for slot in node.reads if slot in writer]
        sources = []
        for slot, offset, size, repeats in node.operands:
            if slot in writer:
                step = self.nodes[writer[slot]]
                aligned = isinstance(step, Step) and (step.length, step.entry_size) == (node.length, size)
                sources.append((writer[slot], aligned and not (step.total_width or offset or repeats)))
        return sources

    def _freed(self, waiting: list[int]) -> list[int]:
        freed = []
        for index in waiting:
            self.waits[index] -= 1
            if not self.waits[index]:
                freed.append(index)
        return freed

    def _open(self, indices: list[int]) -> None:
        while indices:
            node = self.nodes[index := indices.pop()]
            if not isinstance(node, Step):
                heapq.heappush(self.ready, index)
                continue
            if self.blocked[index] or index in self.results:
                self.awaited[node.length].append(index)
            indices += self._freed(self.fed[index])

    def _add_pass(self, awaited: list[int]) -> None:
        members, stack = set(awaited), list(awaited)
        while stack:
            for source in self.feeds[stack.pop()]:
                if source not in members and source not in self.stored:
                    members.add(source)
                    stack.append(source)
        indices = sorted(members)
        self.stored.update(awaited)

        # From the last step back, decide what becomes of each result that a later pass needs.
        again: set[int] = set()
        for index in reversed(indices):
            later = [user for user in self.fed[index] if user in again or (user not in members and self._is_due(user))]
            if later and index not in self.stored:
                (again if self._is_cheap_to_repeat(index) else self.stored).add(index)
        for index in members - again:
            self.waits[index] = -1

        steps = [self.nodes[index] for index in indices]
        inside = {step.writes[0] for step in steps}
        reads = tuple({slot for step in steps for slot in step.reads} - inside)
        self.order.append(Pass(reads, tuple(self.nodes[i].writes[0] for i in indices if i in self.stored), steps))
        self._open([freed for index in awaited for freed in self._freed(self.blocked[index])])

    def _is_due(self, index: int) -> bool:
        """Whether a step has yet to run, for the first time or again."""
        return self.waits[index] >= 0

    def _is_cheap_to_repeat(self, index: int) -> bool:
        """Whether that takes a few quick steps, on no more than one array like its result and some truth values."""
        if self.nodes[index].length <= _CACHED:
            return False
        steps, stack, read = 0, [index], set()
        while stack:
            step = self.nodes[at := stack.pop()]
            if (steps := steps + 1) > _MOST_REPEATED or step.function not in _CHEAP:
                return False
            unstored = [source for source in self.feeds[at] if source not in self.stored]
            computed = {self.nodes[source].writes[0] for source in unstored}
            read |= {operand for operand in step.operands if not operand.repeats and operand.slot not in computed}
            stack += unstored
        return sum(operand.entry_size for operand in read) <= 1.5 * self.nodes[index].entry_size
