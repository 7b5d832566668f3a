"""The questions that follow a solve: how good a decision is, what uncertainty costs, and how to guard the tail."""

from ._evaluate import Evaluation, evaluate
from ._information import evpi, vss
from ._intervals import Intervals, confidence_intervals
from ._risk import with_cvar

__all__ = ["Evaluation", "Intervals", "confidence_intervals", "evaluate", "evpi", "vss", "with_cvar"]
