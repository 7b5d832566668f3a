"""The default method: Mehrotra's predictor-corrector on the homogeneous model. `iteration.py` is its loop."""

from .restarts import PrimalDual

__all__ = ["PrimalDual"]
