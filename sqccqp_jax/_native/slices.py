"""The operands of a routine, and which of their entries it has yet to write."""

import collections
import dataclasses
import itertools


@dataclasses.dataclass(slots=True, unsafe_hash=True)  # Freezing it would triple the time to make one.
class Slice:
    """Entries of one scenario. It is cut like a NumPy vector, and one of length 1 broadcasts."""

    window: int
    start: int
    size: int
    stride: int = 1
    advance: int = 0
    """How far it moves in each turn of a `repeat`."""

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, cut: slice) -> "Slice":
        kept = range(self.size)[cut]
        return Slice(
            self.window, self.start + kept.start * self.stride, len(kept), kept.step * self.stride, self.advance
        )

    def split(self, *sizes: int) -> list["Slice"]:
        """Parts of these sizes, and the rest."""
        ends = [0, *itertools.accumulate(sizes), self.size]
        return [self[start:end] for start, end in itertools.pairwise(ends)]

    def rows(self, count: int) -> list["Slice"]:
        return self.split(*[self.size // count] * (count - 1)) if count else []


NOTHING = Slice(0, 0, 0)


class Unwritten:
    """Entries that stand for zeros, but hold anything. Each is overwritten or cleared when it is first used.

    Clearing them all beforehand would be a pass over memory that no arithmetic overlaps.
    """

    def __init__(self) -> None:
        self._marks: dict[int, bytearray] = collections.defaultdict(bytearray)
        """For each window, 1 at such an entry and 0 at any other."""

    def extend(self, window: int, entries: int) -> None:
        self._marks[window] += b"\1" * entries

    def holds(self, part: Slice) -> bool:
        """Whether the part is one run of such entries."""
        return part.stride == 1 and self._marks[part.window].count(1, part.start, _end(part)) == part.size

    def take(self, part: Slice) -> list[Slice]:
        """Strikes out those from the part's first entry to its last, and returns their runs."""
        marks, runs, end, last = self._marks[part.window], [], part.start, _end(part)
        while (start := marks.find(1, end, last)) >= 0:
            end = last if (written := marks.find(0, start, last)) < 0 else written
            marks[start:end] = bytes(end - start)
            runs.append(Slice(part.window, start, end - start))
        return runs

    def windows(self) -> list[Slice]:
        return [Slice(window, 0, len(marks)) for window, marks in self._marks.items()]


def _end(part: Slice) -> int:
    return part.start + ((part.size - 1) * part.stride + 1 if part.size else 0)
