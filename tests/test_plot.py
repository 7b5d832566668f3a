import io
from dataclasses import replace
from types import SimpleNamespace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax import analysis, plot
from tests.test_analysis import CHANCES, costs, newsvendor

mpl.use("agg")


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    plt.gcf().savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_convergence_ends_at_the_final_gap():
    solution = sq.solve(newsvendor())
    ax = plot.convergence(solution)
    gap = next(line for line in ax.lines if line.get_label() == "gap").get_ydata()
    assert (len(gap), gap[-1], ax.get_yscale()) == (solution.iterations + 1, solution.gap, "log")


def test_scenario_costs_are_weighted_and_infeasible_ones_declared():
    evaluation = analysis.evaluate(newsvendor(), [70.0])
    ax = plot.scenario_costs(replace(evaluation, costs=evaluation.costs.at[2].set(np.inf)), label="plan")
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches if bar.get_height()], CHANCES[1::-1])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.average(costs(70)[:2], weights=CHANCES[:2]), rtol=1e-6)
    assert "0.3" in ax.get_legend().get_texts()[0].get_text()


def test_trajectories_hold_each_control_over_its_interval():
    rng = np.random.default_rng(0)
    x = SimpleNamespace(times=np.linspace(0, 1, 5), states=rng.random((5, 2)), controls=rng.random((4, 1)))
    y = SimpleNamespace(times=np.linspace(1, 2, 4), states=rng.random((9, 4, 2)), controls=rng.random((9, 3, 1)))
    above, below = plot.trajectories(SimpleNamespace(x=x, y=y), scenarios=3)
    assert (len(above.lines), len(below.patches)) == (2 * (1 + 3), 1 + 3)
    np.testing.assert_array_equal(above.lines[-1].get_xydata(), np.column_stack([y.times, y.states[-1, :, 1]]))
    np.testing.assert_array_equal(below.patches[0].get_data().values, x.controls[:, 0])
    np.testing.assert_array_equal(below.patches[0].get_data().edges, x.times)


@pytest.mark.parametrize(("count", "named"), [(3, [0, 1, 2]), (25, [0, 8, 16, 24])])
def test_trajectories_tell_scenarios_and_components_apart(count, named):
    x = SimpleNamespace(times=np.arange(3), states=np.zeros((3, 2)), controls=np.zeros((2, 1)))
    level = np.arange(count)[:, None, None]
    y = SimpleNamespace(times=2 + np.arange(3), states=level * np.ones((1, 3, 2)), controls=level * np.ones((1, 2, 1)))
    above, below = plot.trajectories(SimpleNamespace(x=x, y=y))
    colours = [mpl.colors.to_hex(line.get_color()) for line in above.lines]
    assert len(set(colours)) == 1 + count
    assert colours[::2] == colours[1::2] == [mpl.colors.to_hex(patch.get_edgecolor()) for patch in below.patches]
    assert [line.get_linestyle() for line in above.lines] == ["-", "--"] * (1 + count)
    legend = [text.get_text() for text in above.get_legend().get_texts()]
    assert legend == ["state 0", "state 1", *(f"scenario {k}" for k in named)]
    assert [line.get_ydata()[0] for line in above.lines if line.get_label().startswith("scenario")] == named


def test_a_tree_s_branches_join_each_node_to_its_parent():
    tree = sq.Tree([None] * 3, [2, [1, 0, 1]], np.array([0.5, 0.25, 0.25]))
    y = np.array([[9.0, 2], [9, 4]]), np.array([[5.0], [6], [7]])
    ax = plot.scenario_tree(tree, SimpleNamespace(x=np.ones(1), y=y, iterations=3), [0, 1, 0])
    np.testing.assert_array_equal(
        ax.collections[1].get_segments(), [[[1, 4], [2, 5]], [[1, 2], [2, 6]], [[1, 4], [2, 7]]]
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, 3.5, 5.75])
    assert np.diff(ax.collections[0].get_linewidths()) > 0
