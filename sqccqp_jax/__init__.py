"""A differentiable JAX solver for stochastic convex QCQPs, in two stages or on a tree."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._barrier import Barrier as Barrier
    from ._barrier import barrier as barrier
    from ._io import Model as Model
    from ._io import ReadError as ReadError
    from ._io import read as read
    from ._methods.path_following import LongStep as LongStep
    from ._methods.path_following import ShortStep as ShortStep
    from ._methods.primal_dual import PrimalDual as PrimalDual
    from ._problem import Cones as Cones
    from ._problem import Cost as Cost
    from ._problem import Linear as Linear
    from ._problem import Problem as Problem
    from ._problem import Quadratic as Quadratic
    from ._problem import Stage as Stage
    from ._recourse import Recourse as Recourse
    from ._recourse import recourse as recourse
    from ._solution import Certificate as Certificate
    from ._solution import Duals as Duals
    from ._solution import History as History
    from ._solution import Solution as Solution
    from ._solution import SolverWarning as SolverWarning
    from ._solution import StageDuals as StageDuals
    from ._solution import Status as Status
    from ._solve import solve as solve
    from ._sparse import Sparse as Sparse
    from ._sparsify import sparsify as sparsify
    from ._tree import Tree as Tree

# Names load on first use, so that `sqccqp --help` does not wait for JAX.
_EXPORTS = {
    "_barrier": ("Barrier", "barrier"),
    "_io": ("Model", "ReadError", "read"),
    "_methods.path_following": ("LongStep", "ShortStep"),
    "_methods.primal_dual": ("PrimalDual",),
    "_problem": ("Cones", "Cost", "Linear", "Problem", "Quadratic", "Stage"),
    "_recourse": ("Recourse", "recourse"),
    "_solution": ("Certificate", "Duals", "History", "Solution", "SolverWarning", "StageDuals", "Status"),
    "_solve": ("solve",),
    "_sparse": ("Sparse",),
    "_sparsify": ("sparsify",),
    "_tree": ("Tree",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBMODULES = ("analysis", "control", "cvxpy", "hilbert", "plot")

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
