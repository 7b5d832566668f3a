"""Shape and type checks: from the data that users hold to arrays of one dtype and known ranks."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields import BLOCKS, Linking, arrays_of, axes_of, fields, holders, map_fields, map_holders
from .._jax.tracing import is_outermost
from .._problem import Problem, Stage
from .._solution import SolverWarning
from .._sparse import Sparse
from .shorthand import Blocks, check_cones, size_of, spelled_out


def as_arrays(problem: Problem) -> Problem:
    """Makes each field an array or a `Sparse`, and each kind of constraint one complete block."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, got {type(problem).__name__}")
    expect("first", problem.first, Stage)
    if problem.second is not None:
        expect("second", problem.second, Stage)
    elif problem.expectation is not None:
        raise ValueError("expectation was given, but there is no second stage")
    given = holders(problem)
    blocks = {prefix: _blocks(prefix, holder) for prefix, holder in given.items()}
    bounds = {
        prefix: {
            name: as_array(prefix + name, value)
            for name, value in vars(holder).items()
            if name not in BLOCKS and value is not None
        }
        for prefix, holder in given.items()
    }
    probabilities = None if problem.probabilities is None else as_array("probabilities", problem.probabilities)
    dtype = common_dtype((blocks, bounds, probabilities))

    def size(prefix: str) -> int:
        found = size_of(blocks[prefix] | (blocks[""] if prefix == "second." else {}), [*bounds[prefix].values()])
        if prefix == "first.":
            others = (size_of(each, [], axis="x") for each in blocks.values())
            found = next((size for size in (found, *others) if size is not None), None)
        if found is None:
            raise ValueError(f"{prefix}cost.q should have shape (n,), since no other field shows how large n is")
        return found

    def convert(prefix: str, holder: Any) -> Any:
        if isinstance(holder, Linking) and holder.expectation is None:
            return holder
        sizes = {"n": size(prefix)} if prefix == "first." else {"n": size("second."), "x": size("first.")}
        return type(holder)(**spelled_out(blocks[prefix], sizes, dtype), **bounds[prefix])

    return dataclasses.replace(map_holders(convert, problem), probabilities=probabilities)


def _blocks(prefix: str, holder: Stage | Linking) -> Blocks:
    def converted(name: str, kind: str, block: Any) -> Any:
        expect(name, block, BLOCKS[kind])
        for field in ("constant",) if kind == "cost" else ("P", "b") if kind == "quad" else ("b",):
            if getattr(block, field) is None:
                raise ValueError(f"{name}.{field} is required, but is None")
        arrays = {field: as_array(f"{name}.{field}", value) for field, value in arrays_of(block).items()}
        return dataclasses.replace(block, **arrays)

    def of_kind(kind: str, given: Any) -> dict[str, Any]:
        listed = isinstance(given, list | tuple) and kind != "cost"
        listed = listed and (not given or any(isinstance(block, BLOCKS[kind]) for block in given))
        named = {f"{prefix}{kind}[{i}]": block for i, block in enumerate(given)} if listed else {prefix + kind: given}
        return {name: converted(name, kind, block) for name, block in named.items()}

    kinds = {kind: given for kind, given in vars(holder).items() if kind in BLOCKS}
    return {kind: of_kind(kind, given) for kind, given in kinds.items() if given is not None or kind == "cost"}


def expect(name: str, value: Any, kind: type, module: str = "") -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {module}{kind.__name__}, got {type(value).__name__}")


def expect_sequence(name: str, value: Any) -> None:
    if not isinstance(value, tuple | list):
        raise TypeError(f"{name} must be a tuple or a list, got {type(value).__name__}")


def as_array(name: str, value: Any) -> Any:
    if isinstance(value, Sparse):
        if name.rpartition(".")[2] not in ("A", "P", "T"):
            raise ValueError(f"{name} must be dense: only matrices can be Sparse")
        values, entries = as_array(name, value.values), len(value.indices[0])
        if np.shape(values)[-1:] != (entries,):
            raise ValueError(f"{name}.values has shape {np.shape(values)}, but its pattern has {entries} entries")
        return value.with_values(values)
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        return float(value)
    if isinstance(value, np.ma.MaskedArray):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Say what they stand for, with its method `filled`")
        value = value.data
    try:
        array = value if isinstance(value, jax.Array | np.ndarray) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} has dtype {array.dtype}, but must be real")
    return array


def warn_of_truncation(data: Any) -> None:
    """Warns if JAX is about to round float64 input to float32."""
    if not jax.config.read("jax_enable_x64") and any(
        isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in jax.tree.leaves(data)
    ):
        warnings.warn(
            "float64 data is being truncated to float32. To keep its precision, run "
            'jax.config.update("jax_enable_x64", True) at start-up; to accept the loss, pass float32 arrays.',
            SolverWarning,
            stacklevel=3,
        )


def standardise(problem: Problem) -> Problem:
    """Checks every shape, and returns the problem in one float dtype, with vector bounds and its probabilities.

    Only a `P` may have another dtype: see `as_weight`.
    """
    problem = as_arrays(problem)
    dtype = common_dtype(problem)

    def typed(name: str, value: Any) -> Any:
        convert = as_weight if name.endswith(".P") else cast
        return value.with_values(convert(value.values, dtype)) if isinstance(value, Sparse) else convert(value, dtype)

    given = None if problem.probabilities is None else cast(problem.probabilities, dtype)
    problem = map_holders(lambda _, holder: map_fields(typed, holder), problem)
    n1 = np.shape(problem.first.cost.q)[-1]
    first = _checked("first.", problem.first, {"n": n1})
    if problem.second is None:
        if problem.probabilities is not None:
            raise ValueError("probabilities were given, but there is no second stage")
        return Problem(first)
    linking = Linking(problem.expectation)
    named = (*fields(problem.second), *fields(linking))
    varying = [value for name, value in named if value.ndim == len(axes_of(name)) + 1 and name != "expectation.b"]
    lengths = [*(() if given is None else given.shape[:1]), *(value.shape[0] for value in varying)]
    count = scenario_count(lengths)
    sizes = {"n": np.shape(problem.second.cost.q)[-1], "x": n1, "K": count if lengths else "K"}
    second, expectation = _checked("second.", problem.second, sizes), _checked("", linking, sizes).expectation
    return Problem(first, second, checked_probabilities(problem.probabilities, count, dtype), expectation)


def cast(value: Any, dtype: Any) -> Any:
    """An array of this type. What is on the host stays there, so that outside a jit nothing is compiled for it."""
    if isinstance(value, np.ndarray) and value.dtype == dtype:
        return np.asarray(value)
    if not isinstance(value, jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(value, dtype)
    return value if value.dtype == dtype and not jax.typeof(value).weak_type else jnp.asarray(value, dtype)


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    on_host = not isinstance(array, jax.Array) and is_outermost(())
    return np.broadcast_to(array, shape) if on_host else jnp.broadcast_to(array, shape)


def as_weight(matrix: Any, dtype: Any) -> Array:
    """A semidefinite matrix in float32 stays so until its convexity is tested, which must excuse that much rounding."""
    return cast(matrix, jnp.float32 if getattr(matrix, "dtype", None) == jnp.float32 else dtype)


def common_dtype(tree: Any) -> Any:
    """As in `jax.numpy`, but never less than float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*jax.tree.leaves(tree), float), jnp.float32)


def scenario_count(lengths: Sequence[int]) -> int:
    """The length that most scenario axes have, so that an error names the odd one out."""
    count = max(lengths, key=lengths.count, default=1)
    if count == 0:
        raise ValueError("second has a scenario axis of length 0, but needs at least one scenario")
    return count


def checked_probabilities(given: Any, count: int, dtype: Any) -> Float[Array, "K"]:
    probabilities = broadcast(cast(1 / count, dtype), (count,)) if given is None else cast(given, dtype)
    if probabilities.shape != (count,):
        raise ValueError(f"probabilities has shape {probabilities.shape}, but should have shape {(count,)}")
    return probabilities


def _checked(prefix: str, holder: Any, sizes: dict[str, Any]) -> Any:
    present = dict(fields(holder))
    if sizes["n"] == 0:
        raise ValueError(f"{prefix}cost.q has shape {present['cost.q'].shape}, but should have shape (n,) with n ≥ 1")

    def check(name: str, value: Any) -> Any:
        block, axes, known = name.partition(".")[0], axes_of(name), dict(sizes)
        if "x" in axes and "x" not in sizes:
            raise ValueError(f"{prefix}{name} was given, but only the second stage has T")
        if "m" in axes:
            known["m"] = present[f"{block}.A"].shape[-2] if present[f"{block}.A"].ndim > 1 else 1
        shared, may_vary = tuple(known[axis] for axis in axes), "K" in known and name != "expectation.b"
        allowed = [shared, (known["K"], *shared)] if may_vary else [shared]
        if block in ("lower", "upper") and value.ndim == 0:
            return broadcast(value, shared)
        if value.shape not in allowed:
            expected = " or ".join(map(str, allowed)).replace("'", "")
            if may_vary:
                expected += ". A leading scenario axis has one length in every field and in `probabilities`"
            raise ValueError(f"{prefix}{name} has shape {value.shape}, but should have shape {expected}")
        return value

    holder = map_fields(check, holder)
    if "cones.b" in present:
        check_cones(f"{prefix}cones", holder.cones)
    return holder
