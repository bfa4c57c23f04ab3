"""Training clusters, tied states and start covariates."""

import json
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from hmmvt import HMM, Prior, analysis, fit, plot
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.emissions import Categorical, Poisson, Product, Tied
from hmmvt.errors import FitWarning
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.held import held_entries
from tests.panels import examples
from tests.panels.examples import MODELS, QUICK, STICKY, gaussian

LENGTHS = [12, 20, 6, 30] * 60
pytestmark = pytest.mark.filterwarnings("error")


@cache
def case(name):
    truth = MODELS[name]()
    X, states, given = examples.simulated(truth, LENGTHS, seed=1)
    return truth, X, given, states


@cache
def fitted(name):
    truth, X, given, _ = case(name)
    return fit(X, LENGTHS, start=truth, tol=1e-13, **given)


def assert_same(model, other, tolerance=1e-9):
    for name, value in model.parameters.items():
        assert_allclose(value, other.parameters[name], atol=tolerance, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_em_ends_where_the_score_is_flat_and_gives_its_curvature(name):
    """Both are found here from `score` alone, which is tested against the clusters apart."""
    (_, X, given, _), result = case(name), fitted(name)
    assert result.converged and (np.diff(result.history) > -1e-8).all()
    chart = Coordinates(result.model, held_entries(result.model, ()))
    size, steps = len(chart.origin), np.diag(chart.differences(1e-2))

    def score(offset):
        return chart.parameters_at(chart.origin + offset).model.score(X, LENGTHS, **given)

    slopes, information = np.zeros(size), np.zeros((size, size))
    for i, a in enumerate(steps):
        slopes[i] = (score(a / 10) - score(-a / 10)) * 5
        for j, b in enumerate(steps[: i + 1]):
            bent = score(a - b) + score(b - a) - score(a + b) - score(-a - b)
            information[i, j] = information[j, i] = bent / 4
    covariance = np.linalg.inv(information)
    assert slopes @ covariance @ slopes < 1e-5  # twice the log-likelihood that is left to gain
    errors = result.uncertainty().stderr
    ends = [[chart.values_at(chart.origin + way * a) for a in steps] for way in (1, -1)]
    for parameter in result.model.parameters:
        change = np.array(
            [(up[parameter] - down[parameter]) / 2 for up, down in zip(*ends, strict=True)]
        )
        expected = np.sqrt(np.einsum("i...,ij,j...->...", change, covariance, change))
        assert_allclose(errors[parameter], expected, rtol=0.01, atol=1e-9, err_msg=parameter)
    assert len(result.uncertainty().table) >= result.n_parameters == size
    assert str(result).count("Cluster ") == len(result.model.clusters) * (name not in PLAIN)


PLAIN = "tied", "driven first state"


@pytest.mark.parametrize("name", ["every kind", "driven clusters", "tied"])
def test_direct_maximisation_agrees(name):
    truth, X, given, _ = case(name)
    result = fit(X, LENGTHS, start=truth, method="mle", **given)
    assert result.log_likelihood == pytest.approx(fitted(name).log_likelihood, abs=1e-3)


@pytest.mark.parametrize("method", ["em", "vt"])
def test_a_step_is_each_clusters_step_on_weighted_sequences(method):
    truth, X, _, _ = case("two clusters")
    shares = truth.cluster_probabilities(X, LENGTHS)
    if method == "vt":
        shares = np.eye(2)[truth.decode(X, LENGTHS)[1][np.cumsum(LENGTHS) - 1] // 2]
    step = fit(X, LENGTHS, start=truth, method=method, max_iter=1).model
    assert_allclose(step.cluster_weights, shares.mean(axis=0))
    for start, found, weights in zip(truth.clusters, step.clusters, shares.T, strict=True):
        alone = fit(X, LENGTHS, start=start, method=method, max_iter=1, sequence_weights=weights)
        assert_same(found, alone.model)


def test_a_tied_step_pools_the_untied_one():
    truth, X, _, _ = case("tied")
    twin = truth.replace(emission=truth.emission.untied)
    step, weights = fit(X, LENGTHS, start=truth, max_iter=1).model, twin.smooth(X, LENGTHS)
    pooled = np.column_stack([weights[:, 2], weights[:, 0] + weights[:, 1]])
    assert_allclose(step.emission.means[:, 0], X[:, 0] @ pooled / pooled.sum(axis=0))
    assert_allclose(step.transmat, fit(X, LENGTHS, start=twin, max_iter=1).model.transmat)


@pytest.mark.parametrize("method", ["em", "vt"])
@pytest.mark.parametrize("name", MODELS)
def test_steps_are_the_same_however_the_data_are_cut(name, method, request):
    truth, lengths = MODELS[name](), [7, 1, 75, 2, 30, 1, 12, 140, 5] * 2
    X, _, given = examples.simulated(truth, lengths)
    keywords = {"start": truth, "method": method, "max_iter": 1, **given}
    keywords.update(prior=Prior(0.1, 0, 0.1), sequence_weights=1 + np.arange(len(lengths)) % 2)
    whole = fit(X, lengths, **keywords).model
    request.getfixturevalue("tiny_pieces")
    assert_same(fit(X, lengths, **keywords).model, whole)


def test_streams_and_dask_and_checkpoints(tmp_path):
    truth, X, given, _ = case("driven clusters")
    starts, ends = np.cumsum([0, *LENGTHS[:-1]]), np.cumsum(LENGTHS)
    keywords = {"start": truth, "start_covariates": given["start_covariates"][starts]}
    expected = fit(X, LENGTHS, max_iter=3, **keywords).model

    def stream():
        return (X[low:high] for low, high in zip(starts, ends, strict=True))

    for data in (stream,), (da.from_array(X, chunks=(1001, 1)), LENGTHS):
        assert_same(fit(*data, max_iter=3, **keywords).model, expected)
        shares = expected.cluster_probabilities(
            *data, start_covariates=keywords["start_covariates"]
        )
        assert_allclose(shares, expected.cluster_probabilities(X, LENGTHS, **given), atol=1e-12)
    for max_iter in 1, 3:
        resumed = fit(X, LENGTHS, max_iter=max_iter, checkpoint=tmp_path / "fit.json", **keywords)
    assert_same(resumed.model, expected, 1e-13)


def test_with_known_clusters_the_coefficients_are_a_logistic_regression():
    _, X, given, states = case("driven clusters")
    firsts = np.cumsum([0, *LENGTHS[:-1]])
    terms = np.column_stack([np.ones(len(firsts)), given["start_covariates"][firsts]])
    second = states[firsts] >= 2
    best = optimize.root(lambda b: terms.T @ (second - 1 / (1 + np.exp(-terms @ b))), [0, 0]).x
    start = examples.two_clusters()  # which has no slopes yet
    result = fit(X, LENGTHS, start=start, labels=states, **given)
    assert_allclose(result.model.parameters["start_coefs"][0, 1], best, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("two clusters", {"n_states": 2, "n_clusters": 2}),
        ("shared", {"n_states": 2, "n_clusters": 2, "shared": "emission"}),
        ("regressions", {"n_states": [2, 2]}),
        ("driven clusters", {"n_states": 2, "n_clusters": 2}),
        ("driven first state", {"n_states": 3}),
        (
            "tied",
            {
                "n_states": 3,
                "emission": Tied(gaussian(0, 0), [1, 1, 0]),
                "topology": examples.CYCLE,
            },
        ),
    ],
)
def test_default_starts_reach_the_maximum_near_the_truth(name, keywords):
    _, X, given, _ = case(name)
    result = fit(X, LENGTHS, random_state=0, **keywords, **given)
    assert result.log_likelihood > fitted(name).log_likelihood - 1e-3
    if name not in PLAIN:
        assert result.n_parameters == fitted(name).n_parameters
        assert result.model.cluster_weights[0] > result.model.cluster_weights[1]


def test_clusters_of_different_sizes_and_topologies_are_recovered():
    parts = [
        HMM(Poisson([1, 9]), STICKY, [0.5, 0.5]),
        HMM(Poisson([12, 5, 1]), examples.ONWARD, [1, 0, 0]),
    ]
    truth = HMM.clustered(parts, [0.3, 0.7])
    X, states = truth.sample(LENGTHS, 2)
    keywords = {"emission": "poisson", "topology": [None, "left-right"], "random_state": 0}
    result = fit(X, LENGTHS, n_states=[2, 3], n_clusters=2, **keywords)
    assert result.log_likelihood > fit(X, LENGTHS, start=truth).log_likelihood - 1e-3
    found = result.model.cluster_probabilities(X, LENGTHS).argmax(axis=1)
    best_possible = truth.cluster_probabilities(X, LENGTHS).argmax(axis=1)
    actual = states[np.cumsum(LENGTHS) - 1] >= 2
    assert (found != actual).sum() <= (best_possible != actual).sum() + 3


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_adjustment_removes_the_bias_of_assigning_sequences(method):
    """Short sequences leave the clusters in doubt, and Viterbi training then favours the larger."""
    parts = [HMM(gaussian(0, 3), chain, [0.5, 0.5]) for chain in (STICKY, QUICK)]
    truth = HMM.clustered(parts, [0.7, 0.3]).replace(emission=Tied(gaussian(0, 3), [0, 1, 0, 1]))
    lengths = [10] * 4000
    X = truth.sample(lengths, 0)[0]
    errors = fit(X, lengths, start=truth).uncertainty().stderr

    def misses(model):
        pairs = truth.parameters.items()
        return np.concatenate([np.abs(model.parameters[n] - v) / errors[n] for n, v in pairs], None)

    assert misses(fit(X, lengths, start=truth, method="vt").model).max() > 4
    result = fit(X, lengths, start=truth, method=method, random_state=0)
    if method == "va1":
        # The adjusted estimate has errors of its own, which cannot be smaller than EM's.
        adjusted = result.uncertainty().stderr
        assert all((adjusted[n] > 0.8 * errors[n]).all() for n in truth.parameters)
        errors = adjusted
        assert misses(result.model).max() < 4
    assert result.converged and result.log_likelihood > truth.score(X, lengths) - 15


def test_the_limit_is_the_step_on_endless_data():
    truth, lengths = examples.two_clusters(), [5] * 100_000
    limit = MonteCarloCorrection(random_state=0).limit(truth, lengths=[5])
    step = fit(truth.sample(lengths, 1)[0], lengths, start=truth, method="vt", max_iter=1).model
    for name, value in step.parameters.items():  # on half as many steps, so of twice the variance
        assert (
            np.abs(value - limit.model.parameters[name]) < 4.5 * 3**0.5 * limit.stderr[name]
        ).all()
    report = analysis.viterbi_bias(truth, [5], iterate=False, efficiency=False, random_state=0)
    assert "cluster_weights[1]" in str(report)


def test_the_bootstrap_agrees_with_the_information():
    result = fitted("driven clusters")
    errors = analysis.bootstrap(result, 100, random_state=0, n_jobs=1).stderr
    for name in "start_coefs", "cluster_weights", "cluster1.transmat", "means":
        # A standard deviation from 100 draws is known to 7%.
        assert_allclose(errors[name], result.uncertainty().stderr[name], rtol=0.3)


def test_fixed_holds_parts_by_name():
    truth, X, _, _ = case("two clusters")
    for fixed, kept in [
        ("transmat", {"cluster0.transmat", "cluster1.transmat"}),
        ("startprob", {"cluster0.startprob", "cluster1.startprob"}),
        (
            ["cluster_weights", "cluster1"],
            {"cluster_weights", "cluster1.transmat", "cluster1.startprob"},
        ),
    ]:
        values = fit(X, LENGTHS, start=truth, fixed=fixed, max_iter=1).model.parameters
        assert {n for n, v in truth.parameters.items() if (v == values[n]).all()} == kept


@pytest.mark.parametrize("criterion", ["bic", "held-out"])
def test_selection_finds_the_number_of_clusters(criterion):
    truth, X, _, _ = case("shared")
    keywords = {"shared": "emission", "criterion": criterion, "folds": 2, "random_state": 0}
    table = analysis.select_states(X, LENGTHS, n_states=2, n_clusters=2, n_init=2, **keywords)
    assert list(table.results) == [(1, 1), (2, 1), (1, 2), (2, 2)]
    assert table.best is table.results[2, 2] and table["n_clusters"].tolist() == [1, 1, 2, 2]
    assert [line.get_label() for line in plot.selection(table).lines][:2] == [
        "1 cluster",
        "2 clusters",
    ]
    ax, members = (
        plot.clusters(truth, X, LENGTHS),
        truth.cluster_probabilities(X, LENGTHS).argmax(1),
    )
    assert ax.get_yticklabels()[1].get_text() == f"cluster 1\n({members.sum()})"
    assert (ax.images[0].get_array()[..., 3] > 0).sum() == len(X)


@pytest.mark.parametrize(
    ("lengths", "keywords", "message"),
    [
        (None, {"n_states": 2, "n_clusters": 2}, "1 sequence.*lengths, by"),
        ([20, 20], {"n_states": 2, "n_clusters": 3}, "is 3, but the data have 2 sequences"),
        ([10] * 4, {"n_states": [2, 3], "n_clusters": 3}, "a number for each cluster"),
        ([10] * 4, {"n_states": 2, "n_clusters": 0}, "n_clusters"),
        ([10] * 4, {"n_states": [2, 3], "shared": "emission"}, "equally many"),
        ([10] * 4, {"n_states": 2, "shared": "emission"}, "give n_clusters"),
        ([10] * 4, {"start": examples.two_clusters(), "shared": "emission"}, "one emission"),
        ([10] * 4, {"start": examples.two_clusters(), "n_clusters": 3}, "start has 2"),
        ([10] * 4, {"n_states": 2, "n_clusters": 2, "dwell": "poisson"}, "with clusters"),
        ([10] * 4, {"n_states": 2, "n_clusters": 2, "method": "vb"}, "without clusters"),
        ([10] * 4, {"n_states": 2, "n_clusters": 2, "method": "va2"}, "va2"),
        ([10] * 4, {"start": MODELS["tied"](), "method": "vb"}, "Tied"),
        ([10] * 4, {"n_states": 2, "start_covariates": [1, 1, 1, 1]}, "constant"),
        (
            [10] * 4,
            {"n_states": 2, "start_covariates": [1, 2, 3, 4], "startprob": "stationary"},
            "not stationary",
        ),
    ],
)
def test_refusals(lengths, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(np.sin(np.arange(40)), lengths, **keywords)


def test_start_covariates_with_nothing_to_drive():
    X, keywords = np.tile([0, 0.1, 3, 3.2], 3), {"n_states": 2, "topology": "left-right"}
    with pytest.warns(FitWarning, match="no effect"):
        result = fit(X, [4] * 3, start_covariates=[1, 2, 4], random_state=0, **keywords)
    assert result.log_likelihood == pytest.approx(fit(X, [4] * 3, **keywords).log_likelihood)


def test_biofam(real_data):
    """The fit, its errors and its members are from the vignette of seqHMM (Helske and Helske)."""
    published = json.loads(real_data("biofam_two_clusters.json").read_text())
    table, channels = pd.read_csv(real_data("biofam.csv")), list(published["columns"])
    table["cohort"] = np.searchsorted([1935, 1945], table["birthyr"])
    parts = [
        HMM(
            Product([*map(Categorical, c["emission"])]),
            c["transmat"],
            c["startprob"],
            columns=channels,
        )
        for c in published["clusters"]
    ]
    data = {"X": table, "by": "id", "start_covariates": "~ woman + C(cohort)"}
    model = fit(**data, start=HMM.clustered(parts, [0.5, 0.5]), max_iter=0).model
    model = model.replace(start_coefs=np.transpose(published["coefficients"]))
    assert model.score(table) == pytest.approx(published["loglik"], abs=1e-6)
    assert np.bincount(model.cluster_probabilities(table).argmax(axis=1)).tolist() == [1753, 247]
    errors = fit(table, start=model).uncertainty().stderr["start_coefs"][0, 1]
    assert_allclose(errors, [0.138, 0.141, 0.172, 0.165], atol=5e-4)
    emission = dict.fromkeys(channels, "categorical")
    wanted = {"n_states": [5, 4], "n_clusters": 2, "emission": emission}
    for seed in range(3):  # the next best maximum is 2.3 lower
        assert fit(**data, **wanted, random_state=seed).log_likelihood > published["loglik"] - 1e-3
