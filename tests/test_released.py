"""Programs and stored data from each release still work. Each folder of `released/` holds one format version."""

import csv
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import sqccqp_jax as sq
from tests.checks import status
from tests.io.cases import write

each_version = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).with_name("released").iterdir()), ids=lambda path: path.name
)


def interface():
    """The parameters of each public callable, each with whether it can be given by position."""
    things = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (sq, sq.analysis, sq.control, sq.hilbert, sq.plot)
        for name in module.__all__
    }
    return {
        name: [
            [parameter.name, parameter.kind != parameter.KEYWORD_ONLY]
            for parameter in inspect.signature(thing).parameters.values()
        ]
        for name, thing in things.items()
        if thing not in (sq.Status, sq.ReadError, sq.SolverWarning)
    }


@each_version
def test_calls(folder):
    now = interface()
    for name, parameters in json.loads((folder / "interface.json").read_text()).items():
        positional = [parameter for parameter in parameters if parameter[1] and parameter[0] != "options"]
        assert now[name][: len(positional)] == positional
        assert dict(parameters).keys() <= dict(now[name]).keys()


@each_version
def test_pickles(folder):
    stored = pickle.loads((folder / "records.pickle").read_bytes())
    for problem, solution in stored["solved"]:
        again = sq.solve(problem, stored["methods"][0], warm_start=solution)
        assert status(again) == status(solution) == "SOLVED"
        np.testing.assert_allclose(again.objective, solution.history.objective[solution.iterations], rtol=1e-7)
    assert list(map(type, stored["methods"])) == [sq.PrimalDual, sq.LongStep, sq.ShortStep]
    assert stored["methods"][1].gamma == 0.2
    stage, path = stored["control"]
    np.testing.assert_allclose(sq.control.solve(stage, steps=4, warm_start=path).x.states, path.x.states, rtol=1e-7)
    assert stored["recourse"].status.tolist() == stored["evaluation"].status.tolist() == [sq.Status.SOLVED] * 2
    assert stored["barrier"].status == sq.Status.SOLVED


@each_version
def test_written_solutions(folder, tmp_path, monkeypatch):
    from sqccqp_jax._cli import main

    model = write(tmp_path)
    for name in ("solution.json", "solution.csv"):
        assert main(["solve", str(model), "--quiet", "--output", str(tmp_path / name)]) == 0

    old, new = (json.loads((place / "solution.json").read_text()) for place in (folder, tmp_path))
    assert old.keys() <= new.keys()
    assert [each["y"] for each in new["second_stage"]] == [
        pytest.approx(each["y"], abs=1e-5) for each in old["second_stage"]
    ]
    old, new = (list(csv.reader((place / "solution.csv").read_text().splitlines())) for place in (folder, tmp_path))
    assert [row[:-1] for row in old] == [row[:-1] for row in new]
