"""Variational Bayes: its bound against exact evidence, and its choice of the number of states."""

import pickle
from itertools import product

import dask.array as da
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp

from hmmvt import HMM, Prior, fit
from hmmvt import emissions as e
from hmmvt.transitions import SemiMarkov
from tests.models import THREE, assert_same_model

MEANS, MATRIX = [[0.0, 0], [3, 1], [1, 4]], np.array([[1, 0.5], [0.5, 2]])
FAMILIES = {
    "diag": e.Gaussian(MEANS, np.ones((3, 2))),
    "spherical": e.Gaussian(MEANS, [1, 2, 0.5], "spherical"),
    "full": e.Gaussian(MEANS, [MATRIX, np.eye(2), MATRIX / 2], "full"),
    "tied": e.Gaussian(MEANS, MATRIX, "tied"),
    "poisson": e.Poisson([[1, 9], [6, 3], [14, 8]]),
    "categorical": e.Categorical(0.05 + 0.8 * np.eye(3, 4)),
    "bernoulli": e.Bernoulli(0.1 + 0.8 * np.eye(3).repeat(2, axis=1)),
    "binomial": e.Binomial([[0.1, 0.5], [0.5, 0.9], [0.9, 0.2]], [10, 4]),
    "multinomial": e.Multinomial(0.1 + 0.7 * np.eye(3), trials=[3, 8]),
    "exponential": e.Exponential([[0.1, 5], [1, 0.2], [10, 5]]),
    "product": e.Product([e.Gaussian([0, 2, 4], [1, 1, 1]), e.Poisson([5, 1, 9])]),
}
APART = THREE.replace(emission=e.Gaussian([0, 3, 6], [1, 1, 1]))


@pytest.fixture(params=FAMILIES)
def name(request):
    return request.param


def with_gaps(X, name):
    X = X.astype(float)
    X[3::11] = np.nan
    if name not in ("multinomial", "categorical"):
        X[5::7, 0] = np.nan
    return X


def by_quadrature(x, density, prior):
    def joint(value):
        return np.exp(density(x[~np.isnan(x)], value).sum() + prior.logpdf(value))

    ends = prior.ppf([1e-14, 1 - 1e-14])
    return np.log(
        integrate.quad(
            joint, *ends, epsabs=0, epsrel=1e-12, limit=200, points=prior.ppf([0.01, 0.5, 0.99])
        )[0]
    )


def by_predictions(X, mean, weight, degrees, scatter):
    """Multiply the Student-t predictions of a normal-inverse-Wishart law, step by step."""
    total, d = 0.0, X.shape[1]
    for x in X[~np.isnan(X).any(axis=1)]:
        shape = scatter * (weight + 1) / weight / (degrees - d + 1)
        total += stats.multivariate_t(mean, shape, degrees - d + 1).logpdf(x)
        scatter = scatter + np.outer(x - mean, x - mean) * weight / (weight + 1)
        mean, weight, degrees = (weight * mean + x) / (weight + 1), weight + 1, degrees + 1
    return total


def log_evidence(name, X, imagined, w):
    """The prior has seen `w` steps like the `imagined` ones."""
    mean, columns = imagined.mean(axis=0), range(X.shape[1])
    scatter = w * np.atleast_2d(np.cov(imagined.T, bias=True))
    if name in ("full", "tied"):
        return by_predictions(X, mean, w, w + 3, scatter)
    if name == "diag":
        return sum(
            by_predictions(X[:, [j]], mean[[j]], w, w + 2, scatter[j, j, None, None])
            for j in columns
        )
    if name == "spherical":
        seen, degrees = ~np.isnan(X).ravel(), 2 * w + 2
        shape = (
            (np.eye(X.size) + np.tile(np.eye(2), (len(X), len(X))) / w) * scatter.trace() / degrees
        )
        law = stats.multivariate_t(np.tile(mean, len(X))[seen], shape[np.ix_(seen, seen)], degrees)
        return law.logpdf(X.ravel()[seen])
    if name == "product":
        return log_evidence("diag", X[:, :1], imagined[:, :1], w) + log_evidence(
            "poisson", X[:, 1:], imagined[:, 1:], w
        )
    if name in ("categorical", "multinomial"):
        X = X[~np.isnan(X[:, 0])].astype(int)
        if name == "categorical":
            X, mean = np.eye(4, dtype=int)[X[:, 0]], np.eye(4)[imagined[:, 0]].mean(axis=0)
        laws = 1 + w * mean + X.cumsum(axis=0) - X
        return sum(
            stats.dirichlet_multinomial.logpmf(x, a, x.sum()) for x, a in zip(X, laws, strict=True)
        )
    total = 0.0
    for j in columns:
        if name == "poisson":
            density, prior = stats.poisson.logpmf, stats.gamma(1 + w * mean[j], scale=1 / w)
        elif name == "exponential":
            prior = stats.gamma(1 + w, scale=1 / (w * mean[j]))
            density = lambda x, rate: np.log(rate) - rate * x  # noqa: E731
        else:
            n = FAMILIES[name].trials[j]
            prior = stats.beta(1 + w * mean[j], 1 + w * (n - mean[j]))
            density = lambda x, p, n=n: stats.binom.logpmf(x, n, p)  # noqa: E731
        total += by_quadrature(X[:, j], density, prior)
    return total


def test_with_one_state_the_bound_is_the_evidence(name):
    truth = HMM(FAMILIES[name].take([1]), [[1.0]])
    X, imagined = truth.sample(14, 0)[0].astype(float), truth.sample(9, 1)[0]
    X[3] = np.nan
    if name not in ("full", "tied"):  # their missing features are latent, which leaves a gap
        X = with_gaps(X, name)
    result = fit(X, start=truth, method="vb", prior=Prior(emission=1.5, observations=imagined))
    assert result.lower_bound == pytest.approx(log_evidence(name, X, imagined, 1.5), abs=1e-9)


def dirichlet_evidence(counts, prior):
    gained = gammaln(prior + counts).sum() - counts.size * gammaln(prior)
    totals = prior * counts.shape[-1]
    return gained - (gammaln(totals + counts.sum(axis=-1)) - gammaln(totals)).sum()


@pytest.mark.parametrize("chain", ["markov", "iid"])
def test_the_bound_lies_below_the_enumerated_evidence_and_meets_it_if_states_are_known(chain):
    symbols, evidence = np.array([0, 0, 0, 1, 2, 1, 1, 0]), {}
    for path in product(range(2), repeat=8):
        emitted, moves = np.zeros((2, 3)), np.zeros((2, 2))
        np.add.at(emitted, (path, symbols), 1)
        np.add.at(moves, (path[:-1], path[1:]), 1)
        of_path = dirichlet_evidence(moves, 1.5) - np.log(2)
        of_path = of_path if chain == "markov" else dirichlet_evidence(emitted.sum(axis=1), 1.5)
        evidence[path] = of_path + dirichlet_evidence(emitted, 1.0)
    options = {"emission": "categorical", "chain": chain, "method": "vb", "random_state": 0}
    options.update(n_states=2, prior=Prior(transmat=0.5))
    bound = fit(symbols, **options).lower_bound
    assert max(evidence.values()) < bound < logsumexp(list(evidence.values()))
    known = 0, 0, 0, 1, 1, 1, 1, 0
    assert fit(symbols, labels=known, **options).lower_bound == pytest.approx(
        evidence[known], abs=1e-10
    )


@pytest.mark.parametrize("chain", ["markov", "iid"])
def test_the_bound_never_falls_and_acceleration_ends_at_the_same_one(name, chain):
    truth = THREE.replace(emission=FAMILIES[name])
    truth = truth if chain == "markov" else HMM.mixture(truth.emission, [0.5, 0.3, 0.2])
    X = with_gaps(truth.sample([300, 200], 0)[0], name)
    options = {"start": truth, "method": "vb", "sequence_weights": [1, 2]}
    fast, plain = (fit(X, [300, 200], accelerate=own, **options) for own in (True, False))
    for result in fast, plain:
        assert result.converged and (np.diff([*result.history, result.lower_bound]) > -1e-9).all()
    assert fast.lower_bound == pytest.approx(plain.lower_bound, abs=1e-5)
    assert "credible" in str(fast) and "nan" not in str(fast)


def test_spare_states_empty(name):
    truth = THREE.replace(emission=FAMILIES[name])
    X = truth.sample(1500, 0)[0]
    result = fit(X, n_states=6, emission=truth.emission.take([0] * 6), method="vb", random_state=0)
    assert result.model.n_states == 6 and result.pruned().n_states == 3
    assert result.pruned().score(X) > truth.score(X) - 3  # the empty states took a little weight


def test_three_states_are_found_from_ten():
    fits = [
        fit(APART.sample(5000, seed)[0], n_states=10, method="vb", random_state=0)
        for seed in range(10)
    ]
    assert sum(own.pruned().n_states == 3 for own in fits) >= 9
    assert "3 of 10 states in use" in str(fits[0])


@pytest.mark.parametrize("emission", ["gaussian", "gaussian-full", "exponential"])
def test_the_default_prior_is_free_of_units(emission):
    X, units = (
        THREE.replace(emission=FAMILIES["exponential"]).sample(200, 0)[0],
        np.array([1e-6, 1e5]),
    )
    options = {"n_states": 2, "emission": emission, "method": "vb", "random_state": 0, "n_init": 1}
    plain, scaled = fit(X, **options), fit(X * units, **options)
    assert scaled.lower_bound == pytest.approx(
        plain.lower_bound - 200 * np.log(units).sum(), abs=1e-5
    )


def test_small_or_tied_data_do_not_collapse():
    for X in [1.0], [2.0] * 20, [0.0, 0.0, 0.0, 5.0], [[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]]:
        for emission in "gaussian", "gaussian-full":
            result = fit(np.array(X), n_states=3, emission=emission, method="vb", random_state=0)
            assert result.converged and np.isfinite(result.lower_bound) and "in use" in str(result)


def test_intervals_are_the_exact_posteriors_if_states_are_known():
    truth = HMM(
        e.Product([e.Gaussian([0, 2], [1, 1]), e.Poisson([5, 1])]),
        [[0.8, 0.2], [0.3, 0.7]],
        [0.5, 0.5],
    )
    X, states = truth.sample(40, 0)
    prior = Prior(transmat=1, emission=2, observations=np.array([[-1.0, 2], [1, 4]]))
    found = fit(X, start=truth, labels=states, method="vb", prior=prior).uncertainty(0.9)
    (x, counts), n = X[states == 0].T, np.sum(states == 0)
    scatter = 2 + np.square(x).sum() - x.sum() ** 2 / (n + 2)
    left = states[1:][states[:-1] == 0]
    laws = {
        "0.means": stats.t(n + 4, x.sum() / (n + 2), np.sqrt(scatter / (n + 4) / (n + 2))),
        "0.covars": stats.invgamma((n + 4) / 2, scale=scatter / 2),
        "1.rates": stats.gamma(7 + counts.sum(), scale=1 / (n + 2)),
        "transmat": stats.beta(2 + np.sum(left == 0), 2 + np.sum(left == 1)),
    }
    for name, law in laws.items():
        ours = [
            own[name][0, 0]
            for own in (found.model.parameters, found.stderr, found.lower, found.upper)
        ]
        np.testing.assert_allclose(ours, [law.mean(), law.std(), *law.ppf([0.05, 0.95])], 1e-9)


def test_covariances_have_the_inverse_wishart_spread():
    truth = HMM(FAMILIES["full"].take([0]), [[1.0]])
    X = truth.sample(20, 0)[0]
    result = fit(X, start=truth, method="vb", prior=Prior(emission=2))
    law = stats.invwishart(25, 22 * np.cov(X.T, bias=True))
    np.testing.assert_allclose(result.model.emission.covars[0], law.mean(), 1e-10)
    np.testing.assert_allclose(result.uncertainty().stderr["covars"][0], law.var() ** 0.5, 1e-10)


def test_topologies_and_held_parts_stay():
    truth = APART.replace(transmat=[[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], startprob=[1, 0, 0])
    X = truth.sample([30] * 20, 0)[0]
    result = fit(X, [30] * 20, n_states=3, topology="left-right", method="vb", random_state=0)
    np.testing.assert_array_equal(result.model.transmat > 0, truth.transmat > 0)
    assert result.pruned() == result.model and "(fixed)" in str(result)
    held = fit(X, [30] * 20, start=truth, method="vb", fixed=["emission", "transmat", "startprob"])
    assert held.model == truth and held.lower_bound == pytest.approx(truth.score(X, [30] * 20))


def test_streams_checkpoints_and_pickles(tiny_pieces, tmp_path):
    X = APART.sample(150, 0)[0]
    options = {"start": APART.replace(emission=e.Gaussian([0, 0.5, 5], [1, 1, 1])), "method": "vb"}
    plain = fit(X, max_iter=4, **options).model
    assert_same_model(fit(da.from_array(X, chunks=40), max_iter=4, **options).model, plain, 1e-9)
    whole = fit(X, **options)
    for max_iter in range(1, whole.n_iter, 3):
        fit(X, max_iter=max_iter, accelerate=True, checkpoint=tmp_path / "fit.json", **options)
    resumed = fit(X, checkpoint=tmp_path / "fit.json", **options)
    assert resumed.history == whole.history and resumed.model == whole.model
    copy = pickle.loads(pickle.dumps(whole))
    assert str(copy) == str(whole) and copy.pruned() == whole.pruned()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": "student-t"}, "needs a conjugate family .* not StudentT"),
        ({"lags": 1}, "needs a conjugate family .* not Regression"),
        ({"covariates": np.arange(50.0)}, "not a Logit chain"),
        ({"chain": SemiMarkov([[0, 1], [1, 0]], e.Poisson([3, 3]))}, "not a SemiMarkov chain"),
        ({"startprob": "stationary"}, "needs a free start law"),
        ({"fixed": "means"}, "must hold all of means and covars or none"),
        ({"prior": Prior(emission=[1, 0])}, "every state an emission weight"),
    ],
)
def test_other_models_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(APART.sample(50, 0)[0], n_states=2, method="vb", **options)


@pytest.mark.parametrize("kind", ["diag", "spherical", "full", "tied"])
@pytest.mark.parametrize(("unit", "far"), [(1e-6, [3000, -2000]), (1.0, [10_000, 0])])
def test_a_far_state_does_not_widen_the_others(kind, unit, far):
    truth = THREE.replace(emission=e.Gaussian([[0, 0], [4, 0], far], np.ones((3, 2))))
    X = unit * truth.sample(3000, 0)[0]
    result = fit(X, n_states=6, emission=f"gaussian-{kind}", method="vb", random_state=0)
    found = result.pruned().emission
    # Each state has over 600 steps, so four standard errors of a variance are at most 0.23.
    np.testing.assert_allclose(found.variances / unit**2, np.ones((3, 2)), atol=0.23)


@pytest.mark.parametrize(("n_steps", "place"), [(1000, 500), (5000, 501), (5000, 500)])
def test_an_outlier_does_not_merge_the_states(n_steps, place):
    X = HMM(e.Gaussian([0, 3], [1, 1]), [[0.9, 0.1], [0.1, 0.9]]).sample(n_steps, 0)[0]
    X[place] = 99999
    found = fit(X, n_states=6, method="vb", random_state=0).pruned().reorder().emission
    assert found.n_states == 3
    np.testing.assert_allclose(found.means[:2, 0], [0, 3], atol=4 * np.sqrt(2 / n_steps))
    np.testing.assert_allclose(found.covars[:2, 0], [1, 1], atol=4 * np.sqrt(4 / n_steps))


def test_a_slow_state_does_not_slow_the_others():
    truth = THREE.replace(emission=e.Exponential([1e-5, 1, 100]))
    result = fit(
        truth.sample(3000, 0)[0], n_states=6, emission="exponential", method="vb", random_state=0
    )
    rates = np.sort(result.pruned().emission.rates[:, 0])
    np.testing.assert_allclose(rates, [1e-5, 1, 100], rtol=4 / np.sqrt(500))
