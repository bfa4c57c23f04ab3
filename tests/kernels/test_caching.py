"""Machine code on disk is reused while its sources stand, and damage to it does no harm."""

import ast
import errno
import importlib
import itertools
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numba
import pytest

from hmmvt.kernels import caching

KERNELS = Path(caching.__file__).parent
INNER = "from hmmvt.kernels.compiling import inlined\n@inlined\ndef inner(): return {}\n"
MIDDLE = "from hmmvt.kernels.trial_inner import inner\n"
OUTER = """\
from hmmvt.kernels.compiling import kernel
from hmmvt.kernels.trial_middle import inner
@kernel
def outer(x): return x * inner()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Run a kernel as a new process would; give its answer, and whether it had to be compiled."""
    (tmp_path / "compiling.py").write_text("")
    (tmp_path / "trial_middle.py").write_text(MIDDLE)
    (tmp_path / "trial_outer.py").write_text(OUTER)
    monkeypatch.setattr(caching, "_FOLDER", tmp_path)
    monkeypatch.setattr("hmmvt.kernels.__path__", [str(KERNELS), str(tmp_path)])
    monkeypatch.setattr(caching, "_folders", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(answer, factor=1):
        (tmp_path / "trial_inner.py").write_text(INNER.format(answer))
        caching._digest.cache_clear()
        try:
            outer = importlib.import_module("hmmvt.kernels.trial_outer").outer
            return outer(factor), not outer.stats.cache_hits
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


def test_the_code_of_an_older_source_is_cleared_away(start, tmp_path):
    start(1), start(1, 0.5), start(2)
    assert len(list(tmp_path.glob("cache/*"))) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:40], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
    ids=["empty", "cut short", "one bit of the code"],
)
def test_a_damaged_cache_is_replaced(start, tmp_path, damage):
    start(1)
    [path] = tmp_path.glob("cache/*")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(1), start(1)] == [(1, True), (1, False)]


def test_code_that_came_with_the_package_is_used_first_and_never_changed(
    start, tmp_path, monkeypatch
):
    level = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[1:]
    monkeypatch.setattr(caching, "portable_level", lambda: level)
    start(1)
    (tmp_path / "cache").rename(tmp_path / "machine_code")
    assert start(1) == (1, False) and not (tmp_path / "cache").exists()
    assert [start(2), start(1)] == [(2, True), (1, False)]
    monkeypatch.setattr(caching, "portable_level", lambda: None)
    assert start(1) == (1, True)


def test_code_under_the_name_of_other_code_is_refused(start, tmp_path):
    start(3, 2), start(3, 0.5)
    first, second = tmp_path.glob("cache/*")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [start(3, 2), start(3, 0.5)] == [(6, True), (1.5, True)]


def test_processes_that_each_found_the_cache_empty_may_write_in_any_order(start, tmp_path):
    """They compile for two types, and one of them still runs an older source."""
    written = []
    for answer, factor in (3, 2), (3, 0.5), (4, 2):
        start(answer, factor)
        [path] = tmp_path.glob("cache/*")
        written.append((path, path.read_bytes()))
        path.unlink()
    for order in itertools.permutations(written):
        for path, content in order:
            path.write_bytes(content)
        assert [start(3, 2), start(3, 0.5), start(4, 2)] == [(6, False), (1.5, False), (8, False)]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("numba.__version__", "0.1"),
        ("llvmlite.__version__", "0.1"),
        ("sys.implementation.cache_tag", "cpython-27"),
        ("numba.config.BOUNDSCHECK", int(not numba.config.BOUNDSCHECK)),
    ],
)
def test_other_tools_or_settings_have_code_of_their_own(start, monkeypatch, name, value):
    start(1)
    with monkeypatch.context() as patch:
        patch.setattr(name, value)
        assert start(1) == (1, True)
    assert start(1) == (1, False)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_nothing_and_never_revives_old_code(
    start, monkeypatch, tmp_path, error
):
    def fail(*arguments):
        raise error

    start(1)
    before = list(tmp_path.glob("cache/*"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        if isinstance(error, OSError):
            assert start(2) == (2, True)
        else:
            with pytest.raises(KeyboardInterrupt):
                start(2)
    assert list(tmp_path.glob("cache/*")) == before
    assert [start(2), start(2)] == [(2, True), (2, False)]


@contextmanager
def ctrl_c_in(function):
    """Interrupt as a function of that name begins."""

    def watch(frame, event, argument):
        if event == "call" and frame.f_code.co_name == function:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(watch)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, usual)


def test_ctrl_c_is_neither_lost_nor_harmful_while_llvm_calls_back(start):
    with ctrl_c_in("_object_compiled_hook"):
        start(1)
    with ctrl_c_in("_object_getbuffer_hook"):
        start(1)
    assert start(1) == (1, False)


def test_folders_are_read_up_to_the_first_that_can_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "_FOLDER", tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "named"))
    assert [folder.parent.name for folder in caching._folders.__wrapped__()] == ["named"]
    (tmp_path / "file").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "file"))
    assert caching._folders.__wrapped__()[1:] == [tmp_path / "__pycache__"]


def test_sizes_of_local_vectors_have_names_of_their_own():
    from numba.core.itanium_mangler import mangle_type

    from hmmvt.kernels.simd.vector import _Local

    assert mangle_type(_Local(3)) != mangle_type(_Local(4))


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
        if path.parent == KERNELS:  # the compiler's own files, which hold no kernels
            own = {name for name in own if not name.startswith("hmmvt.runtime")}
        assert own == {f"hmmvt.kernels.{name}" for name in followed}, path
        assert all((KERNELS / f"{name.replace('.', '/')}.py").is_file() for name in followed), path


def test_without_the_compiler_there_is_one_clear_message():
    script = "import hmmvt; hmmvt.fit([0.0, 1, 5, 6], n_states=2)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"NUMBA_DISABLE_JIT=1; unset" in done.stderr.splitlines()[-1]
    assert done.stderr.count(b"Traceback") == 1
