"""Two-stage problems in any Hilbert space, given by operators alone and solved by conjugate gradients."""

from ._problem import Constraint, PerScenario, Quadratic, Space, Stage
from ._solve import solve

__all__ = ["Constraint", "PerScenario", "Quadratic", "Space", "Stage", "solve"]
