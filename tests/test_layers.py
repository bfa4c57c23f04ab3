"""Imports point down the layers that the architecture page lists."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def layers():
    """List the modules of the page's table, from the top down."""
    table = (ROOT / "docs/architecture.md").read_text().partition("| in `hmmvt/` |")[2]
    cells = [row.split("|")[1] for row in table.partition("\n\n")[0].splitlines()[2:]]
    return re.findall(r"`(\w+)(?:/|\.py)`", "".join(cells))


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hmmvt").rglob("*.py")
}


def imports(module):
    """Give the project's modules that one imports, inside functions and for types too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for name in node.names:
                yield member if (member := f"{node.module}.{name.name}") in MODULES else node.module


def test_imports_point_downwards():
    depth = {name: index for index, name in enumerate(layers())}
    inner = [name for name in MODULES if name not in ("hmmvt", "hmmvt.__main__")]
    assert {name.split(".")[1] for name in inner} == depth.keys()
    upwards = {
        (own, other)
        for own in inner
        for other in imports(own)
        if other == "hmmvt" or depth[other.split(".")[1]] < depth[own.split(".")[1]]
    }
    assert upwards == set()


def test_no_imports_form_a_circle():
    assert len(list(TopologicalSorter({m: set(imports(m)) for m in MODULES}).static_order())) > 100
