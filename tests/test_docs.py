"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import hmmvt

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The paper's study and figures have tests of their own.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "paper" not in path.stem]
SHORT_RUNS = {"approximations.py": ["--mixtures", "1"]}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if PYTHON_BLOCK.search(page.read_text())], ids=lambda p: p.name
)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in PYTHON_BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), *SHORT_RUNS.get(script.name, [])])
    with np.printoptions():  # a script may set them, and the docstrings need the usual ones
        runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(hmmvt.__path__, "hmmvt.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 0


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    unlisted = [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme]
    assert unlisted == []
