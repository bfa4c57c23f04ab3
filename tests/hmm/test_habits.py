"""What scripts written for hmmlearn and scikit-learn take for granted."""

import hmmlearn.hmm
import numpy as np
import pandas as pd
import pytest

from hmmvt import hmm
from tests.hmm.pairs import KINDS, build

X = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[0, 50], [3, 40]], 30, axis=0)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_after_a_seeded_fit_repeat_only_where_hmmlearns_do(kind):
    data, repeats = build(hmm, kind).sample(200, 0)[0], []
    for library in hmm, hmmlearn.hmm:
        model = build(library, kind, random_state=0, n_iter=1).fit(data)
        if "Multinomial" in kind:
            model.n_trials = 5
        first, second = (model.sample(30)[0] for _ in range(2))
        model.random_state = 0
        repeats.append(
            [np.array_equal(first, second), np.array_equal(*(model.sample(30)[0] for _ in "12"))]
        )
    assert repeats[0] == repeats[1]


@pytest.mark.parametrize("hook", ["_do_mstep", "_compute_log_likelihood"])
def test_a_hook_that_is_never_called_gets_a_warning(hook):
    mixin = type("Mixin", (), {hook: lambda self, argument: None})
    model = type("Own", (mixin, hmm.GaussianHMM), {})(2, random_state=0)
    for call in model.fit, model.score:
        with pytest.warns(UserWarning, match=f"Own defines {hook}.*Emission"):
            call(X)


def test_the_global_generator_can_be_asked_for():
    before, draws = np.random.get_state(), []  # noqa: NPY002
    for _ in range(2):
        np.random.set_state(before)  # noqa: NPY002
        model = hmm.GaussianHMM(2, random_state=np.random).fit(X)
        draws.append([model.sample(5)[0], model.sample(5, np.random)[0]])
    np.random.set_state(before)  # noqa: NPY002
    assert np.array_equal(*draws) and not np.array_equal(*draws[0])


@pytest.mark.parametrize("n_components", [1, 2])
def test_the_stationary_distribution_needs_only_the_transitions(n_components):
    model = hmm.GaussianHMM(n_components)
    model.transmat_ = [[0.9, 0.1], [0.3, 0.7]]
    assert model.get_stationary_distribution() == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("name", ["GaussianHMM", "GMMHMM"])
@pytest.mark.parametrize("kind", ["full", "tied"])
def test_nearly_symmetric_covariances_are_accepted(name, kind):
    scores = []
    for library in hmm, hmmlearn.hmm:
        model = build(library, f"{name} {kind}", d=2)
        shape = (*model.means_.shape[: -1 if kind == "full" else -2], 2, 2)
        model.covars_ = np.broadcast_to([[0.5, 0.3], [0.300002, 0.6]], shape)
        scores.append(model.score(X))
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)
    assert hmm.COVARIANCE_TYPES == hmmlearn.hmm.COVARIANCE_TYPES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [["a", "b"], [101, 202]])
def test_other_feature_names_get_one_warning(names):
    frame = pd.DataFrame(X, columns=names)
    model = hmm.GaussianHMM(2, random_state=0).fit(frame)
    assert model.feature_names_in_.tolist() == names
    assert model.score(frame) == model.score(X)
    for method in model.score, model.predict, model.predict_proba, model.bic:
        with pytest.warns(UserWarning) as caught:
            method(frame[names[::-1]])
        [warning] = caught
        assert str(names) in str(warning.message) and str(names[::-1]) in str(warning.message)
    assert not hasattr(model.fit(X), "feature_names_in_")
    with pytest.warns(UserWarning, match=f"{names[1]}.*{names[0]}"):
        hmm.GaussianHMM(2, random_state=0).fit(frame[names[0]]).score(frame[names[1]])
