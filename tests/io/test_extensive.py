"""Extensive forms that PuLP writes, against HiGHS on the whole file."""

import highspy
import jax
import numpy as np
import pulp
import pytest

import sqccqp_jax as sq
from tests.io import highs
from tests.io.cases import write

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pulp")

K = 7


def write_plan(path, ties=None, lacking=(), joined=(), loose=False, words=False, maximise=False):
    """Capacity for three products, then in each scenario what to make, on one line, and what to buy."""
    rng, model = np.random.default_rng(0), pulp.LpProblem("plan", pulp.LpMaximize if maximise else pulp.LpMinimize)
    tags = ["abcdefg"[k] if words else k for k in range(K)]
    own = [[pulp.LpVariable(f"cap({tag},{j})", 0) for j in range(3)] for tag in tags]
    x = [pulp.LpVariable(f"build({j})", 0) for j in range(3)] if ties in (None, "star") else own[0]
    cost, bought = pulp.lpDot([1, 1.5, 2], x), []
    model += pulp.lpSum(x) <= 20, "site"
    for k, (tag, weight) in enumerate(zip(tags, rng.dirichlet(np.full(K, 5)), strict=True)):
        make = [pulp.LpVariable(f"make({tag},{j})", 0) for j in range(3)]
        for j in range(3):
            buy = 0 if j == 0 and k in lacking else pulp.LpVariable(f"buy({tag},{j})", 0)
            model += make[j] <= rng.uniform(0.7, 1) * (own[k] if ties else x)[j], f"limit({tag},{j})"
            if j == 1 and k in lacking:
                cost += weight * 0.1 * buy
            elif j == 1:
                model += make[j] + buy == rng.uniform(2, 9), f"need({tag},{j})"
            else:
                model += make[j] + buy >= rng.uniform(2, 9), f"need({tag},{j})"
            if ties == "star" or (ties == "chain" and k) or ties == "ring":
                model += (j + 1) * (own[k][j] - (x if ties == "star" else own[k - 1])[j]) == 0, f"tie({tag},{j})"
            cost += weight * ((0.2 + j / 7) * make[j] + (4 + j) * buy)
            bought.append(weight * buy)
        model += pulp.lpSum(make) <= 15, f"line({tag})"
        if loose:
            cost += weight * pulp.LpVariable(f"fee({tag})", 1 + k, 9)
    if "budget" in joined:
        model += pulp.lpSum(bought) + 0.1 * x[0] <= 7, "budget"
    if "quota" in joined:
        model += pulp.lpSum(bought[2::3]) == 3, "quota"
    if "pair" in joined:
        model += bought[2] + bought[5] >= 1, "pair"
    model += -cost if maximise else cost
    model.writeMPS(path, with_objsense=True)
    return path


def by_highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    lp, solution = solver.getLp(), solver.getSolution()
    values, duals = (
        zip(lp.col_names_, solution.col_value, strict=True),
        zip(lp.row_names_, solution.row_dual, strict=True),
    )
    return solver.getObjectiveValue(), dict(values), dict(duals)


@pytest.mark.parametrize(
    ("kind", "pattern", "count", "width"),
    [
        ({}, "build*", K, 6),
        ({"words": True}, "build(?)", K, 6),
        ({"loose": True}, "build*", K, 7),
        ({"lacking": (0, 4)}, "build*", K, 6),
        ({"lacking": (0, 4), "words": True}, "build*", K, 6),
        ({"ties": "star"}, "build*", K, 9),
        ({"ties": "chain"}, "cap(0,*", K, 9),
        ({"ties": "chain"}, "cap*", K, 9),
        ({"ties": "ring"}, "cap(3,*", K, 9),
    ],
    ids=str,
)
def test_the_scenarios_are_found(tmp_path, kind, pattern, count, width):
    path = write_plan(tmp_path / "plan.mps", **kind)
    problem = sq.read(path, first_stage=pattern).problem()
    assert (problem.first.cost.q.shape, problem.second.cost.q.shape) == ((3,), (count, width))
    assert problem.expectation is None
    assert highs.optimum(problem) == pytest.approx(by_highs(path)[0], rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        ({"ties": "chain", "maximise": True}, "cap(2,*"),
        ({"lacking": (0, 4), "joined": ("budget", "quota", "pair")}, "build*"),
    ],
    ids=["chain", "unlike and joined"],
)
def test_results_keep_the_files_names(tmp_path, kind, pattern):
    path = write_plan(tmp_path / "plan.mps", **kind)
    model, (objective, values, duals) = sq.read(path, first_stage=[pattern]), by_highs(path)
    solution = sq.solve(model.problem())
    named = model.by_name(solution)
    assert (solution.status, len(solution.y), named["objective"]) == (sq.Status.SOLVED, K, pytest.approx(objective))
    assert named["x"] | named["y"] == pytest.approx(values, abs=1e-5)
    assert named["first_duals"] | named["second_duals"] == pytest.approx(duals, abs=1e-5)
    assert named["first_duals"].keys() - {"site"} == set(kind.get("joined", ()))


def test_what_the_scenarios_share_is_held_once(tmp_path):
    second = sq.read(write_plan(tmp_path / "plan.mps"), first_stage="build*").problem().second
    assert (second.ineq.A.ndim, second.ineq.T.ndim, second.lower.ndim, second.upper) == (2, 3, 1, None)


def curved(extra=""):
    """Three scenarios with a quadratic cost. The first two have a cone over x, and the last two a quadratic row."""
    columns = "".join(f" a{k} cost {-k - 1} s{k} 1\n b{k} cost -1 s{k} 1\n t{k} cost 0.5 s{k} -1\n" for k in range(3))
    cost = "".join(f" a{k} a{k} {k + 1}\n a{k} b{k} 0.5\n b{k} b{k} 2\n" for k in range(3))
    cones = "".join(f"QCMATRIX c{k}\n x x 1\n a{k} a{k} {k + 2}\n t{k} t{k} -1\n" for k in (0, 1))
    rows = "".join(f"QCMATRIX q{k}\n a{k} a{k} 1\n b{k} b{k} {k}\n" for k in (1, 2))
    return (
        "NAME\nROWS\n N cost\n L s0\n L s1\n L s2\n L c0\n L c1\n L q1\n L q2\nCOLUMNS\n x cost -2 q1 0.1\n"
        f"{columns}RHS\n rhs cost 4 q1 0.3\n rhs q2 0.2\nQUADOBJ\n x x 1\n{cost}{extra}{cones}{rows}ENDATA"
    )


def test_quadratic_terms_and_cones_in_some_scenarios(tmp_path):
    (tmp_path / "curved.mps").write_text(curved())
    whole, split = (sq.read(tmp_path / "curved.mps", first_stage=patterns) for patterns in (None, "x"))
    expected, named = (model.by_name(sq.solve(model.problem())) for model in (whole, split))
    assert (split.scenario_count, named["objective"]) == (3, pytest.approx(expected["objective"]))
    assert named["x"] | named["y"] == pytest.approx(expected["x"], abs=1e-5)
    assert named["second_duals"] == pytest.approx(expected["first_duals"], abs=1e-4)


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        (["build*", "built[*"], r"the pattern 'built\[\*' matches no column.*'build\(0\)', 'buy\(0,0\)'"),
        (["build(0)"], r"does not fall apart.* 44 of the 44 columns.*most rows are 'build\(1\)', 'build\(2\)'"),
        (["*"], "match every column"),
    ],
)
def test_a_wrong_first_stage(tmp_path, patterns, message):
    with pytest.raises(sq.ReadError, match=message):
        sq.read(write_plan(tmp_path / "plan.mps"), first_stage=patterns)


def test_more_joining_rows_than_scenarios_raise_a_warning(tmp_path):
    model, x = pulp.LpProblem("chains"), pulp.LpVariable("x", 0)
    chains = [[pulp.LpVariable(f"{name}{t}", 0) for t in range(20)] for name in "ab"]
    model += x + pulp.lpSum(chains)
    for chain in chains:
        for t in range(19):
            model += x + chain[t] + 2 * chain[t + 1] >= t
    for t in (0, 10, 19):
        model += chains[0][t] + chains[1][t] >= 1, f"both{t}"
    model.writeMPS(tmp_path / "chains.mps")
    with pytest.warns(UserWarning, match="3 rows, such as 'both0', join only 2 scenarios"):
        sq.read(tmp_path / "chains.mps", first_stage="x")


def test_other_refusals(tmp_path):
    (tmp_path / "curved.mps").write_text(curved(" x b1 0.1\n"))
    with pytest.raises(sq.ReadError, match=r"the objective has quadratic terms across the stages.* equals 'x'"):
        sq.read(tmp_path / "curved.mps", first_stage="x")
    with pytest.raises(sq.ReadError, match="cannot be sampled"):
        sq.read(write_plan(tmp_path / "plan.mps"), first_stage="build*").sample(jax.random.key(0), 3)
    with pytest.raises(ValueError, match="one or more patterns"):
        sq.read(tmp_path / "plan.mps", first_stage=[])
    with pytest.raises(sq.ReadError, match=r"news\.tim: this gives the stages"):
        sq.read(write(tmp_path) / "news.cor", first_stage="buy")
