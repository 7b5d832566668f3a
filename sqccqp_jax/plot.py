"""Plots of a solve. Each function draws on the axes given, or else on a new figure, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._solution import Solution
from ._tree import Tree, node_weights, parent_indices
from .analysis import Evaluation

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("Plots need Matplotlib: pip install matplotlib", name=error.name) from error

__all__ = ["convergence", "scenario_costs", "scenario_tree", "trajectories"]

_DISTINCT_COLOURS = 10
"""In Matplotlib's default cycle."""
_NAMED_ON_A_SCALE = 4
_THINNEST, _THICKEST = 0.3, 4.0
"""In points, the widths of a tree's branches of probability 0 and 1."""


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """The residuals, the gap and the barrier parameter in each iteration of one solve."""
    if np.ndim(solution.iterations):
        raise ValueError("convergence takes one solution, not a batch")
    ax = ax or plt.subplots(layout="constrained")[1]
    labels = {"primal_residual": "primal residual", "dual_residual": "dual residual", "gap": "gap", "mu": "μ"}
    for name, label in labels.items():
        values = np.asarray(getattr(solution.history, name))[: int(solution.iterations) + 1]
        ax.plot(np.where(values > 0, values, np.nan), marker=".", label=label)
    ax.set(xlabel="iteration", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def scenario_costs(evaluation: Evaluation, ax: Axes | None = None, *, label: str | None = None, bins: Any = 30) -> Axes:
    """The distribution of a decision's cost, with a dashed line at its mean. Reuse `ax` to compare decisions.

    Scenarios with no finite cost are left out of both, and the legend gives their probability.
    """
    ax = ax or plt.subplots(layout="constrained")[1]
    costs, probabilities = np.asarray(evaluation.costs), np.asarray(evaluation.probabilities)
    finite = np.isfinite(costs)
    if not finite.all():
        label = f"{label or 'cost'} (none finite with probability {probabilities[~finite].sum():.3g})"
    _, _, bars = ax.hist(costs[finite], bins, weights=probabilities[finite], alpha=0.6, label=label)
    if probabilities[finite].sum() > 0:
        mean = np.average(costs[finite], weights=probabilities[finite])
        ax.axvline(mean, color=bars[0].get_facecolor(), alpha=1.0, linestyle="--")  # type: ignore[index, union-attr]
    ax.set(xlabel="cost", ylabel="probability")
    if label:
        ax.legend()
    return ax


def scenario_tree(tree: Tree, solution: Solution, variable: int | Sequence[int], ax: Axes | None = None) -> Axes:
    """A variable's value at each node, by stage. A line joins a node to its parent, and is wider the likelier it is.

    `variable` is an index into a node's variables, or a sequence with one for each stage. The dashed line is the mean.
    """
    if np.ndim(solution.iterations):
        raise ValueError("scenario_tree takes one solution, not a batch")
    decisions, parents = [np.asarray(solution.x)[None], *map(np.asarray, solution.y)], parent_indices(tree.parents)
    if np.ndim(variable) and np.shape(variable) != (len(decisions),):
        raise ValueError(f"variable must be one index, or one for each of the {len(decisions)} stages")
    indices = np.broadcast_to(variable, len(decisions))
    values = [stage[:, index] for stage, index in zip(decisions, indices, strict=True)]
    shares = node_weights(np.ones(len(values[-1])) if tree.probabilities is None else tree.probabilities, parents)

    ax = ax or plt.subplots(layout="constrained")[1]
    for stage, above in enumerate(parents, start=1):
        ends = np.broadcast_arrays(stage - 1, values[stage - 1][above], stage, values[stage])
        widths = _THINNEST + (_THICKEST - _THINNEST) * np.sqrt(shares[stage] / shares[0])
        branches = list(np.stack(ends, axis=1).reshape(-1, 2, 2))
        ax.add_collection(LineCollection(branches, linewidths=widths, colors="C0", alpha=0.6))
    ax.plot(list(map(np.dot, values, shares)) / shares[0], "--", color="black", marker=".", label="mean")
    ax.set(xlabel="stage")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def trajectories(solution: Solution, axes: Sequence[Axes] | None = None, *, scenarios: int = 30) -> tuple[Axes, Axes]:
    """The states and the controls of a control solution, on a pair of axes.

    Each component has its own dashes, and each scenario its own colour. The first stage is bold and black, unless it is
    the only one. At most `scenarios` evenly spaced scenarios are drawn. Beyond ten, their colours run along a scale, of
    which the legend names a few.
    """
    above, below = plt.subplots(2, sharex=True, layout="constrained")[1] if axes is None else axes
    x, y = solution.x, solution.y
    two_stages = hasattr(y, "states")
    _draw_path(above, below, x.times, x.states, x.controls, "black" if two_stages else None, labelled=True, linewidth=2)
    if two_stages:
        states, controls = np.asarray(y.states), np.asarray(y.controls)
        drawn = _evenly_spaced(len(states), scenarios)
        few = len(drawn) <= _DISTINCT_COLOURS
        named = drawn if few else drawn[_evenly_spaced(len(drawn), _NAMED_ON_A_SCALE)]
        for place, k in enumerate(drawn):
            colour = f"C{place}" if few else plt.colormaps["viridis"](place / (len(drawn) - 1))
            _draw_path(above, below, y.times, states[k], controls[k], colour, labelled=False, linewidth=1)
            if k in named:
                above.lines[-states.shape[-1]].set_label(f"scenario {k}")
    above.set(ylabel="state")
    below.set(xlabel="time", ylabel="control")
    for ax in (above, below):
        ax.legend(fontsize="small", ncols=1 + len(ax.get_legend_handles_labels()[1]) // 7)
    return above, below


def _evenly_spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


def _draw_path(
    above: Axes, below: Axes, times: Any, states: Any, controls: Any, colour: Any, labelled: bool, linewidth: float
) -> None:
    def style(kind: str, i: int) -> dict[str, Any]:
        dashes = (0, (4, 1.5, *(1, 1.5) * (i - 1))) if i else "solid"
        label = f"{kind} {i}" if labelled else None
        return {"color": colour or f"C{i}", "linestyle": dashes, "linewidth": linewidth, "label": label}

    times = np.asarray(times)
    for i, state in enumerate(np.asarray(states).T):
        above.plot(times, state, **style("state", i))
    for i, control in enumerate(np.asarray(controls).T):
        below.stairs(control, times, baseline=None, **style("control", i))
