"""Readers for MPS and SMPS files.

`locate` finds the files, and `loading`, `text` and `sections` turn each into sections of records. `core` (with
`forms`), `periods` and `stoch` (with `factors`) parse one file each. `curved` sorts the quadratic terms into convex
rows and `cones`. Within `limits`, `distribution` lists or draws scenarios on a tree of `nodes`. `layout` arranges the
numbers as stages, and `checks` names any that are out of range. `duals` takes a solution back to the file's rows.

An `extensive` form is read as one stage, and its `decomposition` makes two of that: it straightens the `ties` between
copies of the first stage, finds the `parts` that remain, and gives their columns and rows `seats` in a common shape.
"""

from .model import Model
from .reading import read
from .text import ReadError

__all__ = ["Model", "ReadError", "read"]
