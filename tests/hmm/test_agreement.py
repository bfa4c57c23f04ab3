"""Each script runs through hmmlearn and through hmmvt, with only the import changed."""

import inspect

import numpy as np
import pytest
from hmmlearn import hmm as peer

from hmmvt import hmm
from tests.hmm.pairs import KINDS, TYPES, assert_same, build

LENGTHS = [250, 1, 149, 200]


def data(kind, **sizes):
    return build(hmm, kind, **sizes).sample(sum(LENGTHS), 1)[0]


def both(kind, X=None, sizes=None, **arguments):
    X = data(kind, **sizes or {}) if X is None else X
    return [build(lib, kind, **sizes or {}, **arguments).fit(X, LENGTHS) for lib in (hmm, peer)]


@pytest.mark.parametrize("name", peer.__all__)
def test_signatures(name):
    ours, theirs = getattr(hmm, name), getattr(peer, name)
    public = [m for m in dir(theirs) if m[0] != "_" and "request" not in m and "routing" not in m]
    for method in "__init__", *(m for m in public if m != "covars_"):
        own, expected = (
            [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
            for f in (getattr(ours, method), getattr(theirs, method))
        )
        assert [p for p in own if p[0] != "method"] == expected


@pytest.mark.parametrize("sizes", [{}, {"K": 2, "d": 1, "M": 2}, {"K": 1, "d": 4, "M": 1}])
@pytest.mark.parametrize("kind", KINDS)
def test_default_fit_and_every_question(kind, sizes):
    ours, theirs = both(kind, sizes=sizes)
    assert_same(ours, theirs)
    X = data(kind, **sizes)
    for question in "score", "aic", "bic", "predict_proba":
        own, expected = (getattr(m, question)(X, LENGTHS) for m in (ours, theirs))
        np.testing.assert_allclose(own, expected, 1e-8, 1e-10, err_msg=question)
    assert ours.score_samples(X)[0] == pytest.approx(theirs.score_samples(X)[0], rel=1e-10)
    for algorithm in "viterbi", "map":
        own, expected = (m.decode(X, LENGTHS, algorithm) for m in (ours, theirs))
        assert own[0] == pytest.approx(expected[0], rel=1e-9)
        if algorithm == "map" or " " in kind:  # discrete paths can tie
            np.testing.assert_array_equal(own[1], expected[1], strict=True)
    np.testing.assert_allclose(
        ours.get_stationary_distribution(), theirs.get_stationary_distribution(), rtol=1e-8
    )
    assert_same(ours.fit(X[:500]), theirs.fit(X[:500]))


@pytest.mark.parametrize("kind", KINDS)
def test_tol_takes_the_same_number_of_steps(kind):
    ours, theirs = both(kind, n_iter=500, tol=0.2)
    assert 2 < ours.monitor_.iter < 500
    assert_same(ours, theirs)


def priors(kind, arrays):
    rng = np.random.default_rng(2)

    def draw(*shape):
        return rng.uniform(2, 9, shape) if arrays else rng.uniform(2, 9)

    name, _, covariance = kind.partition(" ")
    result = {"startprob_prior": draw(3), "transmat_prior": draw(3, 3)}
    scale = np.array([[3.0, 1.0], [1.0, 2.0]]) if arrays else 1.5
    if name == "GaussianHMM":
        scatter = {"full": np.multiply(draw(3, 1, 1), scale), "tied": scale}
        result |= {"means_prior": draw(3, 2), "means_weight": 2.5, "covars_weight": 6.0}
        result["covars_prior"] = scatter.get(covariance, draw(3, 2))
    elif name == "GMMHMM":
        shape = {"diag": (3, 4, 2), "tied": (3,)}.get(covariance, (3, 4))
        result |= {"means_prior": draw(4, 2), "means_weight": draw(4), "weights_prior": draw(4)}
        result["covars_weight"] = draw(*shape)
        result["covars_prior"] = scale if covariance in ("full", "tied") else draw(*shape)
    elif name == "CategoricalHMM":
        result["emissionprob_prior"] = draw(3, 5)
    elif name == "PoissonHMM":
        result |= {"lambdas_prior": draw(3, 2), "lambdas_weight": draw(3, 1)}
    return result


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_priors(kind, arrays):
    assert_same(*both(kind, n_iter=4, **priors(kind, arrays)))


@pytest.mark.parametrize("kind", KINDS)
def test_holding_each_parameter(kind):
    letters = build(hmm, kind).params
    for held in letters:
        arguments = {"params": letters.replace(held, ""), **priors(kind, False)}
        if kind.startswith("GaussianHMM") and held == "m":
            continue  # hmmlearn's covariances are wrong there: see the next test
        ours, theirs = both(kind, n_iter=2, **arguments)
        assert_same(ours, theirs)
        assert ours.aic(data(kind)) == pytest.approx(theirs.aic(data(kind)), rel=1e-10)


def test_covariances_about_held_means():
    X, start = data("GaussianHMM diag"), build(peer, "GaussianHMM diag")
    weights = start.predict_proba(X)
    squares = np.einsum("nk,nkd->kd", weights, (X[:, None] - start.means_) ** 2)
    ours = build(hmm, "GaussianHMM diag", params="stc", n_iter=1).fit(X)
    expected = (squares + 0.01) / weights.sum(axis=0)[:, None]
    np.testing.assert_allclose(ours.covars_.diagonal(0, 1, 2), expected, rtol=1e-10)


@pytest.mark.parametrize("covariance", TYPES)
def test_mixtures_with_their_means_held(covariance):
    kind = f"GMMHMM {covariance}"
    assert_same(*both(kind, n_iter=2, params="stcw"))
    assert_same(*both(kind, n_iter=2, params="stcw", **priors(kind, False)))


def test_sparse_priors_give_zeros():
    sparse = {"startprob_prior": 0.1, "transmat_prior": 0.5, "emissionprob_prior": 0.2}
    ours, theirs = both("CategoricalHMM", n_iter=20, tol=-np.inf, **sparse)
    assert not ours.startprob_.all()
    assert_same(ours, theirs)


@pytest.mark.parametrize("kind", KINDS[:8])
def test_given_means_get_the_covariance_of_the_data(kind):
    assert_same(*both(kind, init_params="c", min_covar=0.3))


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_the_default_prior_alone_holds_up_a_constant_column(covariance):
    X = data("GaussianHMM diag") * [1, 0] + [0, 20]
    ours, theirs = both(f"GaussianHMM {covariance}", X, {"K": 1}, n_iter=1)
    assert ours.covars_[0, 1, 1] == pytest.approx(0.01 / len(X), rel=1e-6)
    assert_same(ours, theirs)


def test_left_to_right_with_lists_and_a_prior():
    def script(library):
        model = library.GaussianHMM(3, params="cmt", init_params="", transmat_prior=2)
        model.startprob_ = [1.0, 0.0, 0.0]
        model.transmat_ = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
        model.means_, model.covars_ = [[0], [2], [5]], [[1], [1], [1]]
        takes = [[[0.2], [-0.4], [2.2], [1.7], [5.5]], [[0.1], [2.6], [4.1], [4.9]]]
        return model.fit(takes[0] + takes[1], [5, 4])

    assert_same(script(hmm), script(peer))


def test_a_custom_monitor_and_verbose_output(capsys):
    def script(library, base):
        class Thrice(base):
            @property
            def converged(self):
                return self.iter == 3

        model = build(library, "PoissonHMM", tol=1e9)
        model.monitor_ = Thrice(model.tol, model.n_iter, True)
        return model.fit(data("PoissonHMM")), np.loadtxt(capsys.readouterr().err.splitlines())

    theirs, expected = script(peer, type(peer.PoissonHMM().monitor_))
    for base in hmm.ConvergenceMonitor, type(theirs.monitor_).__base__:
        ours, printed = script(hmm, base)
        assert_same(ours, theirs)
        np.testing.assert_allclose(printed, expected, rtol=0, atol=2e-8)


def test_edits_in_place_take_effect():
    def script(library):
        model, X = build(library, "GaussianHMM full"), data("GaussianHMM full")
        yield model.score(X)
        model.means_[0] += 1
        yield model.score(X)
        model.covars_[1] *= 2
        yield model.score(X)
        model.fit(X).transmat_[2] = [0.5, 0.5, 0]
        yield model.score(X)

    np.testing.assert_allclose(list(script(hmm)), list(script(peer)), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:Inputs of shape")
def test_symbols_in_a_row():
    row = data("CategoricalHMM").T
    scores = [build(library, "CategoricalHMM").score(row) for library in (hmm, peer)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_have_the_same_form(kind):
    for own, expected in zip(*(build(lib, kind).sample(5, 0) for lib in (hmm, peer)), strict=True):
        assert (own.shape, own.dtype) == (expected.shape, expected.dtype)
