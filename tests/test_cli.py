import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import sqccqp_jax as sq
from sqccqp_jax._cli import devices, export, main
from sqccqp_jax._native import library
from tests.io import highs
from tests.io.cases import CORE, OPTIMUM, STOCH, STORE, STORE_TIME, TIME, cone_files, stoch, write

MAXIMISING = CORE.replace("ROWS", "OBJSENSE MAX\nROWS").replace("cost 1", "cost -1").replace("cost -3", "cost 3")
INFEASIBLE = STOCH.replace("demand 60", "demand -60")


@pytest.fixture
def sqccqp(capsys, monkeypatch):
    """Runs the command in this process, so that its compiled programs are shared."""

    def call(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else out, err

    return call


def test_solve_prints_the_decision_by_name(sqccqp, tmp_path):
    code, out, err = sqccqp("solve", write(tmp_path))
    lines = dict(line.split() for line in out.splitlines() if len(line.split()) == 2)
    assert (code, lines["status"], float(lines["buy"])) == (0, "SOLVED", pytest.approx(100))
    assert "Reading" in err
    assert sqccqp("solve", tmp_path, "--quiet") == (0, out, "")


@pytest.mark.parametrize(("core", "sense"), [(CORE, 1), (MAXIMISING, -1)], ids=["min", "max"])
def test_the_full_solution_is_in_the_files_own_sense(sqccqp, tmp_path, core, sense):
    # With room for 80, one more on the shelf earns 3·0.75 − 1, and one more customer on the slow day 3·0.25.
    folder = write(tmp_path, core=core.replace("shelf 500", "shelf 80"))
    assert sqccqp("solve", folder, "-o", tmp_path / "out.json")[0] == 0
    full = json.loads((tmp_path / "out.json").read_text())
    assert full["objective"] == pytest.approx(sense * (80 - 3 * 75))
    assert full["duals"] == pytest.approx({"shelf": sense * -1.25})
    assert [(s["scenario"], s["probability"]) for s in full["second_stage"]] == [(1, 0.25), (2, 0.5), (3, 0.25)]
    assert [s["y"]["sell"] for s in full["second_stage"]] == pytest.approx([60, 80, 80])
    assert full["second_stage"][0]["duals"] == pytest.approx({"stock": 0, "demand": sense * -0.75}, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), ("@x", "'@x"), ("007", "'007"), ("MAR1", "'MAR1"), ('a,"b"', 'a,"b"'), ("été", "été")],
)
def test_names_stay_text_in_a_spreadsheet(sqccqp, tmp_path, name, cell):
    write(tmp_path, core=CORE.replace("sell", name), time=TIME.replace("sell", name))
    sqccqp("solve", tmp_path, "--output", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if (row["stage"], row["kind"]) == ("2", "variable")]
    assert [row["name"] for row in rows] == [cell] * 3
    assert [float(row["value"]) for row in rows] == pytest.approx([60, 100, 100])


@pytest.mark.parametrize(("delimiter", "name"), [(";", "a;=1,;7;"), ("\t", "a\t=1,\t7")], ids=["semicolon", "tab"])
def test_names_stay_text_where_a_spreadsheet_splits_elsewhere(sqccqp, tmp_path, delimiter, name):
    scenarios = [
        f" SC {each:8}  ROOT      {p:<12}   second\n rhs demand {d}"
        for each, p, d in ((name, 0.25, 60), ("b", 0.5, 100), ("c", 0.25, 140))
    ]
    write(tmp_path, stoch=stoch("SCENARIOS\n" + "\n".join(scenarios)))
    assert sqccqp("solve", tmp_path, "-o", tmp_path / "out.csv")[0] == 0
    lines = (tmp_path / "out.csv").read_text().splitlines()
    rows = list(csv.reader(lines, delimiter=delimiter))
    assert len(rows) == len(lines)
    assert {cell[0] for row in rows for cell in row[1:]} == {"'"}
    assert list(csv.DictReader(lines))[3]["scenario"].replace(f"{delimiter}'", delimiter) == name


def test_a_draft_left_by_a_killed_run_is_not_in_the_way(sqccqp, tmp_path, monkeypatch):
    output = tmp_path / "out.json"
    with monkeypatch.context() as killed:
        killed.setattr(Path, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        sqccqp("solve", write(tmp_path), "-o", output)
    assert (output.exists(), len(list(tmp_path.glob(".*.tmp")))) == (False, 1)
    assert sqccqp("solve", tmp_path, "-o", output)[0] == 0
    assert json.loads(output.read_text())["objective"] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("count", [10**15, 2**70, 10**400], ids=["1e15", "2^70", "1e400"])
def test_a_limit_beyond_the_machine(sqccqp, tmp_path, count):
    code, report, _ = sqccqp("solve", write(tmp_path), "--sample", count, "--max-scenarios", count, "--json")
    assert (code, report["status"], "cannot fit" in report["error"]) == (1, "OUT_OF_MEMORY", True)


def test_a_failed_run_leaves_the_output_file_alone(sqccqp, tmp_path, monkeypatch):
    output = tmp_path / "out.csv"
    output.write_text("precious")
    assert sqccqp("solve", write(tmp_path, stoch="broken"), "-o", output)[0] == 2
    assert sqccqp("solve", write(tmp_path, stoch=INFEASIBLE), "-o", output)[0] == 1

    def disk_full(file, *_):
        file.write("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(export, "_write_csv", disk_full)
    code, _, err = sqccqp("solve", write(tmp_path), "-o", output)
    assert (code, "out.csv: cannot be written (No space" in err) == (2, True)
    assert output.read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 4


def test_an_infeasible_model_names_its_conflict(sqccqp, tmp_path):
    code, report, err = sqccqp("solve", write(tmp_path, stoch=INFEASIBLE), "--json")
    assert (code, report["status"], report["objective"], "warning" in err) == (1, "INFEASIBLE", None, True)
    main_entries = {(entry["kind"], entry["name"], entry["scenario"]) for entry in report["conflict"][:2]}
    assert main_entries == {("row", "demand", 1), ("lower bound", "sell", 1)}
    assert "lower bound  sell" in sqccqp("solve", tmp_path)[1]


def test_an_unbounded_model_names_its_ray(sqccqp, tmp_path):
    write(tmp_path, core=CORE.replace("cost 1 shelf 1", "cost -1 shelf -1"))
    code, report, _ = sqccqp("solve", tmp_path, "--json")
    assert (code, report["status"], report["ray"]) == (1, "UNBOUNDED", {"buy": pytest.approx(1)})


def test_a_row_that_is_a_cone_has_the_dual_of_its_right_hand_side(sqccqp, tmp_path):
    def optimum(low, high):
        def cost(x):
            return -0.49 * x + 0.25 * np.sqrt(x**2 - low / 4) + 0.75 * np.sqrt(x**2 - high / 4)

        return optimize.minimize_scalar(cost, (0, 2), tol=1e-12).fun

    assert sqccqp("solve", write(tmp_path, **cone_files(-4, -36)), "-o", tmp_path / "out.json")[0] == 0
    full, h = json.loads((tmp_path / "out.json").read_text()), 1e-4
    slopes = [(optimum(-4 + a, -36 + b) - optimum(-4 - a, -36 - b)) / (2 * h) for a, b in ((h, 0), (0, h))]
    assert (full["objective"], full["duals"]) == (pytest.approx(optimum(-4, -36)), {})
    assert [each["duals"]["reach"] for each in full["second_stage"]] == pytest.approx(slopes, rel=1e-4)
    assert sqccqp("info", tmp_path, "--json")[1]["first_stage"]["cones"] == 1


def test_a_cone_at_its_apex_has_no_dual(sqccqp, tmp_path):
    # With no constant under its root, the likelier scenario's |x| outweighs any gain from x.
    assert sqccqp("solve", write(tmp_path, **cone_files(-4, 0)), "-o", tmp_path / "out.json")[0] == 0
    duals = [each["duals"]["reach"] for each in json.loads((tmp_path / "out.json").read_text())["second_stage"]]
    assert duals == [pytest.approx(-0.25 / 8, rel=1e-4), None]


def test_a_conflict_names_a_cone_once(sqccqp, tmp_path):
    code, report, _ = sqccqp("solve", write(tmp_path, **cone_files(-4, -40_000)), "--json")
    entries = [(entry["kind"], entry["name"], entry["scenario"]) for entry in report["conflict"]]
    assert (code, entries.count(("cone", "reach", 2)), ("upper bound", "t", 2) in entries) == (1, 1, True)


def test_sampling(sqccqp, tmp_path):
    write(tmp_path, stoch=stoch("INDEP UNIFORM\n rhs demand 0 100"))
    code, report, err = sqccqp("solve", tmp_path, "--json")
    assert (code, report["status"], "--sample" in err) == (2, "BAD_INPUT", True)
    first, again, other = (sqccqp("solve", tmp_path, "--sample", 3, "--seed", s, "--json")[1] for s in (1, 1, 2))
    assert first == again
    assert first["objective"] != other["objective"]


BRANCHES = "SCENARIOS\n SC a ROOT 0.5 T1\n SC b ROOT 0.25 T1\n rhs d1 8\n SC c a 0.25 T3\n rhs d3 20"


def test_a_tree_is_written_node_by_node(sqccqp, tmp_path):
    write(tmp_path, STORE, STORE_TIME, stoch(BRANCHES))
    code, report, _ = sqccqp("solve", tmp_path, "--json", "-o", tmp_path / "out.json")
    assert (code, report["scenarios"], report["nodes"]) == (0, 3, 8)
    nodes = json.loads((tmp_path / "out.json").read_text())["later_stages"]
    places = [(node["stage"], node["scenario"], node["parent"], node["probability"]) for node in nodes]
    assert places[:4] == [(2, "a", None, 0.75), (2, "b", None, 0.25), (3, "a", "a", 0.75), (3, "b", "b", 0.25)]
    assert places[4:] == [(4, "a", "a", 0.5), (4, "b", "b", 0.25), (4, "c", "a", 0.25)]
    assert [(*node["y"], *node["duals"]) for node in nodes] == [(f"x{t - 1}", f"d{t - 1}") for t, *_ in places]
    prices = {"x1": 2, "x2": 3, "x3": 5}
    cost = sum(node["probability"] * prices[name] * value for node in nodes for name, value in node["y"].items())
    assert report["x"]["x0"] + cost == pytest.approx(highs.optimum(sq.read(tmp_path).problem()))

    sqccqp("solve", tmp_path, "-o", tmp_path / "out.csv")
    *_, last, dual = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert list(last.values())[:6] == ["4", "c", "a", "0.25", "variable", "x3"]
    assert (float(last["value"]), float(dual["value"])) == pytest.approx((nodes[-1]["y"]["x3"], 5 * 0.25))


def test_a_tree_is_described_and_sampled(sqccqp, tmp_path):
    write(tmp_path, STORE, STORE_TIME, stoch(BRANCHES))
    report = sqccqp("info", tmp_path, "--json")[1]
    assert [(stage["nodes"], stage["variables"]) for stage in report["stages"]] == [(1, 1), (2, 1), (2, 1), (3, 1)]
    code, report, _ = sqccqp("solve", tmp_path, "--sample", "3x1x2", "--json")
    assert (code, report["scenarios"], report["nodes"]) == (0, 6, 13)


def test_analyze_a_tree(sqccqp, tmp_path):
    def optimum(body):
        return highs.optimum(sq.read(write(tmp_path, STORE, STORE_TIME, stoch(f"SCENARIOS\n{body}"))).problem())

    paths = {"": 0.5, " rhs d1 8": 0.25, " rhs d3 20": 0.25}
    foresight = sum(p * optimum(f" SC a ROOT 1 T1\n{change}") for change, p in paths.items())
    code, report, _ = sqccqp("analyze", write(tmp_path, STORE, STORE_TIME, stoch(BRANCHES)), "--json")
    assert (code, report["uncertainty"]) == (0, {"evpi": pytest.approx(report["objective"] - foresight)})
    assert report["uncertainty"]["evpi"] > 1
    code, _, err = sqccqp("analyze", tmp_path, "--cvar", 0.9)
    assert (code, "--cvar takes two stages, and this model has 4" in err) == (2, True)


def test_a_conflict_in_a_tree_names_its_nodes(sqccqp, tmp_path):
    core = STORE.replace("ENDATA", " UP bnd x1 9\n UP bnd x3 4\nENDATA")
    code, report, _ = sqccqp("solve", write(tmp_path, core, STORE_TIME, stoch(BRANCHES)), "--json")
    entries = {(entry["stage"], entry["scenario"], entry["name"]) for entry in report["conflict"]}
    assert (code, report["status"]) == (1, "INFEASIBLE")
    assert entries >= {(4, "c", "d3"), (4, "c", "x3"), (3, "a", "x2"), (2, "a", "x1"), (1, None, "x0")}


def test_a_ray_in_a_tree(sqccqp, tmp_path):
    write(tmp_path, STORE.replace("x1 cost 2", "x1 cost -2"), STORE_TIME, stoch(BRANCHES))
    code, report, _ = sqccqp("solve", tmp_path, "--json")
    assert (code, report["status"], next(iter(report["ray"]))) == (1, "UNBOUNDED", "x1")


EXTENSIVE = """\
NAME
ROWS
 N cost
 L stock[1]
 L stock[2]
COLUMNS
 buy[0] cost 1 stock[1] -1
 buy[0] stock[2] -1
 sell[1] cost -2.25 stock[1] 1
 sell[2] cost -0.75 stock[2] 1
BOUNDS
 UP bnd sell[1] 60
 UP bnd sell[2] 100
ENDATA"""


def test_an_extensive_form_is_written_by_scenario(sqccqp, tmp_path):
    (path := tmp_path / "news.mps").write_text(EXTENSIVE)
    assert sqccqp("solve", path, "--first-stage", "buy[0]", "-o", tmp_path / "out.json")[0] == 0
    full = json.loads((tmp_path / "out.json").read_text())
    assert (full["objective"], full["x"]) == (pytest.approx(-120), {"buy[0]": pytest.approx(60)})
    last = {"scenario": 2, "probability": None, "y": {"sell[2]": pytest.approx(60)}}
    assert full["second_stage"][1] == last | {"duals": {"stock[2]": pytest.approx(-0.75)}}
    assert sqccqp("info", path, "--first-stage", "buy*", "--json")[1]["scenarios"] == 2
    assert "needs the probabilities" in sqccqp("analyze", path, "--first-stage", "buy*")[2]


def test_a_conflict_in_an_extensive_form(sqccqp, tmp_path):
    (path := tmp_path / "news.mps").write_text(
        EXTENSIVE.replace("ENDATA", " UP bnd buy[0] 5\n LO bnd sell[2] 9\nENDATA")
    )
    code, report, _ = sqccqp("solve", path, "--first-stage", "buy*", "--json")
    assert (code, {entry["name"] for entry in report["conflict"][:3]}) == (1, {"buy[0]", "stock[2]", "sell[2]"})


def test_a_large_model_is_spread_over_the_cpu_devices(sqccqp, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_SPREAD_FROM", 4)
    code, report, err = sqccqp("solve", write(tmp_path), "--json", "--verbose", "-o", tmp_path / "out.json")
    assert (code, report["objective"]) == (0, pytest.approx(OPTIMUM))
    assert "on 4 cores" in err
    assert err.count("objective") == 1
    sold = [scenario["y"]["sell"] for scenario in json.loads((tmp_path / "out.json").read_text())["second_stage"]]
    np.testing.assert_allclose(sold, [60, 100, 100], rtol=1e-6)


def test_info_counts_without_listing(sqccqp, tmp_path):
    code, report, _ = sqccqp("info", write(tmp_path), "--max-scenarios", 2, "--json")
    assert (code, report["scenarios"], report["needs_sample"]) == (0, 3, True)
    assert report["second_stage"] == {"variables": 1, "equalities": 0, "inequalities": 2, "quadratic_constraints": 0}


def test_analyze_a_model_that_maximises(sqccqp, tmp_path):
    write(tmp_path, core=MAXIMISING, stoch=STOCH.replace("140", "180"))
    code, report, _ = sqccqp("analyze", tmp_path, "--cvar", 0.7, "--weight", 1, "--json")
    assert code == 0
    # Buying 100 earns 80, 200 and 200; foresight earns twice the mean demand of 110; buying 110 earns 167.5.
    outcomes = {"level": 0.7, "best": 200, "mean": 170, "value_at_risk": 200, "cvar": 100, "worst": 80}
    assert report["outcomes"] == pytest.approx(outcomes)
    assert report["uncertainty"] == pytest.approx({"evpi": 50, "vss": 2.5, "mean_value_decision_feasible": True}, 1e-5)
    assert (report["risk_averse"]["x"]["buy"], report["risk_averse"]["cvar"]) == pytest.approx((60, 120))


def test_analyze_a_sample(sqccqp, tmp_path):
    write(tmp_path, core=MAXIMISING)
    code, report, _ = sqccqp("analyze", tmp_path, "--sample", 3, "--replications", 30, "--latin-hypercube", "--json")
    low, high = report["intervals"]["optimum"]
    assert code == 0
    assert low < -OPTIMUM < high


def test_the_demo_shows_its_iterations_and_meets_its_quadratic_constraints(sqccqp, tmp_path):
    code, report, err = sqccqp("demo", "-o", tmp_path / "demo.json", "--json", "--verbose")
    assert code == 0
    assert len(err.splitlines()) > report["iterations"] + 5
    scenarios = json.loads((tmp_path / "demo.json").read_text())["second_stage"]
    sent, received = (np.array([s["y"][name] for s in scenarios]) for name in ("wind_sent", "wind_received"))
    slack = sent - 0.001 * sent**2 - received
    assert slack.min() == pytest.approx(0, abs=1e-5)
    assert (0.001 * sent**2)[slack < 1e-5].max() > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent"], "absent: cannot be read"),
        (["solve", "news.cor", "--seed", 0], "--seed needs --sample"),
        (["solve", "news.cor", "--sample", 0], "whole number from 1"),
        (["solve", "news.cor", "--sample", 10**12], "more than the limit"),
        (["solve", "news.cor", "--tol", "nan"], "above 0"),
        (["solve", "news.cor", "-o", "out.xlsx"], ".json or .csv"),
        (["solve", "news.cor", "-o", "absent/out.csv"], "folder that exists"),
        (["solve", "integer.mps"], "--relax"),
        (["analyze", "integer.mps", "--relax"], "one stage"),
    ],
)
def test_bad_input(sqccqp, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(write(tmp_path))
    (tmp_path / "integer.mps").write_text(CORE.replace("ENDATA", "BOUNDS\n BV bnd buy\nENDATA"))
    code, out, err = sqccqp(*arguments)
    assert (code, out) == (2, "")
    assert message in err


def python(*arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | variables
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment, check=True)


@pytest.mark.parametrize(("option", "answer"), [("--help", "analyze"), ("--version", sq.__version__)])
def test_help_and_version_do_not_import_jax(option, answer):
    finished = python("-X", "importtime", "-m", "sqccqp_jax", option)
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert answer in finished.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "numpy"}


def test_a_setting_that_cannot_be_met_is_bad_input():
    with pytest.raises(subprocess.CalledProcessError) as failure:
        python("-m", "sqccqp_jax", "demo", JAX_PLATFORMS="abacus")
    assert (failure.value.returncode, failure.value.stderr[:7], "abacus" in failure.value.stderr) == (
        2,
        "error: ",
        True,
    )


def test_version_says_whether_kernels_are_in_use():
    assert library.description() in python("-m", "sqccqp_jax", "--version").stdout
    assert "JAX only" in python("-m", "sqccqp_jax", "--version", SQCCQP_KERNELS="off").stdout
    with pytest.raises(subprocess.CalledProcessError) as failure:
        python("-m", "sqccqp_jax", "--version", SQCCQP_KERNELS="fast")
    assert "SQCCQP_KERNELS must be" in failure.value.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such permissions")
@pytest.mark.parametrize(("mode", "is_used"), [(0o700, True), (0o777, False)])
def test_jax_cache_is_used_only_if_no_other_user_can_write_to_it(tmp_path, mode, is_used):
    tmp_path.chmod(mode)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-m", "sqccqp_jax", "demo"]
    done = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True, check=True)
    assert any(tmp_path.iterdir()) == is_used == ("another user can write" not in done.stderr)
