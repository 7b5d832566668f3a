"""Stochastic models written in CVXPY, as modules of PyTorch."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError("sqccqp_jax.torch needs PyTorch: pip install torch", name="torch")

from ._layer import Layer

__all__ = ["Layer"]
