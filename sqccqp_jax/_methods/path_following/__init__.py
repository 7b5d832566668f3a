"""Newton's method on η(x, μ), with every scenario centred at each x.

It is Algorithm 1 of Oulha and Alzalg, "A path-following algorithm for stochastic quadratically constrained convex
quadratic programming in a Hilbert space" (2023). Numbers in brackets are that paper's equations.
"""

from .methods import LongStep, ShortStep

__all__ = ["LongStep", "ShortStep"]
