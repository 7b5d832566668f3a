"""Checks that a cone program is the user's whole problem, for all values of its parameters.

CVXPY promises neither the form of its canonical data nor that a DPP problem keeps every parameter.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import NonNeg, Zero

from ._model import check_power_cone

_ROUNDING = 1e-10


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(f"CVXPY {cp.__version__} gave a form that the layer cannot read: {fault}")


@contextlib.contextmanager
def holding(parameters: Sequence[cp.Parameter], values: Sequence[np.ndarray]) -> Iterator[None]:
    """The parameters have these values, whatever their attributes, and then their own again."""
    own: list[Any] = [parameter._value for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.save_value(value)
        yield
    finally:
        for parameter, value in zip(parameters, own, strict=True):
            parameter._value = value


def arbitrary_values(parameters: Sequence[Any], seed: int) -> list[np.ndarray]:
    """Patternless ones, of the right sign and structure."""
    rng = np.random.default_rng(seed)

    def value(parameter: Any) -> np.ndarray:
        entries = rng.uniform(1, 2, parameter.shape) * (-1 if parameter.is_nonpos() or parameter.is_nsd() else 1)
        if parameter.sparse_idx is not None:
            return dense(sp.coo_array((entries[parameter.sparse_idx], parameter.sparse_idx), parameter.shape))
        has_structure = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD", "diag"))
        return dense(parameter.project(entries)) if has_structure else entries

    return list(map(value, parameters))


def dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)


def check_nothing_is_fixed(data: Any, canonical: Callable[[], Any], parameters: Sequence[cp.Parameter]) -> None:
    """Given the data for the arbitrary values of seed 0, other values must give the same maps from parameters."""
    first, second = (arbitrary_values(parameters, seed) for seed in (0, 1))

    def matters(changed: Collection[int]) -> bool:
        with holding(parameters, [(second if i in changed else first)[i] for i in range(len(parameters))]):
            programs = [each[cp.settings.PARAM_PROB] for each in (data, canonical())]
        pairs = ([getattr(program, name) for program in programs] for name in ("P", "q", "A"))
        return not all(_agree(*pair) for pair in pairs if pair[0] is not None)

    if not parameters or not matters(range(len(parameters))):
        return
    names = [parameter.name() for index, parameter in enumerate(parameters) if matters([index])]
    raise ValueError(
        f"CVXPY would fix {' and '.join(names)} at one value, and ignore those of a call. A parameter can be the "
        "matrix of a quad_form only where that is a term of the objective. Elsewhere write sum_squares(root @ x), "
        "with a parameter for the matrix's root"
    )


def check_kinds(data: Any) -> None:
    """Every row is of a kind that the layer takes, in their order, and nothing else restricts the variables."""
    program, cones = data[cp.settings.PARAM_PROB], data[cp.settings.DIMS]
    kinds: list[type] = [Zero, NonNeg, cp.SOC, cp.ExpCone, cp.PowCone3D]
    require(all(type(each) in kinds for each in program.constraints), "it has a constraint of an unknown kind")
    rows = np.repeat([kinds.index(type(each)) for each in program.constraints], [c.size for c in program.constraints])
    expected = np.repeat(
        range(len(kinds)), [cones.zero, cones.nonneg, sum(cones.soc), 3 * cones.exp, 3 * len(cones.p3d)]
    )
    require(np.array_equal(rows, expected) and data[cp.settings.A].shape[0] == rows.size, "its rows do not add up")
    for constraint in program.constraints:
        check_power_cone(constraint)
    exponents = [each.alpha.value for each in program.constraints if isinstance(each, cp.PowCone3D)]
    require(np.array_equal(np.hstack([[], *exponents]), cones.p3d), "its exponents are not those of its cones")
    for name in ("lower_bounds", "upper_bounds", "lb_tensor", "ub_tensor"):
        for bounds in (getattr(program, name, None), data.get(name)):
            require(bounds is None or np.isinf(dense(bounds)).all(), "it keeps bounds apart from its rows")


def check_equal(name: str, ours: Any, theirs: Any) -> None:
    require(_agree(ours, theirs), f"the parameters do not reach its {name} as they should")


def _agree(left: Any, right: Any) -> bool:
    """Up to rounding, and but for what is not finite. A tensor has too many rows to be compressed by them."""
    left, right = (sp.csc_array(each if sp.issparse(each) else each[:, None], dtype=float) for each in (left, right))
    if left.shape != right.shape:
        return False
    difference, size = (abs(each.data[np.isfinite(each.data)]).max(initial=0) for each in (left - right, right))
    return difference <= _ROUNDING * size
