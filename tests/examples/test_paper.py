import csv
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "paper.py"


def test_a_reduced_run_reproduces_the_six_tables(tmp_path):
    pytest.importorskip("matplotlib")
    command = [sys.executable, SCRIPT, "--replicates", "50", "--output", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    with open(tmp_path / "tables.csv") as file:
        verdicts = [cell["agrees"] for cell in csv.DictReader(file) if cell["agrees"]]
    assert verdicts == ["True"] * (3 * 4 * 5 + 3 * 5 * 5 + 6 * 4)
    assert "1500 of 1500 fits converged" in run.stdout
    assert len(list(tmp_path.glob("figure*.png"))) == 2
