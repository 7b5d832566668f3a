"""Runs the code in the README, the manual and the notebooks."""

import ast
import importlib
import re
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import sqccqp_jax as sq

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    if page.name == "torch.md":
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text = page.read_text("utf-8")
    with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
        if page.name == "statuses.md":
            warnings.simplefilter("ignore", sq.SolverWarning)
        exec(compile("\n".join(BLOCK.findall(text)), str(page), "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    def plots(notebook):
        return sum(
            "image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ())
        )

    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(path, as_version=4)
    expected = plots(stored)
    executed = NotebookClient(stored, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(executed) == expected > 0


@pytest.mark.parametrize("path", [*PAGES[1:], *NOTEBOOKS], ids=lambda path: path.name)
def test_examples_assert_a_status_and_a_value(path):
    if path.suffix == ".md":
        blocks = BLOCK.findall(path.read_text("utf-8"))
    else:
        blocks = [cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    claims = [ast.unparse(node) for node in ast.walk(ast.parse("\n".join(blocks))) if isinstance(node, ast.Assert)]
    assert {"status" in claim.lower() for claim in claims} == {True, False}


def test_the_api_page_lists_every_public_name():
    def public(name):
        if name in sq.__all__:
            return [name]
        return [f"{name}.{member}" for member in importlib.import_module(f"sqccqp_jax.{name}").__all__]

    listed = re.findall(r"^::: sqccqp_jax\.([\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(member for name in dir(sq) for member in public(name))
