"""Algorithm 1 of Oulha and Alzalg: Newton's method on η(x, μ), with every scenario centred at each x."""

from .methods import LongStep, ShortStep

__all__ = ["LongStep", "ShortStep"]
