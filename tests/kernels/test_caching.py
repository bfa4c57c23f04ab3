"""Machine code on disk is reused while its sources stand, and damage to it does no harm."""

import ast
import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

from hmmvt.kernels import caching

KERNELS = Path(caching.__file__).parent
INNER = "from hmmvt.kernels.compiling import inlined\n@inlined\ndef inner(): return {}\n"
MIDDLE = "from hmmvt.kernels.trial_inner import inner\n"
OUTER = """\
from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.trial_middle import inner
@kernel
def outer(): return inner()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Run a kernel as a new process would; give its answer, and whether it had to be compiled."""
    (tmp_path / "compiling.py").write_text("")
    (tmp_path / "trial_middle.py").write_text(MIDDLE)
    (tmp_path / "trial_outer.py").write_text(OUTER)
    monkeypatch.setattr(caching, "_FOLDER", tmp_path)
    monkeypatch.setattr("hmmvt.kernels.__path__", [str(KERNELS), str(tmp_path)])
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(answer):
        (tmp_path / "trial_inner.py").write_text(INNER.format(answer))
        caching._digest.cache_clear()
        try:
            outer = importlib.import_module("hmmvt.kernels.trial_outer").outer
            return outer(), not outer.stats.cache_hits
        finally:
            for name in "inner", "middle", "outer":
                del sys.modules[f"hmmvt.kernels.trial_{name}"]

    return run


def test_a_change_two_imports_away_renews_the_code(start):
    assert [start(1), start(1), start(2), start(2)] == [
        (1, True),
        (1, False),
        (2, True),
        (2, False),
    ]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_replaced(start, tmp_path, ending, kept):
    start(1)
    [path] = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [start(1), start(1)] == [(1, True), (1, False)]


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_costs_only_time_and_never_revives_old_code(start, monkeypatch, write):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    start(1)
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, write, fail)
        assert start(2) == (2, True)
    assert [start(2), start(2)] == [(2, True), (2, False)]


def test_the_digest_follows_every_import_between_kernel_files():
    for path in KERNELS.rglob("*.py"):
        source, imported = path.read_bytes(), []
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                imported.append(node.module)
            elif isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
        followed = [name.decode() for name in caching._IMPORT.findall(source)]
        own = {name for name in imported if name.startswith("hmmvt")}
        assert own == {f"hmmvt.kernels.{name}" for name in followed}, path
        assert all((KERNELS / f"{name.replace('.', '/')}.py").is_file() for name in followed), path


def test_without_the_compiler_there_is_one_clear_message():
    script = "import hmmvt; hmmvt.fit([0.0, 1, 5, 6], n_states=2)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"NUMBA_DISABLE_JIT=1; unset" in done.stderr.splitlines()[-1]
    assert done.stderr.count(b"Traceback") == 1
