"""Recording a routine's operands and operations in the tables of `cpp/routine.h`, and making the call."""

import contextlib
import dataclasses
import enum
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from . import library
from .routine_call import Recording, call
from .slices import NOTHING, Slice, Unwritten
from .windows import Grouping, Window

# Both follow `cpp/routine.h`.
_Role = enum.IntEnum("_Role", "READ COEFFICIENTS WRITE SUM SCRATCH", start=0)
Code = enum.IntEnum(
    "Code",
    "REPEAT CLEAR FILL ADD ADD_MAGNITUDE MULTIPLY KEEP PICK INVERT INVERT_ROOT ADD_DIAGONAL SYMMETRISE MATVEC RMATVEC "
    "SYMMETRIC_MATVEC PRODUCT GRAM CHOLESKY SOLVE_LOWER SOLVE_UPPER SCATTER SPARSE_MATVEC ELIMINATE SWEEP_DOWN "
    "SWEEP_UP FACTOR_PANELS PANELS_DOWN PANELS_UP",
    start=0,
)
_NO_SCALARS = (Code.PICK, Code.PRODUCT, Code.GRAM)
"""These need their `a` in the lanes, as all operations do their `b`."""
_MAY_OVERWRITE = (Code.FILL, Code.ADD, Code.ADD_MAGNITUDE, Code.MULTIPLY, Code.INVERT, Code.INVERT_ROOT)


class Recorder:
    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self._windows: list[tuple[_Role, Window]] = [(_Role.SCRATCH, Window(self._blank(0), 0, 1))]
        self._opened: dict[Hashable, int] = {}
        self._scratch = self._work = 0
        self._operations: list[tuple[int, ...]] = []
        self._tables: dict[bytes, int] = {}
        self._in_lanes: set[int] = set()
        self._unwritten = Unwritten()

    def scratch(self, size: int) -> Slice:
        self._scratch += size
        self._unwritten.extend(0, size)
        return Slice(0, self._scratch - size, size)

    def read(self, window: Window | Slice) -> Slice:
        if isinstance(window, Slice):
            return window
        entries = self._open(_Role.READ, window)
        if not window.magnitudes:
            return entries
        self._entrywise(Code.ADD_MAGNITUDE, magnitudes := self.scratch(len(entries)), entries)
        return magnitudes

    def write(self, window: Window) -> Slice:
        """Entries of a result. Its vector is an array, whose other entries are kept, or only a shape."""
        return self._open(_Role.WRITE, window)

    def result(self, size: int, block: int | None = None) -> Slice:
        """A new result. By default it is laid out so that the lanes read it in place."""
        count, block = self.grouping.scenarios, block or self.grouping.block
        count += -count % block
        return self.write(Window(self._blank(count * size), size, count, block))

    def sum(self, size: int) -> Slice:
        """A new result that is summed over the scenarios. A routine has at most one."""
        return self._open(_Role.SUM, Window(self._blank(size), size, 1))

    @contextlib.contextmanager
    def repeat(self, turns: int, backwards: bool = False) -> Iterator[Callable[[Slice, int], Slice]]:
        """Repeats the operations of a `with` block. Scratch that is made in it starts each turn as zeros.

        It gives a function `part(whole, size)`, for this turn's run of so many entries. A whole that holds only one
        run gives it in every turn.
        """

        def part(whole: Slice, size: int) -> Slice:
            advance = size if len(whole) > size else 0
            start = whole.start + backwards * (turns - 1) * advance
            return Slice(whole.window, start, size, advance=-advance if backwards else advance)

        self._clear(*self._unwritten.windows())
        first, work = len(self._operations), self._work
        yield part
        self._add(Code.REPEAT, 1, NOTHING, m=len(self._operations) - first, n=turns)
        self._operations.insert(first, self._operations.pop())
        self._work += (turns - 1) * (self._work - work)

    def run(self, *wanted: Slice | None) -> list[Any]:
        """Makes the call, and returns a `Window` for each of these results, or by default for all in their order.

        It is the whole of the result that a slice is in, but of a sum only that slice.
        """
        written = {i: window for i, (role, window) in enumerate(self._windows) if role in (_Role.WRITE, _Role.SUM)}
        if not written:
            return [None] * len(wanted)
        self._clear(*(window for window in self._unwritten.windows() if window.window in written))
        results = _distinct([window.vector for window in written.values()])
        kept = [vector for vector in results if not isinstance(vector, jax.ShapeDtypeStruct)]
        read = _distinct([window.vector for role, window in self._windows if role == _Role.READ])
        overwritten = {len(read) + i: _place(vector, results) for i, vector in enumerate(kept)}
        done = call(self._recording(read, results, overwritten), read + kept)
        found = {i: w.on(done[_place(w.vector, results)]) for i, w in written.items()}

        def of(part: Slice) -> Window:
            whole, is_sum = found[part.window], self._windows[part.window][0] == _Role.SUM
            return dataclasses.replace(whole, start=part.start, entries=part.size) if is_sum else whole

        return [None if part is None else of(part) for part in wanted] or list(found.values())

    def _recording(self, read: list[Any], results: list[Any], overwritten: dict[int, int]) -> Recording:
        windows: list[tuple[int, ...]] = [(_Role.SCRATCH, 0, 0, self._scratch, 1, 1, 1, 1)]
        for index, (role, window) in enumerate(self._windows[1:], start=1):
            is_read = role == _Role.READ
            buffer = _place(window.vector, read) if is_read else len(read) + _place(window.vector, results)
            role = _Role.COEFFICIENTS if is_read and index not in self._in_lanes else role
            placement = window.start, window.entries, window.block, window.count, window.repeats, window.summed
            windows.append((role, buffer, *placement))
        work, sizes = self._work + sum(w.entries for _, w in self._windows), tuple(vector.size for vector in results)
        tables = windows, self._operations, list(self._tables)
        return Recording(self.grouping, library.vector_bytes(), work, *tables, sizes, overwritten)

    def _blank(self, size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), self.grouping.dtype)

    def _open(self, role: _Role, window: Window) -> Slice:
        index = self._opened.setdefault((role, id(window.vector), window.placement), len(self._windows))
        if index == len(self._windows):
            self._windows.append((role, window))
            if role == _Role.WRITE:
                self._unwritten.extend(index, window.entries)
        return Slice(index, 0, window.entries)

    def _entrywise(self, code: Code, to: Slice, a: Slice = NOTHING, b: Slice = NOTHING, times: float = 1) -> None:
        a, b = (Slice(part.window, part.start, 1, 0, part.advance) if part.size == 1 else part for part in (a, b))
        self._add(code, len(to), to, a, b, times, n=len(to), covers=code in _MAY_OVERWRITE)

    def _clear(self, *parts: Slice) -> None:
        """Gives their unwritten entries the zeros that they stand for."""
        for part in parts:
            for run in self._unwritten.take(part):
                self._add(Code.CLEAR, len(run), run, n=len(run))

    def _add(
        self,
        code: Code,
        work: int,
        to: Slice,
        a: Slice = NOTHING,
        b: Slice = NOTHING,
        times: float = 1,
        m: int = 0,
        n: int = 0,
        p: int = 0,
        table: np.ndarray | None = None,
        covers: bool = False,
    ) -> None:
        """`work` is roughly the multiplications, which decide how many threads are worth waking.

        An operation `covers` if it adds once to every entry of `to`, and could as well overwrite them.
        """
        if not work:
            return
        self._clear(a, b)
        if overwrites := covers and self._unwritten.holds(to):
            self._unwritten.take(to)
        self._clear(to)
        slices = [field for part in (to, a, b) for field in (part.window, part.start, part.stride, part.advance)]
        indices = b"" if table is None else table.astype(np.int32).tobytes()
        (bits,) = struct.unpack("q", struct.pack("d", times))
        number = self._tables.setdefault(indices, len(self._tables))
        self._operations.append((code, m, n, p, *slices, bool(overwrites), bits, number))
        self._in_lanes |= {a.window, b.window} if code in _NO_SCALARS else {b.window}
        self._work += work


def _distinct(vectors: Sequence[Any]) -> list[Any]:
    return list({id(vector): vector for vector in vectors}.values())


def _place(vector: Any, among: Sequence[Any]) -> int:
    return next(index for index, other in enumerate(among) if other is vector)
