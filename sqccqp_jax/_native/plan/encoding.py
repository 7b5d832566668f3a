"""Writing a graph as the bytes of `cpp/plan.h`. This is also where each slot gets its buffer and gives it back."""

import array
import enum
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .. import library
from . import host
from .graph import Graph
from .nodes import TYPES, Batched, Block, Branch, Call, Function, Loop, Map, Operand, Report, Write
from .schedule import Pass, schedule
from .views import View, row_major

_Opcode = enum.IntEnum("_Opcode", "ALLOCATE REUSE SHARE UNSHARE RELEASE PASS NEST CALL LOOP BRANCH MAP REPORT", start=0)
_READ, _WRITE, _REGISTER, _REPEAT = range(4)
_LINE = 64
"""Buffers are whole cache lines."""

List = tuple[int, int]
"""Where some records start, and their number."""


def encode(graph: Graph, block: Block, arguments: int) -> bytes:
    """The arguments are the graph's first slots after that of the constants."""
    return _Encoder(graph).plan(block, arguments)


class _Encoder:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.code: list[tuple[int, int, int, int]] = []
        """The instructions of the block that is being written."""
        self.words = array.array("q")
        self._store_tables(graph.scopes[0].nodes)
        self.start = graph.sizes[0] = len(graph.constants)

    def _store_tables(self, nodes: Iterable[Any]) -> None:
        """Those of the routines, which join the constants."""
        for node in nodes:
            if isinstance(node, Call):
                for table in node.recording.tables:
                    self.graph.stored(table)
            elif isinstance(node, Loop | Branch | Map):
                self._store_tables(inner for field in node if isinstance(field, Block) for inner in field.nodes)

    def plan(self, block: Block, arguments: int) -> bytes:
        main = self.block(block)
        results = self.list([(*view[:2], _bytes(view)) for view in block.results])
        pools: dict[int, int] = {}
        slots = self.list([(size, pools.setdefault(size + -size % _LINE, len(pools))) for size in self.graph.sizes])
        self.record(library.vector_bytes(), arguments, *slots, *self.list([(size,) for size in pools]), *results, *main)
        return bytes(self.graph.constants) + self.words.tobytes()

    def record(self, *fields: int) -> int:
        return self.list([fields])[0]

    def list(self, records: Sequence[Sequence[int]]) -> List:
        start = self.start + self.words.itemsize * len(self.words)
        self.words.extend([field for record in records for field in record])
        return start, len(records)

    def emit(self, opcode: _Opcode, subject: int, slot: int = 0, offset: int = 0) -> None:
        self.code.append((opcode, subject, slot, offset))

    def release(self, slots: Iterable[int]) -> None:
        self.code += [(_Opcode.RELEASE, slot, 0, 0) for slot in slots]

    def spare(self, like: View) -> int:
        return self.graph.new(like.dtype, like.shape).slot

    def block(self, block: Block, targets: Sequence[int] | None = None, owned: Collection[int] = ()) -> List:
        """It leaves its results in the targets, if it has any. It may release the slots that it writes or owns."""
        outer, self.code = self.code, []
        order, results = schedule(block), {view.slot for view in block.results}
        local = {*owned, *(slot for node in order for slot in node.writes)}
        last_use = {slot: index for index, node in enumerate(order) for slot in (*node.reads, *node.writes)}
        ending: list[set[int]] = [set() for _ in order]
        for slot in local.intersection(last_use) - results:
            ending[last_use[slot]].add(slot)
        self.release(sorted(set(owned) - results - set(last_use)))

        for node, ends in zip(order, ending, strict=True):
            _WRITERS[type(node)](self, node, ends)
            self.release(sorted(ends))
        if targets is not None:
            self.move(block.results, targets)
            self.release(sorted(results & local - set(targets)))
        code, self.code = self.code, outer
        return self.list(code)

    def move(self, sources: Sequence[View], targets: Sequence[int]) -> None:
        """All at once, since a loop's results may be the slots that it carries, in another order."""
        moves = [(to, view) for to, view in zip(targets, sources, strict=True) if view[:2] != (to, 0)]
        spares = {view: self.spare(view) for _, view in moves if view.slot in targets}
        for view, spare in spares.items():
            self.emit(_Opcode.SHARE, spare, *view[:2])
        for to, view in moves:
            self.emit(_Opcode.SHARE, to, *((spares[view], 0) if view in spares else view[:2]))
        self.release(spares.values())

    def take_over(self, slot: int, view: View, ends: set[int], reads: Sequence[int]) -> None:
        """Gives the slot these entries to change, in place if nothing else wants them."""
        self.emit(_Opcode.SHARE, slot, *view[:2])
        if view.slot in ends and reads.count(view.slot) == 1:
            ends.remove(view.slot)
            self.release([view.slot])
        self.emit(_Opcode.UNSHARE, slot)

    def write_pass(self, node: Pass, ends: set[int]) -> None:
        length, stored = node.steps[0].length, set(node.writes)
        last_read = {slot: index for index, step in enumerate(node.steps) for slot in step.reads}
        operands: dict[tuple[int, ...], int] = {}
        computed: dict[int, tuple[int, ...]] = {}
        free: list[int] = []
        steps, totals, registers = [], [], 0

        # A result may overwrite an array that ends here, if each of its entries is read only in its own turn.
        uses: dict[int, set[Operand]] = {slot: set() for slot in ends.intersection(node.reads)}
        for operand in (operand for step in node.steps for operand in step.operands if operand.slot in uses):
            uses[operand.slot].add(operand)
        spent = [use for use, *others in uses.values() if not others and not use.repeats]

        def of(operand: Operand) -> tuple[int, ...]:
            slot, offset, size, repeats = operand
            return computed.get(slot) or (_REPEAT if repeats else _READ, size, repeats or 1, slot, offset)

        for index, step in enumerate(node.steps):
            (slot,), size, given = step.writes, step.entry_size, list(map(of, step.operands))
            if step.total_width:
                self.emit(_Opcode.ALLOCATE, slot)
                fold = Function.ADD if step.function == Function.ADD_PRODUCT else step.function
                totals.append((index, fold, step.total_width, slot, 0))
                result = given[0] = (*given[0], index)  # Each has an accumulator of its own.
            elif slot in stored:
                old = next((each for each in spent if each.entry_size == size and last_read[each.slot] <= index), None)
                if old is None or self.graph.sizes[old.slot] != length * size:
                    self.emit(_Opcode.ALLOCATE, slot)
                else:
                    spent.remove(old)
                    self.emit(_Opcode.REUSE, slot, *old[:2])
                result = computed[slot] = (_WRITE, size, 1, slot, 0)
            else:
                register, registers = (free.pop(), registers) if free else (registers, registers + 1)
                result = computed[slot] = (_REGISTER, size, 1, 0, register)
            for read in dict.fromkeys(step.reads):
                if last_read[read] == index and read in computed and read not in stored:
                    free.append(computed[read][-1])
            places = [operands.setdefault(each, len(operands)) for each in (result, *given, result, result)[:4]]
            steps.append((step.function, TYPES[step.dtype], *places))

        tables = self.list([operand[:5] for operand in operands]), self.list(steps), self.list(totals)
        self.emit(_Opcode.PASS, self.record(length, registers, *tables[0], *tables[1], *tables[2]))

    def write_nests(self, node: Write, ends: set[int]) -> None:
        (slot,) = node.writes
        if node.base is None:
            self.emit(_Opcode.ALLOCATE, slot)
        else:
            self.take_over(slot, node.base, ends, node.reads)
        for term, combine, offset, a, b, axes, limit in node.nests:
            fields = term, combine, TYPES[node.dtype], limit, slot, offset, *a, *b, *self.list(axes)
            self.emit(_Opcode.NEST, self.record(*fields))

    def write_call(self, node: Call, ends: set[int]) -> None:
        recording, grouping = node.recording, node.recording.grouping
        kept = {result: node.arguments[argument] for argument, result in recording.overwritten.items()}
        for index, slot in enumerate(node.writes):
            if index in kept:
                self.take_over(slot, kept[index], ends, node.reads)
            else:
                self.emit(_Opcode.ALLOCATE, slot)
        read = node.arguments[: len(node.arguments) - len(kept)]
        arguments = [(*view[:2], view.shape[0], view.width) for view in read]
        arguments += [(slot, 0, size, node.width) for slot, size in zip(node.writes, recording.sizes, strict=True)]
        starts = [self.graph.stored(table) // np.int32().itemsize for table in recording.tables]
        operations = [(*fields, starts[table]) for *fields, table in recording.operations]
        sizes = grouping.scenarios, recording.work, recording.vector_bytes, grouping.block, node.width, len(read)
        tables = *self.list(arguments), *self.list(recording.windows), *self.list(operations)
        self.emit(_Opcode.CALL, self.record(TYPES[np.dtype(grouping.dtype)], *sizes, *tables))

    def write_loop(self, node: Loop, ends: set[int]) -> None:
        carried, (flag,) = [view.slot for view in node.carried], node.test.results
        self.move(node.start, carried)
        early = ends.intersection(node.reads) - node.test.reads - node.body.reads
        self.release(sorted(early))
        ends -= early
        going = self.spare(flag)
        test, body = self.block(node.test, [going]), self.block(node.body, carried, owned=carried)
        moves = self.moves(node.writes, carried, node.carried)
        self.emit(_Opcode.LOOP, self.record(*test, going, 0, flag.width, *body, *moves))
        self.release([going, *carried])

    def write_branch(self, node: Branch, ends: set[int]) -> None:
        spares = list(map(self.spare, node.if_true.results))
        moves = self.moves(node.writes, spares, node.if_true.results)
        sides = *self.block(node.if_false, spares), *moves, *self.block(node.if_true, spares), *moves
        self.emit(_Opcode.BRANCH, self.record(*node.flag[:2], node.flag.width, *sides))

    def moves(self, targets: Sequence[int], sources: Sequence[int], like: Sequence[View]) -> List:
        return self.list(list(zip(targets, sources, [view.dtype.itemsize for view in like], strict=True)))

    def write_map(self, node: Map, ends: set[int]) -> None:
        def batched(arrays: Sequence[Batched]) -> List:
            return self.list([(view.slot, view.dtype.itemsize, *at, *self.list(axes)) for view, at, axes in arrays])

        results = []
        for slot, view in zip(node.writes, node.body.results, strict=True):
            self.emit(_Opcode.ALLOCATE, slot)
            strides = [stride * _bytes(view) // node.width for stride in row_major(node.batch)]
            axes = list(zip(node.batch, strides, strict=True))
            results.append(Batched(view._replace(slot=self.spare(view)), (slot, 0), axes))
        own = [argument.inner.slot for argument in node.arguments]
        body = self.block(node.body, [result.inner.slot for result in results], owned=own)
        shared = self.list([(slot,) for slot in sorted(node.body.reads.difference(own))])
        sizes = math.prod(node.batch), node.width, node.in_order or node.body.has_reports
        self.emit(_Opcode.MAP, self.record(*sizes, *shared, *batched(node.arguments), *batched(results), *body))

    def write_report(self, node: Report, ends: set[int]) -> None:
        message = node.message
        listener = host.register(node.listen, message.dtype, node.batch, message.shape)
        self.emit(_Opcode.REPORT, self.record(listener, *message[:2], _bytes(message)))


_WRITERS: dict[type, Any] = {
    Pass: _Encoder.write_pass,
    Write: _Encoder.write_nests,
    Call: _Encoder.write_call,
    Loop: _Encoder.write_loop,
    Branch: _Encoder.write_branch,
    Map: _Encoder.write_map,
    Report: _Encoder.write_report,
}


def _bytes(view: View) -> int:
    return view.size * view.dtype.itemsize
