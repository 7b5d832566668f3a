"""Stochastic models written in CVXPY, solved and differentiated in JAX."""

_NEEDED = "sqccqp_jax.cvxpy needs CVXPY 1.9 or later: pip install 'cvxpy>=1.9'"

try:
    from cvxpy import __version__ as _version
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(_NEEDED, name="cvxpy") from error
if tuple(map(int, _version.split(".")[:2])) < (1, 9):
    raise ImportError(f"{_NEEDED}. The installed version is {_version}")

from ._layer import Layer  # noqa: E402
from ._result import Result  # noqa: E402
from ._scoring import Score  # noqa: E402

__all__ = ["Layer", "Result", "Score"]
