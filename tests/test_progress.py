import subprocess
import sys
import threading

import pytest
from tqdm import tqdm

from hmmvt.runtime import progress


@pytest.fixture
def work(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def run(choice):
        with progress.progress_bar(choice, "Working", 4) as bar:
            for _ in range(4):
                bar.update()

    return run


def test_logs_get_nothing(work, capsys):
    work("auto")
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar_that_is_wiped(work, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work("auto")
    out, err = capsys.readouterr()
    assert "Working" in err and not out
    assert err.rstrip("\r").rpartition("\r")[2].isspace()


def test_a_bar_that_was_asked_for_stays(work, capsys):
    work(True)
    assert "4/4" in capsys.readouterr().err.rpartition("\r")[2]


def test_a_bar_moves_between_updates(monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.001)
    drawn = threading.Event()
    monkeypatch.setattr(tqdm, "update", lambda *_: drawn.set())
    with progress.progress_bar(True, "Working"):
        assert drawn.wait(60)


def test_a_bar_leaves_no_thread_and_does_not_fix_how_processes_start():
    script = """
import multiprocessing, threading, hmmvt
from hmmvt.analysis.processes import process_map
hmmvt.fit([0.0, 1, 5, 6], n_states=2, progress=True)
assert threading.active_count() == 1
assert list(process_map(abs, [-1, -2], 2)) == [1, 2]
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
