import itertools
import math

import jax
import numpy as np
import pytest
from scipy import stats

import sqccqp_jax as sq
from tests.io import highs
from tests.io.cases import CORE, OPTIMUM, STOCH, assert_same, stoch, write
from tests.io.highs import dense

DEMANDS, PRICES = {60: 0.25, 100: 0.5, 140: 0.25}, {2: 0.4, 4: 0.6}
JOINT = [(d, price, DEMANDS[d] * PRICES[price]) for d, price in itertools.product(DEMANDS, PRICES)]


def lines(header, records):
    return "\n".join([header, *records]) + "\n"


FORMS = {
    "indep": lines("INDEP DISCRETE", [f" rhs demand {d} second {p}" for d, p in DEMANDS.items()])
    + lines("INDEP DISCRETE REPLACE", [f" sell cost {-price} {p}" for price, p in PRICES.items()]),
    "modifiers": lines("INDEP DISCRETE ADD", [f" RIGHT demand {d - 100} T2 {p}" for d, p in DEMANDS.items()])
    + lines("BLOCKS DISCRETE MULTIPLY", [f" BL b T2 {p}\n sell cost {price / 3}" for price, p in PRICES.items()]),
    "blocks": lines(
        "INDEP DISCRETE\nBLOCKS DISCRETE",
        [f" BL b second {p}\n rhs demand {d}\n sell cost {-price}" for d, price, p in JOINT],
    ),
    "scenarios": lines(
        "SCENARIOS DISCRETE",
        [f" SC s{k} 'ROOT' {p} second\n rhs demand {d}\n sell cost {-c}" for k, (d, c, p) in enumerate(JOINT)],
    ),
}


def read(folder, body, **files):
    return sq.read(write(folder, stoch=stoch(body), **files))


def demands(problem):
    return np.asarray(problem.second.ineq.b)[:, 1]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_optimum(tmp_path, form):
    by_search = min(x - sum(p * price * min(x, d) for d, price, p in JOINT) for x in DEMANDS)
    model = read(tmp_path, FORMS[form])
    assert model.scenario_count == 6
    assert highs.optimum(model.problem()) == pytest.approx(by_search, rel=1e-12)


def test_only_what_varies_has_a_scenario_axis(tmp_path):
    outcomes = [f" BL b 0.5\n rhs demand {d} shelf 70\n sell cost -5 stock 2" for d in (1, 2)]
    problem = read(tmp_path, lines("BLOCKS DISCRETE", outcomes)).problem()
    rows = problem.second.ineq
    assert (rows.b.shape, rows.A.shape, rows.T.shape, problem.second.lower.shape) == ((2, 2), (2, 1), (2, 1), (1,))
    assert (problem.first.ineq.b, problem.second.cost.q, dense(rows.A)[0]) == (70, -5, 2)


def test_a_block_inherits_from_its_first_outcome(tmp_path):
    body = "BLOCKS\n BL b 0.5\n rhs demand 7 stock 1\n BL b 0.25\n rhs stock 2 demand 8\n BL b 0.25\n sell cost -9"
    second = read(tmp_path, body).problem().second
    np.testing.assert_array_equal(second.ineq.b, [[1, 7], [2, 8], [1, 7]])
    np.testing.assert_array_equal(second.cost.q, [[-3], [-3], [-9]])


def test_a_scenario_inherits_from_its_parent(tmp_path):
    body = "SCENARIOS\n SC a ROOT .25 first\n rhs demand 7\n SC b a .25 second\n rhs stock 2\n SC c b .25 second\n"
    model = read(tmp_path, body + " SC d root .25")
    np.testing.assert_array_equal(model.problem().second.ineq.b, [[0, 7], [2, 7], [2, 7], [0, 100]])
    assert model.names.scenarios == ("a", "b", "c", "d")


def test_everything_in_the_second_stage_can_be_random(tmp_path):
    first = " buy stock -0.5 demand 0.1\n sell stock 2\n rhs cost 6\n UP bnd sell 30\n LO sell 1\n rng demand 90"
    second = read(tmp_path, f"BLOCKS\n BL b 0.5\n BL b 0.5\n{first}").problem().second
    np.testing.assert_array_equal(dense(second.ineq.T)[..., 0], [[-1, 0, 0], [-0.5, 0.1, -0.1]])
    np.testing.assert_array_equal(dense(second.ineq.A)[..., 0], [[1, 1, -1], [2, 1, -1]])
    np.testing.assert_array_equal(second.ineq.b, [[0, 100, np.inf], [0, 100, -10]])
    np.testing.assert_array_equal([second.lower, second.upper], [[[0], [1]], [[np.inf], [30]]])
    np.testing.assert_array_equal(second.cost.constant, [0, -6])


def test_additions_to_one_number_accumulate(tmp_path):
    body = "BLOCKS DISCRETE ADD\n BL a .5\n rhs demand 1\n BL a .5\n rhs demand 2\n BL b .5\n BL b .5\n rhs demand 10"
    np.testing.assert_array_equal(demands(read(tmp_path, body).problem()), [101, 111, 102, 112])


@pytest.mark.parametrize("name", ["BL", "SC", "UP", "ROWS", "INDEP", "TIME"])
def test_a_column_may_be_named_like_a_keyword(tmp_path, name):
    time = f"TIME\nPERIODS\n buy shelf first\n {name} stock second\nENDATA"
    for form in ("indep", "blocks", "scenarios"):
        expected = read(tmp_path, FORMS[form]).problem()
        renamed = read(tmp_path, FORMS[form].replace("sell", name), core=CORE.replace("sell", name), time=time)
        assert_same(renamed.problem(), expected)


def test_probabilities_are_used_as_written_and_rescaled_in_a_sample(tmp_path):
    with pytest.warns(UserWarning, match=r"news\.sto:3: .*sum to 0\.8"):
        model = read(tmp_path, "INDEP DISCRETE\n rhs demand 1 0.2\n rhs demand 2 0\n rhs demand 3 0.6")
    np.testing.assert_array_equal(model.problem().probabilities, [0.2, 0, 0.6])
    drawn = demands(model.sample(jax.random.key(0), 100, latin_hypercube=True))
    assert np.bincount(drawn.astype(int)).tolist() == [0, 25, 0, 75]


def test_an_empty_stoch_file_is_one_scenario(tmp_path):
    model = read(tmp_path, "BLOCKS DISCRETE")
    assert (model.scenario_count, highs.optimum(model.problem())) == (1, -200)


@pytest.mark.parametrize(
    "periods",
    [
        "PERIODS LP\n buy cost a\n sell stock b",
        "PERIODS IMPLICIT\nbuy shelf a\nsell stock b",
        "PERIODS EXPLICIT\n a\n b\nROWS\n cost a\n demand b\n shelf a\n stock b\nCOLUMNS\n sell b\n buy a",
        "PERIODS EXPLICIT\n a\n b\nCOLS\n sell b\n buy a\nROWS\n shelf a\n stock b\n demand b",
    ],
)
def test_time_files(tmp_path, periods):
    model = sq.read(write(tmp_path, time=f"TIME other\n{periods}\nENDATA"))
    assert (model.names.first.ineq, model.names.second.ineq) == (("shelf",), ("stock", "demand"))
    assert highs.optimum(model.problem()) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "periods",
    [
        "PERIODS\n buy shelf Stage 1\n sell stock\tStage 2",
        "ROWS\n shelf Stage 1\n stock Stage 2\n demand Stage 2\nCOLUMNS\n buy Stage 1\n sell Stage 2\n"
        "PERIODS EXPLICIT\n Stage 1\n Stage 2",
    ],
    ids=["implicit", "explicit"],
)
def test_a_periods_name_may_hold_spaces(tmp_path, form, periods):
    expected = read(tmp_path, FORMS[form]).problem()
    model = read(tmp_path, FORMS[form].replace("second", "STAGE 2"), time=f"TIME\n{periods}\nENDATA")
    assert_same(model.problem(), expected)


def test_a_set_that_the_core_leaves_out_cannot_be_random(tmp_path):
    core = CORE.replace("ENDATA", " rhs2 demand 7\nENDATA")
    with pytest.raises(sq.ReadError, match=r"sto:3: the RHS set 'rhs2' is left out"):
        read(tmp_path, "INDEP DISCRETE\n rhs2 demand 1 0.5\n rhs2 demand 2 0.5", core=core)


def test_the_first_stage_may_have_no_rows(tmp_path):
    problem = sq.read(write(tmp_path, time="TIME\nPERIODS\n buy shelf a\n sell shelf b\nENDATA")).problem()
    assert problem.first.ineq is None
    assert highs.optimum(problem) == pytest.approx(OPTIMUM)


def test_a_right_hand_side_that_the_core_lacks(tmp_path):
    core = CORE.replace(" rhs shelf", " shelf")
    with pytest.warns(UserWarning, match="'vector' is not a column"):
        model = sq.read(write(tmp_path, core=core, stoch=STOCH.replace("rhs", "vector")))
    assert highs.optimum(model.problem()) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    ("family", "parameters", "law"),
    [
        ("NORMAL", "100 second 25", stats.norm(100, 5)),
        ("UNIFORM", "60 140", stats.uniform(60, 80)),
        ("LOGNORM", "1 0.25", stats.lognorm(0.5, scale=math.e)),
        ("GAMMA", "2 3", stats.gamma(3, scale=2)),
        ("BETA", "2 5", stats.beta(2, 5)),
        ("NORMAL ADD", "0 4", stats.norm(100, 2)),
    ],
)
def test_continuous_distributions(tmp_path, family, parameters, law):
    model, count = read(tmp_path, f"INDEP {family}\n rhs demand {parameters}"), 2000
    assert model.scenario_count == math.inf
    with pytest.raises(sq.ReadError, match=r"continuous.*--sample"):
        model.problem()
    assert stats.kstest(demands(model.sample(jax.random.key(1), count)), law.cdf).pvalue > 0.01
    strata = law.cdf(demands(model.sample(jax.random.key(1), count, latin_hypercube=True))) * count
    np.testing.assert_array_equal(np.sort(strata.astype(int)), np.arange(count))


@pytest.mark.parametrize("latin_hypercube", [False, True])
def test_samples_follow_the_joint_distribution(tmp_path, latin_hypercube):
    problem = read(tmp_path, FORMS["indep"]).sample(jax.random.key(2), 4000, latin_hypercube=latin_hypercube)
    prices = -np.asarray(problem.second.cost.q)[:, 0]
    seen = [np.sum((demands(problem) == d) & (prices == price)) for d, price, _ in JOINT]
    assert stats.chisquare(seen, [4000 * p for _, _, p in JOINT]).pvalue > 0.01
    np.testing.assert_allclose(problem.probabilities, 1 / 4000)


def test_a_key_fixes_the_sample_and_never_its_structure(tmp_path):
    model = read(tmp_path, FORMS["indep"])
    assert_same(model.sample(jax.random.key(3), 20), model.sample(jax.random.PRNGKey(3), 20))
    assert (demands(model.sample(jax.random.key(3), 20)) != demands(model.sample(jax.random.key(4), 20))).any()
    assert len({jax.tree.structure(model.sample(jax.random.key(seed), 2)) for seed in range(10)}) == 1


def test_a_million_scenarios_are_listed_and_more_are_counted(tmp_path):
    def independent(*targets):
        return lines("INDEP DISCRETE", [f" {target} {value} 0.01" for target in targets for value in range(100)])

    problem = read(tmp_path, independent("rhs demand", "rhs stock", "sell cost")).problem()
    digits = np.column_stack([np.asarray(problem.second.ineq.b)[:, ::-1], problem.second.cost.q])
    np.testing.assert_array_equal(digits @ [10_000, 100, 1], np.arange(10**6))

    model = read(tmp_path, independent("rhs demand", "rhs stock", "sell cost", "sell stock", "buy stock"))
    assert model.scenario_count == 10**10
    with pytest.raises(sq.ReadError, match=r"10,000,000,000 scenarios.*--sample"):
        model.problem()


@pytest.mark.parametrize(
    "body",
    [
        "SCENARIOS\n SC a ROOT 0.5 second\n rhs demand 60\n SC b a 0.5 third\n rhs demand 80",
        "INDEP DISCRETE\n rhs demand 60 second 1\n sell cost -2 third 1",
        "BLOCKS DISCRETE\n BL a second 1\n rhs demand 60\n BL b third 1\n sell cost -2",
    ],
)
def test_a_third_period_that_only_the_stoch_file_has(tmp_path, body):
    with pytest.raises(sq.ReadError, match=r"(?i)news\.sto:\d+: period 'third' is not in the time file"):
        sq.read(write(tmp_path, stoch=stoch(body)))
