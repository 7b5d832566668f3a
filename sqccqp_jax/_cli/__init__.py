"""The `sqccqp` command. JAX is imported only once the arguments have been parsed."""

from .run import main

__all__ = ["main"]
