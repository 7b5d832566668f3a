"""Refuses a problem that is too large, from the counts of its nodes and before any is built."""

import contextlib
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from .text import ReadError

MAX_NUMBERS = 50_000_000
"""The most numbers that all scenarios together may take, unless the caller sets a limit."""

_BYTES_PER_NUMBER = 8
_EXACT_BELOW = 10**15
"""Larger counts are shown rounded."""

Counts = Sequence[int | float]
"""The nodes in each stage, from the root."""


class TooManyScenarios(MemoryError):
    """Raised before any is built, since the system may grant memory that it lacks and then end the process."""


@dataclass(frozen=True)
class Limit:
    sizes: Sequence[int]
    """The numbers that a node of each stage takes."""
    path: Path

    def default(self, counts: Counts) -> int:
        """The most scenarios, if each takes its share of the nodes above it, or all of them in an infinite tree."""
        shares = [1] * len(counts) if counts[-1] == math.inf else counts
        return max(1, int(MAX_NUMBERS * shares[-1] // max(self._numbers(shares), 1)))

    def check(self, counts: Counts, most: int, remedy: str) -> None:
        if counts[-1] == math.inf:
            raise ReadError(f"a continuous distribution has no list of scenarios. {remedy}", self.path)
        size = f"{format_count(counts[-1])} scenarios"
        if len(counts) > 2:
            size += f", on a tree of {format_count(sum(counts))} nodes in {len(counts)} stages,"
        if counts[-1] > most:
            limit = f"the limit of {format_count(most)} for a model of this size"
            raise ReadError(f"{size} are more than {limit}. {remedy}, or raise --max-scenarios", self.path)
        if self._numbers(counts) * _BYTES_PER_NUMBER > _memory():
            raise TooManyScenarios(f"{size} cannot fit in this machine's memory. {remedy}")

    def _numbers(self, counts: Counts) -> int | float:
        return sum(size * count for size, count in zip(self.sizes[1:], counts[1:], strict=True))


def format_count(count: int | float) -> str:
    if count == math.inf:
        return "infinitely many"
    return f"{count:,}" if count < _EXACT_BELOW else f"{Decimal(count):.2e}"  # a float would overflow


def _memory() -> int:
    """The machine's memory in bytes, or where that is unknown the most that can be addressed."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (total := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) > 0:
            return total
    return sys.maxsize
