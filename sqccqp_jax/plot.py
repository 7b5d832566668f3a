"""Plots of a solve. Each function draws on the axes given, or else on a new figure, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._solution import Solution
from .analysis import Evaluation

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("Plots need Matplotlib: pip install 'sqccqp_jax[plot]'", name=error.name) from error

__all__ = ["convergence", "scenario_costs", "trajectories"]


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


def trajectories(solution: Solution, axes: Sequence[Axes] | None = None, *, scenarios: int = 30) -> tuple[Axes, Axes]:
    """The states and the controls of a control solution, on a pair of axes, with a colour for each component.

    The first stage is bold. The second is faint, for at most `scenarios` evenly spaced scenarios.
    """
    above, below = plt.subplots(2, sharex=True, layout="constrained")[1] if axes is None else axes
    _draw_path(above, below, solution.x.times, solution.x.states, solution.x.controls, labelled=True, linewidth=2.0)
    if hasattr(solution.y, "states"):
        states, controls = np.asarray(solution.y.states), np.asarray(solution.y.controls)
        for k in np.linspace(0, len(states) - 1, min(scenarios, len(states))).round().astype(int):
            _draw_path(above, below, solution.y.times, states[k], controls[k], labelled=False, linewidth=0.8, alpha=0.4)
    above.set(ylabel="state")
    below.set(xlabel="time", ylabel="control")
    above.legend()
    below.legend()
    return above, below


def _draw_path(above: Axes, below: Axes, times: Any, states: Any, controls: Any, labelled: bool, **style: Any) -> None:
    times = np.asarray(times)
    for i, state in enumerate(np.asarray(states).T):
        above.plot(times, state, color=f"C{i}", label=f"state {i}" if labelled else None, **style)
    for i, control in enumerate(np.asarray(controls).T):
        below.stairs(control, times, baseline=None, color=f"C{i}", label=f"control {i}" if labelled else None, **style)
