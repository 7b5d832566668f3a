"""Holds the source to the table of layers in the manual."""

import ast
import importlib.util
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "sqccqp_jax"


def test_imports_run_down_the_layers():
    rows = re.findall(r"^\| [\w ]+ \| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE)
    depth = {name: level for level, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    upward = []
    for path in sorted(SOURCE.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and not parts[1].startswith("__"):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                targets = module.split(".")[1:2] or [alias.name for alias in node.names if alias.name != "__version__"]
                upward += [(path.name, target) for target in targets if depth[target] < depth[parts[1]]]
    assert not upward
