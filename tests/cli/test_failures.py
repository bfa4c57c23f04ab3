"""Bad input gets one line that names the place, and no file is harmed."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hmmvt import HMM, fit, load
from hmmvt.cli import rows
from hmmvt.emissions import Categorical, Poisson
from hmmvt.errors import DataError
from hmmvt.training.trainers.plain import BaumWelch


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (
            "fit counts.csv --columns m,n --sequence-column id --states 2 --emission poisson",
            1,
            "counts.csv, row 6, column n: the value 2.5 is outside",
        ),
        (
            "fit counts.csv --columns n,m --states 2 --emission gaussian,gamma",
            1,
            "row 5, column m: .* use --emission zero-inflated-gamma",
        ),
        (
            "fit counts.csv --columns n --label-column m --states 2",
            1,
            "row 6, column m: the label is 4",
        ),
        ("decode zero.json counts.csv", 1, "counts.csv, row 3, column m: the model cannot produce"),
        ("score zero.json counts.csv", 1, "counts.csv, row 3, column m: the model cannot produce"),
        ("decode letters.json g.fa", 1, "g.fa, record b, letter 2: the model cannot produce"),
        ("decode letters.json counts.csv --columns id", 1, "row 3, column id: .* no symbol 'p'"),
        ("decode zero.json g.fa", 1, "not categorical"),
        ("decode truth.json data.csv --columns a", 1, "takes 2 columns, not 1"),
        ("decode data.csv truth.json", 1, "data.csv: this is not a saved model"),
        ("decode absent.json data.csv", 1, "absent.json: No such file"),
        ("fit data.csv --states 1000000", 2, "the limit is 1,000"),
        ("select data.csv --states 2-1000000", 2, "the limit is 1,000"),
        ("fit data.csv --columns a --states 301", 1, "the limit is the number of steps, 300"),
        ("fit data.csv --columns a --states 2 --emission categorical", 1, "limit .* is 50"),
        (
            "fit data.csv --columns a --states 2 --emission gaussian-mixture-999999999",
            1,
            "the limit is 10,000,000",
        ),
        ("sample truth.json --steps 1e12", 1, "the limit is 100,000,000"),
        ("fit data.csv --states 2 --emission normal", 2, "one of gaussian, "),
        ("fit data.csv --columns a --states 2 --emission gamma,gamma", 1, "names 2 families"),
        ("fit data.csv --start truth.json --fixed rates", 1, "--fixed names 'rates'"),
        ("fit data.csv --columns a --states 2 --fixed means", 1, "no values to hold"),
        (
            "fit data.csv --columns a --states 2 --topology left-right --stationary",
            1,
            "leave out --stationary",
        ),
        ("fit void.npy --states 1", 1, "void.npy, column 2: every value is missing"),
        ("fit data.csv", 2, "give --states"),
        ("fit data.csv --start truth.json -o absent/m.json", 1, "its folder is missing"),
        ("fit data.csv --start truth.json -o m.png --plot m.png", 1, "the file of --output"),
    ],
)
def test_one_line(hmmvt, X, line, status, message):
    Path("counts.csv").write_text("Title\nid,n,m\np,1,1\np,2,1\nq,3,0\nq,2.5,4\n")
    np.save("void.npy", [[1, np.nan], [2, np.nan]])
    Path("g.fa").write_text(">a\nAAAA\n>b\nACAA\n")
    HMM(Poisson([0.0]), [[1]], columns=["m"]).save("zero.json")
    HMM(Categorical([[1, 0, 0, 0]], "ACGT"), [[1]]).save("letters.json")
    outcome = hmmvt(f"{line} --quiet", status)
    assert re.fullmatch(f"hmmvt: error: .*{message}.*\n", outcome.err)
    assert not outcome.out


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line_that_names_flags(hmmvt):
    Path("flat.csv").write_text("x\n1\n1\n1\n")
    err = hmmvt("fit flat.csv --states 1 -o model.json").err
    assert re.fullmatch(r"hmmvt: warning: the variance .* or pass --prior 1\.\n", err)


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize("victim", ["data.csv", "truth.json"])
@pytest.mark.parametrize(
    "line",
    [
        "decode truth.json data.csv --output",
        "score truth.json data.csv --output",
        "fit data.csv --start truth.json --output",
        "fit data.csv --start truth.json --checkpoint",
    ],
)
def test_inputs_are_never_overwritten(hmmvt, X, line, victim, link):
    before = Path(victim).read_bytes()
    if link:
        link(victim, "alias")
    assert "would overwrite" in hmmvt(f"{line} {'alias' if link else victim}", 1).err
    assert Path(victim).read_bytes() == before


def test_nor_is_the_file_behind_stdin(hmmvt, X, monkeypatch):
    with open("data.csv") as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite" in hmmvt("decode truth.json - -o data.csv", 1).err


def test_a_failed_write_leaves_the_old_file(hmmvt, X, monkeypatch):
    def interrupted(values):
        raise KeyboardInterrupt

    Path("states.csv").write_text("old")
    monkeypatch.setattr(rows, "integers", interrupted)
    hmmvt("decode truth.json data.csv -o states.csv", 130)
    assert Path("states.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["data.csv", "states.csv", "truth.json"]


def test_ctrl_c_keeps_the_last_model(hmmvt, X, truth, monkeypatch):
    expected, step = fit(X, start=truth, max_iter=3).model, BaumWelch.step

    def three_steps(self, model):
        if len(self.history) == 3:
            raise KeyboardInterrupt
        return step(self, model)

    monkeypatch.setattr(BaumWelch, "step", three_steps)
    err = hmmvt("fit data.csv --start truth.json --tol 0 -o model.json", 130).err
    assert load(re.fullmatch(r".* after 3 steps is in (.*); .*\n", err)[1]) == expected
    assert not Path("model.json").exists()


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [("matplotlib", "--plot p.png", "plot"), ("distributed", "--scheduler unused", "dask")],
)
def test_a_missing_extra_is_named(hmmvt, X, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"the '{extra}' extra" in hmmvt(f"decode truth.json data.csv {flags}", 1).err


def test_a_closed_pipe_is_quiet(X):
    command = [sys.executable, "-m", "hmmvt", "sample", "truth.json", "--steps", "300000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"a,b,state\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_a_value_that_reads_like_a_place_misleads_nobody(hmmvt, X, monkeypatch):
    def refuse(*arguments, **keywords):
        error = DataError("in any words", "bad at sequence 9, step 9", row=125, column=1)
        raise pickle.loads(pickle.dumps(error))

    monkeypatch.setattr(HMM, "score", refuse)
    err = hmmvt("score truth.json data.csv", 1).err
    assert err == "hmmvt: error: data.csv, row 127, column b: bad at sequence 9, step 9\n"


@pytest.mark.parametrize(
    "entry",
    ["from hmmvt.cli.main import main; main()", "runpy.run_module('hmmvt', run_name='__main__')"],
)
def test_ctrl_c_during_import_shows_no_traceback(entry):
    script = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupting:
    def find_spec(self, name, *rest):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupting())
{entry}
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    said = done.stderr.splitlines()
    assert (done.returncode, said) == (130, [b"hmmvt: interrupted: stopped by Ctrl-C"])
