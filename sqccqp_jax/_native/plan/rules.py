"""An interpreter of jaxprs, on views. It has a rule for each primitive that a solve or a derivative uses."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import Literal

from . import control, indexing
from .builder import BOOL, INDEX, Builder, layout, nest, widest
from .nodes import Combine, Function, Report, Term, Unsupported
from .views import View

Rule = Callable[..., View | Sequence[View]]
R = TypeVar("R", bound=Rule)
RULES: dict[str, Rule] = {}
"""By the primitive's name. A rule takes the builder, the equation and the arguments."""

_WORTH_A_BRANCH = 512
"""The length from which choosing between two stored arrays is cheaper by their pointers than entry by entry."""


def rule(*names: str) -> Callable[[R], R]:
    def register(function: R) -> R:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def evaluate(b: Builder, closed: Any, arguments: Sequence[View]) -> list[View]:
    jaxpr = getattr(closed, "jaxpr", closed)
    views = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        views[variable] = b.constant(value, variable.aval.dtype)

    def read(atom: Any) -> View:
        return b.constant(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else views[atom]  # type: ignore[attr-defined]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in RULES:
            raise Unsupported(f"the primitive {eqn.primitive.name}")
        results: Any
        if not eqn.effects and all(0 in out.aval.shape for out in eqn.outvars):
            results = [b.full(0, out.aval.dtype, out.aval.shape) for out in eqn.outvars]
        else:
            try:
                results = RULES[eqn.primitive.name](b, eqn, *map(read, eqn.invars))
            except KeyError as missing:  # A later JAX may rename a parameter.
                raise Unsupported(f"{eqn.primitive.name} without {missing}") from missing
        views.update(zip(eqn.outvars, [results] if isinstance(results, View) else results, strict=True))
    return list(map(read, jaxpr.outvars))


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


# Entrywise functions and reductions.

_ENTRYWISE = {
    "add": Function.ADD,
    "add_any": Function.ADD,
    "sub": Function.SUBTRACT,
    "mul": Function.MULTIPLY,
    "div": Function.DIVIDE,
    "rem": Function.REMAINDER,
    "max": Function.MAXIMUM,
    "min": Function.MINIMUM,
    "shift_right_arithmetic": Function.SHIFT_RIGHT,
    "eq": Function.EQUAL,
    "ne": Function.NOT_EQUAL,
    "gt": Function.GREATER,
    "ge": Function.GREATER_EQUAL,
    "neg": Function.NEGATE,
    "abs": Function.ABS,
    "sqrt": Function.SQRT,
    "exp": Function.EXP,
    "log": Function.LOG,
    "log1p": Function.LOG1P,
    "sin": Function.SIN,
    "cos": Function.COS,
    "ceil": Function.CEIL,
    "is_finite": Function.IS_FINITE,
}
_MIRRORED = {"lt": Function.GREATER, "le": Function.GREATER_EQUAL}
_LOGICAL = {"and": Function.MINIMUM, "or": Function.MAXIMUM, "xor": Function.NOT_EQUAL, "not": Function.EQUAL}
_REDUCTIONS = {"reduce_sum": Function.ADD, "reduce_max": Function.MAXIMUM, "reduce_min": Function.MINIMUM}


@rule(*_ENTRYWISE)
def _(b: Builder, eqn: Any, *given: View) -> View:
    return b.converted(b.entrywise(_ENTRYWISE[eqn.primitive.name], *given), eqn.outvars[0].aval.dtype)


@rule(*_MIRRORED)
def _(b: Builder, eqn: Any, x: View, y: View) -> View:
    return b.entrywise(_MIRRORED[eqn.primitive.name], y, x)


@rule(*_LOGICAL)
def _(b: Builder, eqn: Any, x: View, y: View | None = None) -> View:
    return b.entrywise(_LOGICAL[eqn.primitive.name], _truth(x), y or b.constant(False, BOOL))


def _truth(x: View) -> View:
    if x.dtype != BOOL:
        raise Unsupported("bitwise logic, or a choice by an integer")
    return x


@rule("clamp")
def _(b: Builder, eqn: Any, low: View, x: View, high: View) -> View:
    return b.entrywise(Function.MINIMUM, b.entrywise(Function.MAXIMUM, x, low), high)


@rule("pow")
def _(b: Builder, eqn: Any, x: View, y: View) -> View:
    return b.entrywise(Function.POWER, x, b.converted(y, x.dtype))


@rule("integer_pow", "square")
def _(b: Builder, eqn: Any, x: View) -> View:
    exponent, one = eqn.params.get("y", 2), b.full(1, x.dtype, _shape(eqn))
    power = functools.reduce(functools.partial(b.entrywise, Function.MULTIPLY), [x] * abs(exponent), one)
    return b.entrywise(Function.DIVIDE, one, power) if exponent < 0 else power


@rule("rsqrt")
def _(b: Builder, eqn: Any, x: View) -> View:
    return b.entrywise(Function.DIVIDE, b.constant(1, x.dtype), b.entrywise(Function.SQRT, x))


@rule("convert_element_type")
def _(b: Builder, eqn: Any, x: View) -> View:
    return b.converted(x, eqn.params["new_dtype"])


@rule("bitcast_convert_type")
def _(b: Builder, eqn: Any, x: View) -> View:
    dtype = b.constant(0, eqn.params["new_dtype"]).dtype
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast to another size")
    return x._replace(dtype=dtype)


@rule("select_n")
def _(b: Builder, eqn: Any, flag: View, *cases: View) -> View:
    if len(cases) != 2:
        raise Unsupported("a choice among other than two")
    whole = all(case.is_contiguous for case in cases) and cases[0].size >= _WORTH_A_BRANCH
    if _truth(flag).is_uniform and whole and any(map(b.is_stored, cases)):
        return control.branch(b, flag, [lambda: [cases[0]], lambda: [cases[1]]], widest(flag, *cases))[0]
    return b.entrywise(Function.SELECT, flag, *cases)


@rule(*_REDUCTIONS)
def _(b: Builder, eqn: Any, x: View) -> View:
    return b.reduced(_REDUCTIONS[eqn.primitive.name], x, eqn.params["axes"])


@rule("reduce_and", "reduce_or")
def _(b: Builder, eqn: Any, x: View) -> View:
    return b.reduced(_LOGICAL[eqn.primitive.name.removeprefix("reduce_")], _truth(x), eqn.params["axes"])


@rule("dot_general")
def _(b: Builder, eqn: Any, *factors: View) -> View:
    (summed, batch), shape, dtype = eqn.params["dimension_numbers"], _shape(eqn), eqn.outvars[0].aval.dtype
    if dtype.kind != "f":
        raise Unsupported("a product of integer matrices")
    zero = b.full(0, dtype, shape)
    if not factors[0].size:
        return zero
    # The nest runs over the result's axes and then the summed ones.
    space, free = (*shape, *(factors[0].shape[axis] for axis in summed[0])), itertools.count(len(batch[0]))

    def spread(factor: View, its_batch: Sequence[int], its_summed: Sequence[int]) -> View:
        places = dict(zip(its_batch, itertools.count())) | dict(zip(its_summed, itertools.count(len(shape))))
        axes = [places[axis] if axis in places else next(free) for axis in range(len(factor.shape) - 1)]
        return b.converted(factor, dtype).broadcast(space, axes)

    result = layout(dtype, (*shape, widest(*factors)))
    to, terms = result.broadcast(space, range(len(shape))), list(map(spread, factors, batch, summed))
    return b.written(result, [nest(to, *terms, term=Term.PRODUCT, combine=Combine.ADD)], zero)


# Moving entries.


@rule("stop_gradient", "optimization_barrier", "copy", "pvary", "reshard")
def _(b: Builder, eqn: Any, *given: View) -> Sequence[View]:
    return given


@rule("reshape")
def _(b: Builder, eqn: Any, x: View) -> View:
    order = eqn.params["dimensions"]
    return b.reshaped(x.transposed(order) if order else x, _shape(eqn))


@rule("squeeze")
def _(b: Builder, eqn: Any, x: View) -> View:
    return x.transposed([axis for axis in range(len(x.shape) - 1) if axis not in eqn.params["dimensions"]])


@rule("transpose")
def _(b: Builder, eqn: Any, x: View) -> View:
    return x.transposed(eqn.params["permutation"])


@rule("broadcast_in_dim")
def _(b: Builder, eqn: Any, x: View) -> View:
    return x.broadcast(_shape(eqn), eqn.params["broadcast_dimensions"])


@rule("iota")
def _(b: Builder, eqn: Any) -> View:
    axis = eqn.params["dimension"]
    return b.iota(_shape(eqn)[axis], eqn.params["dtype"]).broadcast(_shape(eqn), [axis])


@rule("slice")
def _(b: Builder, eqn: Any, x: View) -> View:
    return x.sliced(eqn.params["start_indices"], _shape(eqn), eqn.params["strides"])


@rule("rev")
def _(b: Builder, eqn: Any, x: View) -> View:
    steps = [-1 if axis in eqn.params["dimensions"] else 1 for axis in range(len(_shape(eqn)))]
    return x.sliced([(n - 1) * (step < 0) for n, step in zip(_shape(eqn), steps, strict=True)], _shape(eqn), steps)


@rule("split")
def _(b: Builder, eqn: Any, x: View) -> list[View]:
    sizes = list(map(int, eqn.params["sizes"]))
    starts = itertools.accumulate(sizes, initial=0)
    return [x.part(eqn.params["axis"], start * bool(size), size) for start, size in zip(starts, sizes, strict=False)]


@rule("unstack")
def _(b: Builder, eqn: Any, x: View) -> list[View]:
    return [b.reshaped(x.part(eqn.params["axis"], index, 1), _shape(eqn)) for index in range(len(eqn.outvars))]


@rule("concatenate")
def _(b: Builder, eqn: Any, *parts: View) -> View:
    return b.concatenated(parts, eqn.params["dimension"])


@rule("stack")
def _(b: Builder, eqn: Any, *parts: View) -> View:
    axis, shape = eqn.params["axis"], parts[0].shape[:-1]
    return b.concatenated([b.reshaped(part, (*shape[:axis], 1, *shape[axis:])) for part in parts], axis)


@rule("tile")
def _(b: Builder, eqn: Any, x: View) -> View:
    pairs = [length for pair in zip(eqn.params["reps"], x.shape, strict=False) for length in pair]
    return b.reshaped(x.broadcast(pairs, range(1, len(pairs), 2)), _shape(eqn))


@rule("pad")
def _(b: Builder, eqn: Any, x: View, value: View) -> View:
    """A negative amount crops."""
    config, start = eqn.params["padding_config"], value.broadcast(_shape(eqn))
    if not x.size or not config:
        return start if config else x
    lows, steps = [max(low, 0) for low, _, _ in config], [gap + 1 for *_, gap in config]
    ends = [low + (n - 1) * step + 1 for low, n, step in zip(lows, x.shape, steps, strict=False)]
    crops = [max(-low, 0) for low, _, _ in config]
    whole = [max(end, crop + n) for end, crop, n in zip(ends, crops, _shape(eqn), strict=True)]
    result = layout(x.dtype, (*whole, widest(x, value)))
    padded = b.written(result, [nest(result.sliced(lows, x.shape[:-1], steps), x)], value.broadcast(whole))
    return padded.sliced(crops, _shape(eqn))


@rule("gather")
def _(b: Builder, eqn: Any, x: View, indices: View) -> View:
    numbers, mode, fill = (eqn.params[name] for name in ("dimension_numbers", "mode", "fill_value"))
    return indexing.gather(b, x, indices, _shape(eqn), numbers, mode, fill)


_SCATTERS = {
    "scatter": Combine.SET,
    "scatter-add": Combine.ADD,
    "scatter-max": Combine.MAXIMUM,
    "scatter-min": Combine.MINIMUM,
}


@rule(*_SCATTERS)
def _(b: Builder, eqn: Any, x: View, indices: View, updates: View) -> View:
    combine = _SCATTERS[eqn.primitive.name]
    combine = Combine.MAXIMUM if combine == Combine.ADD and x.dtype == BOOL else combine
    return indexing.scatter(b, x, indices, updates, eqn.params["dimension_numbers"], eqn.params["mode"], combine)


@rule("dynamic_slice")
def _(b: Builder, eqn: Any, x: View, *starts: View) -> View:
    return indexing.dynamic_slice(b, x, starts, _shape(eqn))


@rule("dynamic_update_slice")
def _(b: Builder, eqn: Any, x: View, update: View, *starts: View) -> View:
    return indexing.dynamic_update_slice(b, x, update, starts)


# Calls and control flow.

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@rule(*_CALLS)
def _(b: Builder, eqn: Any, *given: View) -> list[View]:
    return evaluate(b, eqn.params[_CALLS[eqn.primitive.name]], given)


@rule("custom_linear_solve")
def _(b: Builder, eqn: Any, *given: View) -> list[View]:
    lengths = eqn.params["const_lengths"]
    constants = given[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return evaluate(b, eqn.params["jaxprs"].solve, [*constants, *given[sum(lengths) :]])


@rule("platform_index")
def _(b: Builder, eqn: Any) -> View:
    chosen = next(i for i, names in enumerate(eqn.params["platforms"]) if names is None or "cpu" in names)
    return b.constant(chosen, np.int32)


@rule("cond")
def _(b: Builder, eqn: Any, index: View, *given: View) -> list[View]:
    def from_branch(first: int) -> list[View]:
        here = functools.partial(evaluate, b, eqn.params["branches"][first], given)
        if first + 1 == len(eqn.params["branches"]):
            return here()
        later = b.entrywise(Function.GREATER, index, b.constant(first, index.dtype))
        return control.branch(b, later, [here, functools.partial(from_branch, first + 1)], widest(index, *given))

    return from_branch(0)


@rule("while")
def _(b: Builder, eqn: Any, *given: View) -> list[View]:
    tests, constants = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
    return control.loop(
        b,
        lambda state: evaluate(b, eqn.params["cond_jaxpr"], [*given[:tests], *state]),
        lambda state: evaluate(b, eqn.params["body_jaxpr"], [*given[tests:constants], *state]),
        given[constants:],
        widest(*given),
    )


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Of the constants and of the state. JAX 0.12 has a tree in place of the two numbers."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, state, _ = params["ft_in"].unpack()
    return len(constants), len(state)


@rule("scan")
def _(b: Builder, eqn: Any, *given: View) -> list[View]:
    """A loop that carries a count, the state, and the stacked results."""
    length, (constants, carried) = eqn.params["length"], _scan_counts(eqn.params)
    zero, one, last = (b.constant(value, INDEX) for value in (0, 1, length - 1))
    stacks = [b.full(0, out.aval.dtype, out.aval.shape) for out in eqn.outvars[carried:]]

    def turn(state: list[View]) -> list[View]:
        index = b.entrywise(Function.SUBTRACT, last, state[0]) if eqn.params["reverse"] else state[0]

        def read(stack: View) -> View:
            shape = stack.shape[1:-1]
            row = indexing.dynamic_slice(b, stack, [index, *[zero] * len(shape)], (1, *shape)) if stack.size else stack
            return row.transposed(range(1, 1 + len(shape)))

        def written(stack: View, row: View) -> View:
            shape = row.shape[:-1]
            return indexing.dynamic_update_slice(b, stack, row.broadcast((1, *shape)), [index, *[zero] * len(shape)])

        rows = map(read, given[constants + carried :])
        results = evaluate(b, eqn.params["jaxpr"], [*given[:constants], *state[1 : 1 + carried], *rows])
        following = b.entrywise(Function.ADD, state[0], one)
        return [following, *results[:carried], *map(written, state[1 + carried :], results[carried:])]

    def going(state: list[View]) -> list[View]:
        return [b.entrywise(Function.GREATER_EQUAL, last, state[0])]

    start = [*given[constants : constants + carried], *stacks]
    return control.loop(b, going, turn, [zero, *start], widest(*given))[1:] if length else start


@rule("debug_callback")
def _(b: Builder, eqn: Any, *given: View) -> list[View]:
    if len(given) != 1 or not given[0].size:
        raise Unsupported("a callback of other than one array")
    message, batch = b.contiguous(given[0]), sum((scope.batch or () for scope in b.scopes), ())
    b.add(Report, (message.slot,), [], eqn.params["callback"], message, batch, level=b.innermost)
    return []
