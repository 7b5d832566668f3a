"""The values of a call, checked against the parameters' shapes and attributes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from .._driver.validation import as_array, cast, common_dtype, scenario_count, warn_of_truncation
from .._tree import Branching
from ._model import Model

_USE_VMAP = ". For a batch of problems, use jax.vmap or torch.vmap"
_BREAKS_SIGN = {
    "nonneg": lambda value: value < 0,
    "nonpos": lambda value: value > 0,
    "pos": lambda value: value <= 0,
    "neg": lambda value: value >= 0,
}


class Values(NamedTuple):
    """A value for each parameter, and any probabilities, all in one dtype."""

    arrays: tuple[Float[Array, "..."], ...]
    probabilities: Float[Array, "K"] | None
    dtype: Any
    revealed: tuple[int, ...]
    """The stage with whose nodes each leads, or 0 if all nodes share it."""
    parents: tuple[Branching, ...]
    """As in a `Tree`, for any number of stages."""
    batched: tuple[bool, ...]
    """Whether each leads with a batch of problems, which only those of one stage can."""

    @classmethod
    def checked(cls, model: Model, given: Sequence[Any], probabilities: Any) -> Self:
        names = [parameter.name() for parameter in model.parameters]
        if len(given) < len(names):
            raise ValueError(f"A value is missing for {', '.join(names[len(given) :])}")
        if len(given) > len(names):
            raise ValueError(f"Got {len(given)} values, but the layer's parameters are [{', '.join(names)}]")
        if probabilities is not None and not model.last_stage:
            raise ValueError("probabilities were given, but without first_stage there is only one stage")

        arrays = tuple(map(as_dense, names, given))
        probabilities = None if probabilities is None else as_dense("probabilities", probabilities)
        warn_of_truncation((arrays, probabilities))
        dtype = common_dtype((arrays, probabilities))
        leads = tuple(_leads(model, *pair) for pair in zip(model.parameters, arrays, strict=True))
        revealed, parents = _tree(model, arrays, leads, probabilities)
        batched = tuple(each and not parents for each in leads)

        for parameter, array in zip(model.parameters, arrays, strict=True):
            if not isinstance(array, jax.core.Tracer):
                for attribute, broken in _breaches(parameter, array, np):
                    if np.any(broken):
                        raise ValueError(
                            f"{parameter.name()} is declared with `{attribute}`, but its value breaks that"
                        )
        arrays, probabilities = jax.tree.map(lambda array: cast(array, dtype), (arrays, probabilities))
        return cls(arrays, probabilities, dtype, revealed, parents, batched)


def is_restricted(parameter: cp.Parameter) -> bool:
    return any(value is not None and value is not False for value in parameter.attributes.values())


def breaks_attributes(parameter: cp.Parameter, value: Array) -> Bool[Array, ""]:
    """CVXPY relied on the attributes to canonicalise, so the program would not be the user's problem."""
    breaches = _breaches(parameter, jax.lax.stop_gradient(value), jnp)
    return jnp.any(jnp.array([jnp.any(broken) for _, broken in breaches], bool))


def as_dense(name: str, value: Any) -> Any:
    if value is None:
        raise ValueError(f"A value is missing for {name}")
    return as_array(name, value.toarray() if sp.issparse(value) else getattr(value, "todense", lambda: value)())


def _leads(model: Model, parameter: cp.Parameter, array: Any) -> bool:
    """Whether a value has one more axis than its parameter: for nodes, scenarios or a batch."""
    shape, stage = np.shape(array), model.stage_of(parameter)
    extra = len(shape) - parameter.ndim
    lead, fits = shape[:extra], extra >= 0 and shape[extra:] == parameter.shape
    if not model.parents:
        allowed = extra == 1 and lead != (0,)
        other = f", or that after a leading axis of at least one {'scenario' if model.last_stage else 'problem'}"
    elif stage:
        count = model.counts[stage]
        allowed, other = lead == (count,), f", or {(count, *parameter.shape)} for the {count} nodes of stages[{stage}]"
    else:
        allowed, other = False, ", since it is known at stages[0]. To reveal it later, list it in that stage"
    if fits and (allowed or not lead):
        return allowed
    too_many = fits and extra > (stage > 0 or not model.parents)
    raise ValueError(
        f"{parameter.name()} has a value of shape {shape}, but should have shape {parameter.shape}{other}"
        + _USE_VMAP * too_many
    )


def _tree(
    model: Model, arrays: Sequence[Any], leads: Sequence[bool], probabilities: Any
) -> tuple[tuple[int, ...], tuple[Branching, ...]]:
    """The stage of each value, and the parents of the nodes."""
    shape, advice = np.shape(probabilities), _USE_VMAP * (np.ndim(probabilities) > 1)
    if model.parents:
        leaves = model.counts[-1]
        if probabilities is not None and shape != (leaves,):
            wanted = f"{(leaves,)}, for the nodes of stages[{model.last_stage}]"
            raise ValueError(f"probabilities has shape {shape}, but should have shape {wanted}{advice}")
        stages = tuple(model.stage_of(each) * lead for each, lead in zip(model.parameters, leads, strict=True))
        return stages, model.parents

    lengths = [
        (each.name(), len(array)) for each, array, lead in zip(model.parameters, arrays, leads, strict=True) if lead
    ]
    if probabilities is not None:
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"probabilities has shape {shape}, but should have shape (K,){advice}")
        lengths.append(("probabilities", shape[0]))
    count = scenario_count([length for _, length in lengths])
    for name, length in lengths:
        if length != count:
            usual = next(name for name, length in lengths if length == count)
            what = "scenarios" if model.last_stage else "problems in its batch"
            raise ValueError(f"{name} has {length} {what}, but {usual} has {count}")
    return tuple(model.last_stage * lead for lead in leads), (count,) * model.last_stage


def _breaches(parameter: Any, value: Any, xp: Any) -> Iterator[tuple[str, Any]]:
    """Each declared attribute, and where the value breaks it. A NaN breaks none: the solver reports it."""
    declared, value = parameter.attributes, xp.asarray(value, common_dtype(value))

    def spread(array: Any) -> Any:
        return xp.broadcast_to(array, value.shape)

    yield from ((sign, breaks(value)) for sign, breaks in _BREAKS_SIGN.items() if declared[sign])
    if declared["bounds"] is not None:
        lower, upper = (cast(each.toarray() if sp.issparse(each) else each, value.dtype) for each in parameter.bounds)
        yield "bounds", (value < spread(lower)) | (value > spread(upper))
    if declared["integer"] is True:
        yield "integer", xp.abs(xp.round(value) - value) > 0
    if declared["boolean"] is True:
        yield "boolean", xp.abs(value * (1 - value)) > 0
    if declared["diag"]:
        yield "diag", (xp.abs(value) > 0) & spread(~np.eye(parameter.shape[-1], dtype=bool))
    if parameter.sparse_idx is not None:
        outside = np.ones(parameter.shape, bool)
        outside[parameter.sparse_idx] = False
        yield "sparsity", (xp.abs(value) > 0) & spread(outside)
    for attribute, sign in (("symmetric", 0), ("PSD", 1), ("NSD", -1)):
        if declared[attribute]:
            # A matrix that was computed, such as a covariance, is excused its rounding.
            slack = np.finfo(value.dtype).eps ** 0.5 * xp.abs(value).max(axis=(-2, -1), keepdims=True)
            yield attribute, xp.abs(value - value.mT) > slack
            if sign:
                yield attribute, xp.linalg.eigvalsh(sign * xp.nan_to_num(value)) < -slack[..., 0]
