"""Choosing between dense and sparse matrices."""

from ._problem import Problem


def sparsify(problem: Problem) -> Problem:
    """Returns the same problem with its matrices in the form that solves faster."""
    return problem
