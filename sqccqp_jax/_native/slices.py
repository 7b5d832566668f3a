"""The operands of a routine, and which of their entries it has yet to write."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool


@dataclasses.dataclass(frozen=True)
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
        self._marks: dict[int, Bool[np.ndarray, "entries"]] = {}

    def extend(self, window: int, entries: int) -> None:
        self._marks[window] = np.append(self._marks.get(window, np.zeros(0, bool)), np.ones(entries, bool))

    def holds(self, part: Slice) -> bool:
        """Whether the part is one run of such entries."""
        return part.stride == 1 and np.count_nonzero(self._around(part)) == len(part)

    def take(self, part: Slice) -> list[Slice]:
        """Strikes out those from the part's first entry to its last, and returns their runs."""
        marks = self._around(part)
        if not marks.any():
            return []
        edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist()
        marks[:] = False
        return [Slice(part.window, part.start + start, end - start) for start, end in edges]

    def windows(self) -> list[Slice]:
        return [Slice(window, 0, len(marks)) for window, marks in self._marks.items()]

    def _around(self, part: Slice) -> Bool[np.ndarray, "_"]:
        length = (len(part) - 1) * part.stride + 1 if len(part) else 0
        return self._marks.get(part.window, np.zeros(0, bool))[part.start : part.start + length]
