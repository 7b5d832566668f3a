"""Two-stage stochastic optimal control in continuous time, solved by Riccati sweeps."""

from ._problem import Constraint, Integral, Multipliers, Stage, Trajectory
from ._shift import shift
from ._solve import solve

__all__ = ["Constraint", "Integral", "Multipliers", "Stage", "Trajectory", "shift", "solve"]
