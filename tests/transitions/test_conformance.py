"""What every kind of chain must do, checked against enumeration and SciPy."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from hmmvt import HMM, Prior, analysis, fit, load
from hmmvt.emissions import Gaussian
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.held import held_entries
from hmmvt.passes.job import Job, Want
from hmmvt.passes.opening import open_source
from hmmvt.transitions import Markov
from hmmvt.transitions.operators.matrix import MatrixOperator
from tests import naive
from tests.chains import CHAINS, Ladder, Sticky
from tests.models import assert_same_model

EMISSION = Gaussian([-3, 0, 3], [1, 1, 1])
LENGTHS = [10] * 150  # many first steps, so that a stationary start matters


@pytest.fixture(params=CHAINS)
def kind(request):
    return request.param


@pytest.fixture(params=["stationary", [0.6, 0.3, 0.1]], ids=["stationary", "free"])
def truth(request, kind):
    return HMM(EMISSION, CHAINS[kind][0], request.param)


@pytest.fixture
def far(truth, kind):
    return truth.replace(transmat=CHAINS[kind][1], means=[-3.5, 0.3, 3.5])


def test_inference_agrees_with_enumeration(truth):
    lengths = [5, 1, 4]
    X = truth.sample(lengths, 0)[0]
    table = stats.norm.logpdf(X, [-3, 0, 3])
    expected = naive.over_sequences(naive.by_enumeration, truth, table, lengths)
    assert truth.score(X, lengths) == pytest.approx(expected.score, rel=1e-12)
    np.testing.assert_allclose(truth.smooth(X, lengths), expected.posterior, atol=1e-12)
    np.testing.assert_allclose(truth.filter(X, lengths), expected.filtered, atol=1e-12)
    np.testing.assert_array_equal(truth.decode(X, lengths)[1], expected.path)


def test_paths_follow_the_matrix_and_the_start(truth):
    states = truth.sample([2] * 20_000, 0)[1].reshape(-1, 2)
    counts = np.bincount(3 * states[:, 0] + states[:, 1], minlength=9)
    expected = 20_000 * (truth.startprob[:, None] * truth.transmat).ravel()
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4
    np.testing.assert_allclose(truth.weights @ truth.transmat, truth.weights, rtol=1e-12)


@pytest.mark.parametrize("method", ["em", "mle"])
def test_the_likelihood_is_maximised(truth, far, method):
    X = truth.sample(LENGTHS, 1)[0]
    result = fit(X, LENGTHS, start=far, method=method)
    chart = Coordinates(result.model, held_entries(result.model, ()))
    found = optimize.minimize(
        lambda z: -chart.parameters_at(z).model.score(X, LENGTHS), chart.origin
    )
    assert result.converged and -found.fun - result.log_likelihood < 1e-6
    assert (np.diff(result.history) > -1e-9).all()
    assert ((result.model.transmat > 0) == (truth.transmat > 0)).all()


@pytest.mark.parametrize("method", ["vt", "va1", "va2-joint"])
def test_the_viterbi_trainers(truth, far, method):
    X = truth.sample(LENGTHS, 1)[0]
    model = fit(X, LENGTHS, start=far, method=method, random_state=0).model
    if method == "vt":  # its fixed point is the fit to its own path
        labelled = fit(X, LENGTHS, start=far, labels=model.decode(X, LENGTHS)[1]).model
        assert_same_model(model, labelled, 1e-5)
        return
    best = fit(X, LENGTHS, start=far)
    # Two consistent estimates from the same data differ by less than one differs from the truth.
    for name, error in best.uncertainty().stderr.items():
        if name in model.transitions.domains:
            assert (abs(model.parameters[name] - best.model.parameters[name]) <= 2 * error).all()


def test_standard_errors_invert_the_curvature(truth):
    X = truth.sample(LENGTHS, 2)[0]
    result = fit(X, LENGTHS, start=truth, fixed="emission")
    chart = Coordinates(result.model, held_entries(result.model, "emission"))
    steps = 1e-3 * np.eye(len(chart.origin))

    def at(step):
        return chart.parameters_at(chart.origin + step).model

    def curvature(a, b):
        corners = [s * t * at(s * a + t * b).score(X, LENGTHS) for s in (1, -1) for t in (1, -1)]
        return sum(corners) / 4e-6

    covariance = np.linalg.inv([[-curvature(a, b) for a in steps] for b in steps])
    slopes = np.array([(at(a).transmat - at(-a).transmat).ravel() / 2e-3 for a in steps])
    expected = np.sqrt(np.einsum("ai,ab,bi->i", slopes, covariance, slopes))
    np.testing.assert_allclose(result.uncertainty().stderr["transmat"].ravel(), expected, 1e-4)
    titles = {"transition_coefs": "log-odds", "transmat": ""}
    assert all(titles.get(name, name) in str(result) for name in truth.transitions.domains)


def test_holding_the_chain_and_a_prior_on_it(truth, far):
    X = truth.sample(LENGTHS, 3)[0]
    assert fit(X, LENGTHS, start=far, fixed="transmat").model.transitions == far.transitions
    prior = Prior(transmat=1e9 * far.transmat)
    found = fit(
        X, LENGTHS, start=truth, prior=prior, max_iter=6
    ).model  # a logit's steps are Newton's
    np.testing.assert_allclose(found.transmat, far.transmat, atol=len(X) / 1e9)


def test_files_pickles_and_checkpoints(truth, far, tmp_path):
    truth.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json", families=[Sticky, Ladder]) == truth
    assert pickle.loads(pickle.dumps(truth)) == truth
    X, options = truth.sample(300, 0)[0], {"start": far, "checkpoint": tmp_path / "fit.json"}
    fit(X, max_iter=2, **options)
    assert fit(X, max_iter=5, **options).model == fit(X, start=far, max_iter=5).model


def test_analyses_take_it(truth):
    X = truth.sample(50, 0)[0]
    ahead = analysis.forecast(truth, X).states
    np.testing.assert_allclose(ahead, truth.filter(X)[-1:] @ truth.transmat, rtol=1e-12)
    report = analysis.viterbi_bias(truth, iterate=False, random_state=0, n_jobs=1)
    assert report.one_step.keys() == truth.parameters.keys()


def test_a_chain_of_ones_own_is_fitted_from_default_starts():
    X = HMM(EMISSION, Sticky(0.9, 3)).sample(2000, 0)[0]
    result = fit(X, n_states=3, chain=Sticky(0.5, 3), startprob="stationary", random_state=0)
    errors = result.uncertainty().stderr
    assert abs(result.model.transitions.stay - 0.9) < 4 * errors["stay"]
    assert result.n_parameters == 7 and not errors["weights"].any()
    assert result.model.reorder().transitions == result.model.transitions


def test_mistakes_in_a_chain_are_named(tmp_path):
    class Leaky(Sticky):
        def matrix(self):
            return 0.9 * super().matrix()

    class Silent(Sticky):
        def update(self, statistics, held):
            return {}

    with pytest.raises(ValueError, match=r"row 0 of Leaky.matrix\(\) must sum to 1"):
        HMM(EMISSION, Leaky(0.5, 3))
    with pytest.raises(ValueError, match=r"Silent.update gave \[\], but no 'stay'"):
        fit([0, 1, 2], start=HMM(EMISSION, Silent(0.5, 3)))
    with pytest.raises(ValueError, match="3 states, but the chain has 2"):
        HMM(EMISSION, Sticky(0.5, 2))
    with pytest.raises(ValueError, match="Ladder needs a method take"):
        HMM(EMISSION, Ladder([0, 1, 2])).reorder([0, 2, 1])
    HMM(EMISSION, Sticky(0.5, 3)).save(tmp_path / "own.json")
    with pytest.raises(ValueError, match=r"families=\[Sticky\]"):
        load(tmp_path / "own.json")


@pytest.mark.parametrize("log_space", [False, True])
@pytest.mark.parametrize("n", [7, 3000])
def test_an_operators_weights_need_not_sum_to_one(n, log_space):
    rng = np.random.default_rng(0)
    matrix, start, X = rng.random((3, 3)) / 3, rng.random(3) / 3, rng.normal(size=(n, 1))
    operator = MatrixOperator(matrix, start, lambda moves: {"moves": moves})
    job = Job(EMISSION, operator, Want.STATISTICS, log_space=log_space)
    outcome = open_source(X).checked(EMISSION).run(job)
    expected = naive.by_recursion(start, matrix, stats.norm.logpdf(X, [-3, 0, 3]))
    assert outcome.log_probability == pytest.approx(expected.score, rel=1e-12)
    np.testing.assert_allclose(outcome.statistics.transitions["moves"], expected.moves, 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_stationary_update_reaches_the_maximum(seed):
    """Nearly reducible chains, with far more first steps than moves between the states."""
    rng = np.random.default_rng(seed)
    K = 2 + seed % 4
    moves = rng.random((K, K)) * 10.0 ** rng.integers(-2, 2) + np.diag(rng.random(K) * 1000)
    first, held = rng.random(K) * 10.0 ** rng.integers(0, 4), np.zeros((K, K), bool)
    held[0, 1] = seed % 3 == 0
    model = HMM(Gaussian(range(K), np.ones(K)), rng.dirichlet(np.ones(K), K))
    found = model.transitions.stationary_update({"moves": moves}, first, {"transmat": held})
    model = model.replace(transmat=Markov(found["transmat"]))
    chart = Coordinates(model, held_entries(model, {"emission": True, "transmat": held}))

    def loss(vector):
        moved = chart.parameters_at(vector).model
        return -(moves * np.log(moved.transmat)).sum() - first @ np.log(moved.startprob)

    best = optimize.minimize(loss, chart.origin, method="Powell", tol=1e-14).fun
    assert loss(chart.origin) - best < 1e-12 * abs(best)


def test_the_stationary_update_does_not_magnify_rounding_errors():
    """Sums that differ by rounding, as those of two cuts of the data do, give one matrix."""
    rng = np.random.default_rng(0)
    for K in [2, 3, 4, 5] * 10:
        chain = Markov(0.3 * rng.dirichlet(np.ones(K), K) + 0.7 * np.eye(K))
        moves, first = 1000 * chain.transmat * rng.uniform(0.5, 1.5, (K, K)), 10 * rng.random(K)
        held = {"transmat": np.zeros((K, K), bool)}
        one, other = (
            chain.stationary_update({"moves": own}, first, held)["transmat"]
            for own in (moves, moves * (1 + 1e-14 * rng.normal(size=(K, K))))
        )
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-10)
