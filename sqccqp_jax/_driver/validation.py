"""Shape and type checks: from the data that users hold to arrays of one dtype and known ranks."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields import BLOCKS, Linking, Staged, arrays_of, axes_of, fields, holders, map_fields, map_holders, stages_of
from .._jax.tracing import is_outermost
from .._problem import Problem, Stage
from .._solution import SolverWarning
from .._sparse import Sparse
from .._tree import Tree, node_counts
from .shorthand import Blocks, check_cones, size_of, spelled_out


def expect_two_stages(name: str, problem: Any) -> None:
    if isinstance(problem, Tree):
        raise TypeError(f"a Tree cannot go to {name}: that needs a Problem of two stages")


def as_arrays(problem: Staged) -> Staged:
    """Makes each field an array or a `Sparse`, and each kind of constraint one complete block."""
    if isinstance(problem, Tree):
        expect_sequence("stages", problem.stages)
        if not problem.stages:
            raise ValueError("stages is empty, but a tree has at least its root")
        node_counts(problem.parents, len(problem.stages))
    elif not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem or a Tree, got {type(problem).__name__}")
    elif problem.second is None and problem.expectation is not None:
        raise ValueError("expectation was given, but there is no second stage")
    for prefix, stage in stages_of(problem).items():
        expect(prefix[:-1], stage, Stage)
    given, prefixes = holders(problem), list(stages_of(problem))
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
        """By the stage's own fields, or else by the T of the next."""
        own, *later = (of_stages[each] for each in prefixes[prefixes.index(prefix) :])
        found = size_of(own, [*bounds[prefix].values()])
        if found is None and (not later or (found := size_of(later[0], [], axis="x")) is None):
            raise ValueError(f"{prefix}cost.q should have shape (n,), since no other field shows how large n is")
        return found

    of_stages = blocks | {prefixes[-1]: blocks[prefixes[-1]] | blocks[""]}
    sizes = _axis_lengths({prefix: size(prefix) for prefix in prefixes})

    def convert(prefix: str, holder: Any) -> Any:
        return type(holder)(**{**vars(holder), **spelled_out(blocks[prefix], sizes[prefix], dtype), **bounds[prefix]})

    return dataclasses.replace(map_holders(convert, problem), probabilities=probabilities)


def _axis_lengths(widths: dict[str, int]) -> dict[str, dict[str, Any]]:
    """Those of n and, after the root, of x, for each holder. Rows in expectation have the last stage's."""
    lengths: dict[str, dict[str, Any]] = {}
    last: dict[str, Any] = {}
    for prefix, width in widths.items():
        last = lengths[prefix] = {"n": width} | ({"x": last["n"]} if last else {})
    return lengths | {"": dict(last)}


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


def standardise(problem: Staged) -> Staged:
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
    stages = stages_of(problem)
    sizes = _axis_lengths({prefix: np.shape(stage.cost.q)[-1] for prefix, stage in stages.items()})
    counts, rule = [], ""
    if isinstance(problem, Tree):
        counts = node_counts(problem.parents, len(stages))[1:]
        rule = "A leading axis has an entry for each of the nodes that `parents` gives the stage"
    elif problem.second is not None:
        counts = [_scenarios(problem, given)]
        rule = "A leading scenario axis has one length in every field and in `probabilities`"
    for prefix, count in zip([*list(stages)[1:], ""], counts + counts[-1:], strict=False):
        sizes[prefix]["K"] = count or "K"
    problem = map_holders(lambda prefix, holder: _checked(prefix, holder, sizes[prefix], rule), problem)
    if counts:
        return dataclasses.replace(problem, probabilities=checked_probabilities(given, counts[-1] or 1, dtype))
    if given is not None:
        raise ValueError("probabilities were given, but there is no second stage")
    return problem


def _scenarios(problem: Any, probabilities: Any) -> int:
    """Their number, or 0 if no array has a scenario axis."""
    named = (*fields(problem.second), *fields(Linking(problem.expectation)))
    varying = [value for name, value in named if value.ndim == len(axes_of(name)) + 1 and name != "expectation.b"]
    lengths = [*(() if probabilities is None else probabilities.shape[:1]), *(value.shape[0] for value in varying)]
    return scenario_count(lengths) if lengths else 0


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


def _checked(prefix: str, holder: Any, sizes: dict[str, Any], rule: str) -> Any:
    present = dict(fields(holder))
    if sizes["n"] == 0:
        raise ValueError(f"{prefix}cost.q has shape {present['cost.q'].shape}, but should have shape (n,) with n ≥ 1")

    def check(name: str, value: Any) -> Any:
        block, axes, known = name.partition(".")[0], axes_of(name), dict(sizes)
        if "x" in axes and "x" not in sizes:
            raise ValueError(f"{prefix}{name} was given, but only the second stage has T, as do those after it")
        if "m" in axes:
            known["m"] = present[f"{block}.A"].shape[-2] if present[f"{block}.A"].ndim > 1 else 1
        shared, may_vary = tuple(known[axis] for axis in axes), "K" in known and name != "expectation.b"
        allowed = [shared, (known["K"], *shared)] if may_vary else [shared]
        if block in ("lower", "upper") and value.ndim == 0:
            return broadcast(value, shared)
        if value.shape not in allowed:
            expected = " or ".join(map(str, allowed)).replace("'", "")
            expected += f". {rule}" if may_vary else ""
            raise ValueError(f"{prefix}{name} has shape {value.shape}, but should have shape {expected}")
        return value

    holder = map_fields(check, holder)
    if "cones.b" in present:
        check_cones(f"{prefix}cones", holder.cones)
    return holder
