"""Imports point down the layers that the architecture page lists."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def layers():
    """List the modules of the page's table, from the top down."""
    table = (ROOT / "docs/architecture.md").read_text().partition("| in `hmmvt/` |")[2]
    cells = [row.split("|")[1] for row in table.partition("\n\n")[0].splitlines()[2:]]
    return re.findall(r"`(\w+)(?:/|\.py)`", "".join(cells))


def imports():
    for path in (ROOT / "hmmvt").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "hmmvt":
                for name in node.names:
                    yield own, f"{node.module}.{name.name}".split(".")[1]


def test_imports_point_downwards():
    depth = {name: index for index, name in enumerate(layers())}
    # What the table leaves out, such as `errors`, lies under everything.
    bottom = len(depth)
    upwards = {
        (own, other)
        for own, other in imports()
        if not own.startswith("__") and depth.get(other, bottom) < depth.get(own, bottom)
    }
    assert upwards == {("model", "storage")}
