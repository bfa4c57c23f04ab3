import csv
import io
import shlex
from dataclasses import dataclass

import numpy as np
import pytest

from hmmvt import HMM
from hmmvt.cli.main import main
from hmmvt.emissions import Gaussian


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    def column(self, name, kind=int):
        return np.array([kind(row[name]) for row in self.rows])


@pytest.fixture
def hmmvt(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HMMVT_TRACEBACK", raising=False)

    def run(line, status=0):
        try:
            given = main(shlex.split(line))
        except SystemExit as stop:
            given = stop.code
        outcome = Outcome(given, *capsys.readouterr())
        assert given == status, outcome.err
        return outcome

    return run


@pytest.fixture
def truth():
    emission = Gaussian([[0, 10], [2, 11]], [[1, 1], [1, 2]])
    return HMM(emission, [[0.9, 0.1], [0.2, 0.8]], columns=["a", "b"])


@pytest.fixture
def X(hmmvt, truth, tmp_path):
    """Write data.csv, with sequences of 120 and 180 steps, and truth.json."""
    values = truth.sample([120, 180], 0)[0]
    rows = zip(["x"] * 120 + ["y"] * 180, values.tolist(), strict=True)
    lines = [f"{name},{b!r},{a!r}\n" for name, (a, b) in rows]
    (tmp_path / "data.csv").write_text("id,b,a\n" + "".join(lines))
    truth.save(tmp_path / "truth.json")
    return values
