"""Files of more than two periods, against the same model written out with a copy of everything in each scenario."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import sqccqp_jax as sq
from tests.io import highs
from tests.io.cases import STORE, STORE_TIME, assert_same, stoch, write


def read(folder, body, core=STORE, time=STORE_TIME, **options):
    return sq.read(write(folder, core, time, stoch(body)), **options)


def split_variables(paths, shift=0.0):
    """The store's optimum. A path is a probability, a label for each period's node, and what differs from the core."""
    rows, limits, ties, cost = [], [], [], []
    for k, (probability, labels, changes) in enumerate(paths):
        data = {"d1": 4, "d2": 5, "d3": 6, "price": 3, "yield": 1, "most": 9} | changes
        cost += [probability * price for price in (1, 2, data["price"], 5)]
        own = np.eye(4 * len(paths))[4 * k : 4 * k + 4]
        rows += [*-np.array([[1, 1, 0, 0], [0.5, 1, 1, 0], [data["yield"], 0.25, 1, 1]]) @ own, own[0], own[2]]
        limits += [-data["d1"], -data["d2"], -data["d3"] - shift * (k == 0), 3, data["most"]]
        for period, node in enumerate(["root", *labels]):
            first = next(j for j, path in enumerate(paths) if ["root", *path[1]][period] == node)
            ties.append(own[period] - np.eye(4 * len(paths))[4 * first + period])
    return optimize.linprog(cost, rows, limits, ties, np.zeros(len(ties))).fun


D1, D2, D3 = {2: 0.3, 6: 0.7}, {3: 0.2, 8: 0.5, 11: 0.3}, {5: 0.6, 14: 0.4}


def independent(seen):
    """The paths of the three demands, if they are seen in these periods."""
    paths = []
    for demands in itertools.product(D1, D2, D3):
        labels = [tuple(d for d, when in zip(demands, seen, strict=True) if when <= period) for period in (1, 2, 3)]
        probability = D1[demands[0]] * D2[demands[1]] * D3[demands[2]]
        paths.append((probability, labels, dict(zip(("d1", "d2", "d3"), demands, strict=True))))
    return paths


def indep(periods=("T1", "T2", "T3"), order=(0, 1, 2)):
    laws = D1, D2, D3
    return "INDEP DISCRETE\n" + "\n".join(
        f" rhs d{i + 1} {value} {periods[i]} {p}" for i in order for value, p in laws[i].items()
    )


def blocks(names):
    return "BLOCKS DISCRETE\n" + "\n".join(
        f" BL {name} T{i} {p}\n rhs d{i} {value}"
        for i, (name, law) in enumerate(zip(names, (D1, D2, D3), strict=True), start=1)
        for value, p in law.items()
    )


UNEVEN = """SCENARIOS DISCRETE
 SC a ROOT 0.1 T0
 x0 cost 1
 rhs d1 2 d2 9
 SC b ROOT 0.2 T1
 rhs d1 7 d3 15
 x2 cost 4.5
 SC c a 0.3 T3
 rhs d2 9 d3 12
 x0 d3 0.5
 SC d b 0.15 T2
 UP bnd x2 1
 rhs d2 8
 SC e ROOT 0.05 T2
 rhs d2 10
 SC f ROOT 0.2 T3
 rhs d3 13"""
UNEVEN_PATHS = [
    (0.1, "aaa", {"d1": 2, "d2": 9}),
    (0.2, "bbb", {"d1": 7, "d3": 15, "price": 4.5}),
    (0.3, "aac", {"d1": 2, "d2": 9, "d3": 12, "yield": 0.5}),
    (0.15, "bdd", {"d1": 7, "d2": 8, "d3": 15, "price": 4.5, "most": 1}),
    (0.05, "ree", {"d2": 10}),
    (0.2, "rrf", {"d3": 13}),
]


@pytest.mark.parametrize(
    ("body", "seen", "parents"),
    [
        (indep(), (1, 2, 3), (2, 3, 2)),
        (indep(order=(2, 0, 1)), (1, 2, 3), (2, 3, 2)),
        (indep(("", "", "")), (1, 2, 3), (2, 3, 2)),
        (indep(("t1", "t1", "t2")), (1, 1, 2), (6, 2, 1)),
        (blocks("abc"), (1, 2, 3), (2, 3, 2)),
        (blocks("aaa"), (1, 2, 3), (2, 3, 2)),
    ],
    ids=["indep", "any order", "no periods", "seen early", "blocks", "one name"],
)
def test_independent_parts(tmp_path, body, seen, parents):
    model = read(tmp_path, body)
    tree = model.problem()
    assert (tree.parents, model.node_counts) == (parents, (1, *np.cumprod(parents)))
    assert highs.optimum(tree) == pytest.approx(split_variables(independent(seen)), rel=1e-9)


def test_scenarios_branch_where_they_say(tmp_path):
    model = read(tmp_path, UNEVEN)
    assert (model.node_counts, model.names.scenarios) == ((1, 3, 5, 6), tuple("abcdef"))
    assert highs.optimum(model.problem()) == pytest.approx(split_variables(UNEVEN_PATHS), rel=1e-9)


def test_scenarios_mix_with_independent_parts(tmp_path):
    tree = read(tmp_path, f"{UNEVEN}\nINDEP DISCRETE ADD\n rhs d3 0 T2 0.5\n rhs d3 4 T2 0.5").problem()
    paths = [
        (p / 2, [labels[0], (labels[1], more), (labels[2], more)], changes | {"d3": changes.get("d3", 6) + more})
        for (p, labels, changes), more in itertools.product(UNEVEN_PATHS, (0, 4))
    ]
    assert highs.optimum(tree) == pytest.approx(split_variables(paths), rel=1e-9)


def test_an_explicit_time_file(tmp_path):
    rows, columns = "ROWS\n d3 T3\n d1 T1\n d2 T2", "COLUMNS\n x3 T3\n x0 T0\n x2 T2\n x1 T1"
    explicit = f"TIME\nPERIODS EXPLICIT\n T0\n T1\n T2\n T3\n{rows}\n{columns}\nENDATA"
    assert_same(read(tmp_path, UNEVEN, time=explicit).problem(), read(tmp_path, UNEVEN).problem())


def test_periods_that_the_time_file_calls_otherwise(tmp_path):
    with pytest.warns(UserWarning, match="'P1' is not in the time file"):
        renamed = read(tmp_path, indep(("P1", "P2", "P3"))).problem()
    assert_same(renamed, read(tmp_path, indep()).problem())
    body = "SCENARIOS\n SC a ROOT .5\n rhs d1 1\n SC b a .25\n rhs d2 2\n SC c b .25\n rhs d3 3"
    with pytest.warns(UserWarning, match="where it first differs"):
        assert read(tmp_path, body).node_counts == (1, 1, 2, 3)


def test_a_node_weighs_what_its_path_says_if_probabilities_miss_1(tmp_path):
    with pytest.warns(UserWarning, match="sum to 0.8"):
        tree = read(tmp_path, "INDEP DISCRETE\n rhs d3 20 0.4\n rhs d3 30 0.4", STORE.replace("x3 cost 5", "x3 cost 1"))
    # Three at 1 and 3.5 at 2 meet the first two demands. The last then lacks 16.125 or 26.125.
    assert highs.optimum(tree.problem()) == pytest.approx(3 + 2 * 3.5 + 0.4 * (16.125 + 26.125))


def test_only_what_varies_has_an_axis_of_nodes(tmp_path):
    stages = read(tmp_path, indep()).problem().stages
    assert [stage.ineq.b.shape for stage in stages[1:]] == [(2, 1), (6, 1), (12, 1)]
    assert {matrix.ndim for stage in stages[1:] for matrix in (stage.ineq.A, stage.ineq.T)} == {2}
    assert [stage.cost.q.shape for stage in stages] == [(1,), (2,), (3,), (1,)]  # x0 is copied twice, and x1 once


def test_results_hide_the_copies(tmp_path):
    model = read(tmp_path, UNEVEN)
    named = model.by_name(sq.solve(model.problem()))
    assert named["objective"] == pytest.approx(split_variables(UNEVEN_PATHS))
    assert {name: len(values) for name, values in named["y"].items()} == {"x1": 3, "x2": 5, "x3": 6}
    assert list(named["second_duals"]) == ["d1", "d2", "d3"]
    slope = (split_variables(UNEVEN_PATHS, 1e-3) - split_variables(UNEVEN_PATHS)) / 1e-3
    assert named["second_duals"]["d3"][0] == pytest.approx(slope, abs=1e-6)


def test_a_cone_may_reach_past_its_parent(tmp_path):
    """The radius t is chosen two periods before u, which is as large as u² + x² ≤ t² − 1 allows."""
    core = (
        "NAME\nROWS\n N cost\n L reach\nCOLUMNS\n x cost 0\n t cost 0\n w cost 1\n u cost -1\nRHS\n rhs reach -1\n"
        "BOUNDS\n FX b x 2\n UP b t 3\nQCMATRIX reach\n x x 1\n u u 1\n t t -1\nENDATA"
    )
    periods = "TIME\nPERIODS\n x cost A\n t reach B\n w reach C\n u reach D\nENDATA"
    model = read(tmp_path, "INDEP DISCRETE\n UP b t 3 0.25\n UP b t 4 0.75", core, periods)
    named, u = model.by_name(sq.solve(model.problem())), np.sqrt([9 - 5, 16 - 5])
    np.testing.assert_allclose(named["y"]["u"], u, rtol=1e-6)
    np.testing.assert_allclose(named["second_duals"]["reach"], [-0.25, -0.75] / (2 * u), rtol=1e-4)
    with pytest.raises(sq.ReadError, match="lower bound of column 't' in scenario 2 is beyond 0"):
        read(tmp_path, "INDEP DISCRETE\n LO b t 1 0.5\n LO b t -1 0.5", core, periods).problem()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (indep(("T2", "T2", "T3")), "'rhs d1' is seen in period 'T2', but changes .* row 'd1', which .* 'T1' needs"),
        ("INDEP NORMAL\n rhs d2 5 T3 1", "seen in period 'T3'.* 'T2' needs"),
        (UNEVEN.replace("d2 9 d3 12", "d2 8"), r"sto:9: scenario 'c' is seen in period 'T3', but changes .* 'd2'"),
        (indep(("T1", "T2", "T4")), "'T4' is not in the time file"),
        ("INDEP DISCRETE\n x3 d1 1 0.5\n x3 d1 0 0.5", "period 'T3' in a row of the earlier period 'T1'"),
        ("INDEP DISCRETE\n x0 cost 1 0.5\n x0 cost 2 0.5", "belongs to the first stage"),
        (UNEVEN.replace("rhs d2 10", "rhs d2 1e30"), "row 'd2' in scenario e is infinite"),
    ],
)
def test_refusals(tmp_path, body, message):
    with pytest.raises(sq.ReadError, match=message):
        read(tmp_path, body).problem()


def test_a_huge_tree_is_counted_and_can_be_sampled(tmp_path):
    records = [f" rhs d{i} {value} 0.001" for i in (1, 2, 3) for value in range(1000)]
    model = read(tmp_path, "\n".join(["INDEP DISCRETE", *records]))
    with pytest.raises(sq.ReadError, match=r"1,000,000,000 scenarios, on a tree of 1,001,001,001 nodes.*--sample"):
        model.problem()
    assert model.sample(jax.random.key(0), 1000).parents == (10, 10, 10)
    assert model.sample(jax.random.key(0), [4, 1, 2]).parents == (4, 1, 2)
    uneven = model.sample(jax.random.key(0), 50)
    assert (len(uneven.probabilities), uneven.probabilities.sum()) == (50, pytest.approx(1))
    with pytest.warns(UserWarning, match="foresee period 'T3'. It takes 8"):
        model.sample(jax.random.key(0), 5)
    with pytest.raises(sq.ReadError, match="each of 3 later stages, but has 2"):
        model.sample(jax.random.key(0), (4, 4))


def test_a_stratified_sample_of_a_tree_can_be_exact(tmp_path):
    tree = read(tmp_path, indep()).sample(jax.random.key(1), (10, 10, 5), latin_hypercube=True)
    assert highs.optimum(tree) == pytest.approx(split_variables(independent((1, 2, 3))), rel=1e-9)


@pytest.mark.parametrize("latin_hypercube", [False, True])
def test_a_sample_follows_the_branches_of_its_scenarios(tmp_path, latin_hypercube):
    tree = read(tmp_path, UNEVEN).sample(jax.random.key(2), (3000, 2, 2), latin_hypercube=latin_hypercube)
    demands = [np.repeat(-stage.ineq.b[:, 0], below) for stage, below in zip(tree.stages[1:], (4, 2, 1), strict=True)]
    drawn = list(zip(*demands, strict=True))
    paths = [tuple(changes.get(f"d{i}", i + 3) for i in (1, 2, 3)) for _, _, changes in UNEVEN_PATHS]
    assert set(drawn) == set(paths)
    counts = [drawn[::4].count(path) for path in paths]
    assert stats.chisquare(counts, [3000 * p for p, _, _ in UNEVEN_PATHS]).pvalue > 0.01


def test_a_continuous_variable_is_drawn_when_it_is_seen(tmp_path):
    model = read(tmp_path, "INDEP UNIFORM\n rhs d3 0 T2 1")
    assert model.node_counts == (1, 1, math.inf, math.inf)
    tree = model.sample(jax.random.key(0), (2, 5, 3), latin_hypercube=True)
    demands = -np.reshape(tree.stages[3].ineq.b, (2, 5, 3))
    assert (np.ptp(demands, axis=2) == 0).all()
    np.testing.assert_array_equal(np.sort((5 * demands[..., 0]).astype(int)), [range(5)] * 2)
    assert model.sample(jax.random.key(0), 7).parents == (1, 7, 1)
