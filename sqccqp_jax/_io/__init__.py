"""Readers for MPS and SMPS files.

`locate` finds the files and `text` turns each into sections of records. `core`, `periods` and `stoch` parse one
file each, `distribution` lists or draws scenarios, and `layout` arranges the numbers as a `Problem`.
"""

from .model import Model, read
from .text import ReadError

__all__ = ["Model", "ReadError", "read"]
