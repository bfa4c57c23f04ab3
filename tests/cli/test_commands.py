"""Each command gives what the library gives for the same data."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hmmvt import HMM, fit, load
from hmmvt.analysis import segments, select_states, viterbi_bias
from hmmvt.cli import rows
from hmmvt.emissions import Categorical, Gaussian

LENGTHS = [120, 180]
STICKY = [[0.99, 0.01], [0.01, 0.99]]


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(rows, "_CELLS_IN_BLOCK", 6)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
def test_fit_decode_score(hmmvt, X, method):
    flags = f"--columns a,b --states 2 --emission gaussian --method {method} --seed 0"
    fitted = hmmvt(f"fit data.csv {flags} --output model.json")
    model = fit(X, n_states=2, method=method, random_state=0).model.replace(columns=["a", "b"])
    assert load("model.json") == model
    assert "means[a]" in fitted.out and "result." not in fitted.out and not fitted.err
    decoded = hmmvt("decode model.json data.csv")
    assert decoded.out == "state\n" + "".join(f"{state}\n" for state in model.decode(X)[1])
    assert float(hmmvt("score model.json data.csv").out) == model.score(X)


def test_the_model_remembers_its_table(hmmvt, X, tiny_blocks):
    hmmvt("fit data.csv --columns a,b --sequence-column id --states 2 -o model.json")
    model = load("model.json")
    Path("bare.csv").write_text(Path("data.csv").read_text().partition("\n")[2])
    decoded = hmmvt("decode model.json bare.csv --posteriors")
    assert decoded.column("sequence", str).tolist() == ["x"] * 120 + ["y"] * 180
    assert decoded.column("step").tolist() == [*range(120), *range(180)]
    assert_array_equal(decoded.column("state"), model.decode(X, LENGTHS)[1])
    assert_allclose(decoded.column("p1", float), model.smooth(X, LENGTHS)[:, 1], 0, 5.1e-10)
    each = hmmvt("score model.json data.csv --per-sequence").column("log_likelihood", float)
    assert_allclose(each, [model.score(X[:120]), model.score(X[120:])], rtol=1e-12)
    assert float(hmmvt("score model.json data.csv --one-sequence").out) == model.score(X)


def test_positions_of_a_file_with_no_header(hmmvt, X):
    np.savetxt("one.txt", X[:, 0])
    hmmvt("fit one.txt --states 2 -o model.json")
    model = load("model.json")
    assert model.columns is None
    assert float(hmmvt("score model.json data.csv --columns 3").out) == model.score(X[:, 0])


@pytest.mark.parametrize("cells", [1, 6, 120, 1000])
def test_segments(hmmvt, X, truth, monkeypatch, cells):
    monkeypatch.setattr(rows, "_CELLS_IN_BLOCK", cells)
    log_probability, states = truth.decode(X, LENGTHS)
    expected = list(segments(states, by=np.repeat(["x", "y"], LENGTHS)))
    line = "decode truth.json data.csv --sequence-column id --segments"
    assert hmmvt(line).rows == [{name: str(v) for name, v in row.items()} for row in expected]
    as_json = json.loads(hmmvt(f"{line} --json").out)
    assert as_json == {"log_probability": log_probability, "rows": expected}


def test_fasta_gives_real_symbols_and_bed(hmmvt):
    Path("g.fa").write_text(f">one first\n{'AT' * 20}NN{'AT' * 9}{'GC' * 20}\n>two\n{'gc' * 15}\n")
    start = HMM(Categorical([[0.4, 0.1, 0.1, 0.4], [0.1, 0.4, 0.4, 0.1]], "ACGT"), STICKY)
    start.save("start.json")
    bed = hmmvt("decode start.json g.fa --segments").out
    assert bed == "one\t0\t60\t0\none\t60\t100\t1\ntwo\t0\t30\t1\n"
    hmmvt("fit g.fa --states 2 -o model.json")
    letters = [*"AT" * 20, None, None, *"AT" * 9, *"GC" * 35]
    score = float(hmmvt("score model.json g.fa").out)
    assert load("model.json").score(letters, [100, 30]) == score


def test_symbols_beside_numbers_from_stdin(hmmvt, X, monkeypatch):
    words = np.where(X[:, 1] > 10.5, "up", "down").astype(object)
    words[7] = None
    lines = [f"{word or ''},{a!r}\n" for word, a in zip(words, X[:, 0].tolist(), strict=True)]
    text = "word,a\n" + "".join(lines)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    hmmvt("fit - --columns a,word --emission gaussian,categorical --states 2 -o model.json")
    both = np.column_stack([X[:, 0].astype(object), words])
    expected = fit(both, n_states=2, emission=["gaussian", "categorical"], random_state=0)
    model = load("model.json")
    assert model.emission.parts["word"].symbols == ("down", "up")
    assert model.score(both) == pytest.approx(expected.log_likelihood, rel=1e-12)
    Path("up.csv").write_text("word,a\nup,1.5\nup,0.5\n")  # where "up" is the file's first symbol
    score = model.score(np.array([[1.5, "up"], [0.5, "up"]], object))
    assert float(hmmvt("score model.json up.csv").out) == score


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--chain iid --n-init 2", {"chain": "iid", "n_init": 2}),
        ("--topology left-right --tol 1e-3", {"topology": "left-right", "tol": 1e-3}),
        ("--stationary --max-iter 2 --jobs 1", {"startprob": "stationary", "max_iter": 2}),
        ("--emission gaussian-full", {"emission": "gaussian-full"}),
    ],
)
def test_flags_reach_fit(hmmvt, X, flags, keywords):
    report = json.loads(hmmvt(f"fit data.csv --columns a,b --states 2 {flags} --json").out)
    expected = fit(X, n_states=2, random_state=0, **keywords)
    assert report["history"] == expected.history
    assert report["bic"] == expected.bic
    assert report["model"]["transmat"] == expected.model.transmat.tolist()


def test_start_fixed_and_checkpoint(hmmvt, X, truth):
    line = "fit data.csv --start truth.json --fixed means --tol 0 --checkpoint c.json -o model.json"
    hmmvt(f"{line} --max-iter 2")
    assert Path("c.json").exists()
    hmmvt(f"{line} --max-iter 5")
    assert load("model.json") == fit(X, start=truth, fixed=["means"], tol=0, max_iter=5).model


def test_labels_and_standard_errors(hmmvt):
    Path("d.csv").write_text("x,known\n1,1\n2,1\n3,1\n11,0\n13,0\n15,0\n")
    line = "fit d.csv --columns x --label-column known --states 2 --chain iid"
    report = json.loads(hmmvt(f"{line} --standard-errors --json").out)
    assert_allclose(report["model"]["emission"]["parameters"]["means"], [[13], [2]])
    assert_allclose(report["standard_errors"]["means"], np.sqrt([[8 / 9], [2 / 9]]), rtol=1e-5)
    assert "13 (0.94)" in hmmvt(f"{line} --standard-errors").out
    Path("d.csv").write_text("x,known\n1,1\n2,-2\n3,\n")
    assert "is -2: a label is a state's number, or an empty cell" in hmmvt(line, 1).err


def test_sample_is_exact_and_can_be_read_back(hmmvt, X, truth, tiny_blocks):
    drawn = hmmvt("sample truth.json --steps 10 --sequences 3 --seed 5")
    values, states = truth.sample([10] * 3, 5)
    assert_array_equal(drawn.column("b", float), values[:, 1])
    assert_array_equal(drawn.column("state"), states)
    Path("s.csv").write_text(drawn.out)
    score = hmmvt("score truth.json s.csv --sequence-column sequence").out
    assert float(score) == truth.score(values, [10] * 3)


def test_text_stays_text(hmmvt):
    symbols = ["=1+1", "@a", "-2+3", 'say "a,b"', "-1", "+", "é"]
    model = HMM(Categorical([[1 / 7] * 7], symbols), [[1]], columns=["=name"])
    model.save("model.json")
    cells = hmmvt("sample model.json -n 200 --seed 0").column("'=name", str)
    assert set(cells) == {"'=1+1", "'@a", "'-2+3", *symbols[3:]}
    Path("d.csv").write_text("id,=name\n=SUM(A1),'=1+1\n=SUM(A1),é\n", "utf-8")
    decoded = hmmvt("decode model.json d.csv --sequence-column id")
    assert decoded.column("sequence", str).tolist() == ["'=SUM(A1)"] * 2


def test_numbers_are_spelt_as_python_does():
    whole = np.array([0, 7, 10, 99, 100, 2**32, 10**15 + 1])
    shares = np.array([0, 1, 0.5, 1e-9, 0.9999999996, 0.123456789, 4e-10])
    file = io.BytesIO()
    rows.write_rows(file, "csv", "np", [[rows.integers(whole), rows.probabilities(shares)]])
    lines = [f"{n},{p:.9f}\n" for n, p in zip(whole, shares, strict=True)]
    assert file.getvalue().decode() == "n,p\n" + "".join(lines)


def test_select(hmmvt, X):
    line = "select data.csv --columns a,b --states 1,2-3 --n-init 2 -o best.json --json"
    report = json.loads(hmmvt(line).out)
    expected = select_states(X, n_states=3, n_init=2, random_state=0)
    assert report["rows"] == list(expected)
    assert report["best"] == load("best.json").n_states == 2


def test_bias(hmmvt):
    model = HMM.mixture(Gaussian([-2.5, 0], [1, 1]), [0.7, 0.3])
    model.save("model.json")
    report = json.loads(hmmvt("bias model.json --fixed covars --no-iterate --json").out)
    assert report["parameters"] == list(
        viterbi_bias(model, fixed=["covars"], iterate=False).parameters
    )


@pytest.mark.parametrize(
    "line",
    [
        "fit data.csv --start truth.json",
        "decode truth.json data.csv",
        "sample truth.json",
        "select data.csv --columns a --states 2 --n-init 1",
        "bias truth.json --no-iterate",
    ],
)
def test_plot(hmmvt, X, line):
    hmmvt(f"{line} --plot picture.png")
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


def test_a_genome_in_two_commands(hmmvt, real_data):
    genome = real_data("m_jannaschii.fa").as_posix()
    hmmvt(f"fit {genome} --states 2 --n-init 2 --max-iter 3 -o model.json")
    bed = [
        line.split("\t")
        for line in hmmvt(f"decode model.json {genome} --segments").out.splitlines()
    ]
    assert [row[1] for row in bed] == ["0", *(row[2] for row in bed[:-1])]
    assert len(bed) > 100 and bed[-1][2] == "1664970"


def test_a_checkpoint_is_no_model_until_it_is_saved(hmmvt, X):
    line = "fit data.csv --columns a,b --states 2 --checkpoint c.json"
    hmmvt(f"{line} --max-iter 3 -o three.json")
    assert "--max-iter 0" in hmmvt("score c.json data.csv", 1).err
    hmmvt(f"{line} --max-iter 0 -o saved.json")
    assert load("saved.json") == load("three.json")


def test_held_out_selection_reads_a_streamed_file(hmmvt, X):
    np.save("data.npy", X)
    line = "--states 2 --criterion held-out --folds 2 --json"
    streamed = hmmvt(f"select data.npy --columns 1,2 {line}")
    assert streamed.out == hmmvt(f"select data.csv --columns a,b {line}").out
