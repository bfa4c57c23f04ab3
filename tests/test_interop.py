"""Converting models to and from hmmlearn, and checking one library against the other."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn import base
from hmmlearn import hmm as peer

from hmmvt import HMM, hmm
from hmmvt.emissions import Categorical, Exponential, Gaussian
from hmmvt.interop import cross_check, from_hmmlearn, to_hmmlearn
from tests.hmm.pairs import KINDS, build

STICKY = [[0.9, 0.1], [0.2, 0.8]]


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind):
    theirs = build(peer, kind, n_iter=2)
    assert from_hmmlearn(theirs) == from_hmmlearn(build(hmm, kind))
    X = theirs.sample(300, 0)[0]
    model = from_hmmlearn(theirs.fit(X))
    assert model.score(X) == pytest.approx(theirs.score(X), rel=1e-12)
    back = to_hmmlearn(model, n_iter=1)
    assert type(back) is type(theirs)
    assert from_hmmlearn(back) == model
    assert back.fit(X).monitor_.history[0] == pytest.approx(theirs.score(X), rel=1e-12)


@pytest.mark.parametrize("sizes", [{}, {"K": 2, "d": 1, "M": 2}])
@pytest.mark.parametrize("kind", KINDS)
def test_the_libraries_agree(kind, sizes):
    estimator = build(peer, kind, **sizes)
    model = from_hmmlearn(estimator)
    X = model.sample([300, 1, 200], 0)[0]
    check = cross_check(estimator, X.tolist(), [300, 1, 200])
    assert check, check
    assert len(check.differences) == 3 + len(model.parameters)
    assert from_hmmlearn(estimator) == model


def test_ties_symbols_mixtures_frames_and_unused_states():
    tied = HMM.mixture(Categorical([[0.5, 0.5]] * 2, "HT"), [0.5, 0.5])
    assert cross_check(tied, "HTTHTTTH", [5, 3])
    far = HMM(Gaussian([0, 1e3], [1, 1]), STICKY, columns=["x"])
    check = cross_check(far, pd.DataFrame({"other": 7, "x": [0.3, -1, 0.5]}))
    assert check, check
    assert "states [1]" in str(check)


@pytest.mark.parametrize(
    ("method", "fault", "names"),
    [
        ("score_samples", lambda total, rows: (total + 1e-3, rows), ["score"]),
        ("score_samples", lambda total, rows: (total, rows * np.nan), ["posteriors"]),
        ("decode", lambda best, path: (best, 1 - path), ["path"]),
    ],
)
def test_a_disagreement_is_found_and_named(monkeypatch, method, fault, names):
    sound = getattr(peer.GaussianHMM, method)
    monkeypatch.setattr(peer.GaussianHMM, method, lambda *given: fault(*sound(*given)))
    model = HMM(Gaussian([0, 2], [1, 1]), STICKY)
    check = cross_check(model, model.sample(100, 0)[0])
    assert not check
    assert [line.split()[0] for line in str(check).splitlines() if "DIFFERS" in line] == names


def test_refusals():
    with pytest.raises(ValueError, match="no Exponential family"):
        to_hmmlearn(HMM(Exponential([1, 2]), STICKY))
    with pytest.raises(ValueError, match="symbols are 0, 1"):
        to_hmmlearn(HMM(Categorical(STICKY, "HT"), STICKY))
    with pytest.raises(TypeError, match="not BaseHMM"):
        from_hmmlearn(base.BaseHMM())
    with pytest.raises(ValueError, match="not fitted"):
        from_hmmlearn(peer.GaussianHMM())
    with pytest.raises(ValueError, match="missing values"):
        cross_check(HMM(Gaussian([0, 2], [1, 1]), STICKY), [0.1, np.nan])
