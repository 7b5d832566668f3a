"""The options that every front end's `solve` takes."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._jax.records import record, static
from .._methods.method import Method
from .._settings import settings_for
from .validation import cast


@record
class Options:
    method: Method
    tol: ArrayLike | None
    smoothing: ArrayLike | None
    max_iter: int | None = static()
    mesh: jax.sharding.Mesh | None = static()
    report: Callable[[str], object] | None = static()

    @classmethod
    def checked(
        cls,
        method: Method,
        tol: Any = None,
        max_iter: Any = None,
        smoothing: Any = None,
        mesh: Any = None,
        verbose: bool | Callable[[str], object] = False,
    ) -> "Options":
        if not isinstance(method, Method):
            raise TypeError(f"method must be PrimalDual(), LongStep() or ShortStep(), got {method!r}")
        if max_iter is not None and not hasattr(max_iter, "__index__"):
            raise TypeError(f"max_iter must be an integer, got {max_iter!r}")
        if max_iter is not None and operator.index(max_iter) < 0:
            raise ValueError(f"max_iter must not be negative, got {max_iter}")
        if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
        for name, value in (("tol", tol), ("smoothing", smoothing)):
            if np.ndim(value) != 0:
                raise ValueError(f"{name} has shape {np.shape(value)}, but should have shape ()")
        if isinstance(tol, int | float) and not tol > 0:
            raise ValueError(f"tol must be positive, got {tol}")
        if isinstance(smoothing, int | float) and not smoothing >= 0:
            raise ValueError(f"smoothing must not be negative, got {smoothing}")
        smoothing = None if isinstance(smoothing, int | float) and smoothing == 0 else smoothing
        report = verbose if callable(verbose) else _print if verbose else None
        return cls(method, tol, smoothing, None if max_iter is None else int(max_iter), mesh, report)

    def in_precision(self, dtype: Any) -> "Options":
        """With `tol` filled in, and numbers of one type, so that however they were given the program is the same."""
        tol = settings_for(dtype).tol if self.tol is None else self.tol
        tol, smoothing = jax.tree.map(lambda value: cast(value, dtype), (tol, self.smoothing))
        return dataclasses.replace(self, tol=tol, smoothing=smoothing)


def _print(line: str) -> None:
    print(line, flush=True)
