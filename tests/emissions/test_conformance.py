"""What every family must do. The table of families is in tests/families.py."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

from hmmvt import HMM, Prior, fit
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.emissions import Regression
from hmmvt.emissions.names import FAMILIES
from hmmvt.errors import CollapseWarning, FitWarning
from hmmvt.estimation.held import held_entries
from hmmvt.parameters.domains import ANGLE, COVARIANCE
from tests.families import CASES

TRANSMAT = [[0.92, 0.08], [0.12, 0.88]]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def draw(family, n, seed=0):
    rng = np.random.default_rng(seed)
    states = rng.integers(2, size=n)
    return family.sample(states, rng).astype(float), states, rng


def with_gaps(family, X, rng):
    """Hide some whole steps and, where the family allows it, some single features."""
    hidden = rng.random((len(X), 1)) < 0.1
    if family.marginalises:
        hidden = hidden | (rng.random(X.shape) < 0.25)
    return np.where(hidden, np.nan, X)


def as_given(family, X):
    """Turn encoded steps with gaps into the caller's kind of data."""
    decoded = family.decode(np.where(np.isnan(X), family.filler, X))
    return np.where(np.isnan(X), np.nan if decoded.dtype.kind in "if" else None, decoded)


def reference(case, family, X):
    return np.transpose([case.log_density(family, X, k) for k in range(2)])


def distance(family, truth):
    """The largest difference, in standard errors of one observation."""
    scales = truth.scales()
    return max(
        np.abs(
            domain.difference(family.parameters[name], truth.parameters[name]) / scales[name]
        ).max()
        for name, domain in truth.domains.items()
    )


def test_every_family_is_in_the_table():
    """A regression's density needs terms, so tests/covariates has a table of its own."""
    assert {type(case.family) for case in CASES.values()} == set(FAMILIES) - {Regression}


def test_density_equals_scipy(case):
    X = draw(case.family, 203)[0]
    for family in case.family, case.far:
        expected = reference(case, family, X)
        np.testing.assert_allclose(family.log_density(X), expected, rtol=1e-11, atol=1e-11)


def test_cdf_equals_scipy(case):
    if case.cdf is None:
        pytest.skip("no distribution function")
    X = draw(case.family, 50)[0]
    if case.counts:
        X = np.concatenate([X, X - 1, X + 0.5])
    expected = np.stack([case.cdf(case.family, X, k) for k in range(2)], axis=1)
    np.testing.assert_allclose(case.family.cdf(X), expected, atol=1e-12)


def test_block_methods_equal_plain_ones(case):
    family = case.far
    X, _, rng = draw(case.family, 200)
    weights, out = rng.random((2, 200)), np.empty((2, 200))
    columns, kept = X.T.copy(), weights.copy()
    family.block_log_density(columns, out)
    np.testing.assert_allclose(out.T, family.log_density(X), rtol=1e-11, atol=1e-11)
    block, plain = family.block_statistics(columns, weights), family.statistics(X, weights.T)
    assert block.keys() == plain.keys()
    for name in plain:
        np.testing.assert_allclose(block[name], plain[name], rtol=1e-10, atol=1e-10)
    assert np.array_equal(columns, X.T) and np.array_equal(weights, kept)


def test_statistics_add_up(case):
    X, _, rng = draw(case.family, 150)
    X = with_gaps(case.family, X, rng)
    X = X[~np.isnan(X).all(axis=1)]
    weights = rng.random((len(X), 2))
    parts = [case.far.statistics(X[s], weights[s]) for s in (np.s_[:1], np.s_[1:37], np.s_[37:])]
    for name, whole in case.far.statistics(X, weights).items():
        np.testing.assert_allclose(sum(part[name] for part in parts), whole, rtol=1e-10, atol=1e-10)


def holdings(family):
    """Hold nothing, and then the first entry of each parameter."""
    yield {}
    for name, value in family.parameters.items():
        whole = family.domains[name] is COVARIANCE
        yield {name: True if whole else [(0,) * value.ndim]}


def test_the_weighted_fit_climbs_to_a_maximum(case):
    X, states, rng = draw(case.family, 400)
    X = with_gaps(case.family, X, rng)
    seen = ~np.isnan(X).all(axis=1)
    X, weights = X[seen], np.eye(2)[states[seen]] * rng.uniform(0.5, 2, (seen.sum(), 1))

    def objective(family):
        return (weights * family.log_density(X)).sum()

    for fixed in holdings(case.family):
        # Held at a wrong value, a parameter moves the best values of the others.
        family, held = case.far, held_entries(HMM(case.far, TRANSMAT), fixed)
        for _ in range(3000):
            with np.errstate(all="ignore"):
                proposed = family.update(family.statistics(X, weights), held)
            previous, own = family, family.parameters
            family = family.replace(
                **{n: d.hold(proposed[n], own[n], held[n]) for n, d in family.domains.items()}
            )
            gain = objective(family) - objective(previous)
            assert gain > -1e-9
            if gain < 1e-10:
                break
        for name, domain in family.domains.items():
            value = family.parameters[name]
            real, free = domain.to_real(value, held[name]), domain.free(value, held[name])
            if name == "dfs":
                free &= value < 200  # the documented bound
            for index in map(tuple, np.argwhere(free)):

                def loss(step, name=name, index=index, family=family, real=real, held=held):
                    moved = real.copy()
                    moved[index] += step
                    own = family.domains[name].from_real(moved, family.parameters[name], held[name])
                    return -objective(family.replace(**{name: own}))

                best = optimize.minimize_scalar(loss, bounds=(-0.1, 0.1), options={"xatol": 1e-4})
                assert loss(0) - best.fun < 1e-6, (fixed, name, index)


def test_gradient_equals_differences(case):
    X, _, rng = draw(case.family, 60)
    X = with_gaps(case.family, X, rng)
    X = X[~np.isnan(X).all(axis=1)]
    family, weights = case.far, rng.random((len(X), 2))
    gradient = family.gradient(family.statistics(X, weights))
    for name, value in family.parameters.items():
        # A step towards other valid values keeps sums and symmetry.
        step = 1e-7 * (case.family.parameters[name] - value)
        ends = [family.replace(**{name: value + sign * step}).log_density(X) for sign in (1, -1)]
        expected = (weights * (ends[0] - ends[1])).sum() / 2
        assert (gradient[name] * step).sum() == pytest.approx(expected, rel=1e-5, abs=1e-11)


def test_samples_follow_the_law(case):
    family, n = case.family, 20_000
    X, states, rng = draw(family, n)
    assert X.shape == (n, family.n_features)
    np.testing.assert_array_equal(family.encode(family.decode(X)), X)
    # Under the true law, the ratio of any density to its mixture with that law has a known mean.
    for k in range(2):
        own, others = X[states == k], case.far.sample(np.full((states == k).sum(), k), rng)
        both = np.concatenate([own, others])
        gap = case.log_density(family, both, k) - case.log_density(case.far, both, k)
        shares = stats.logistic.cdf(gap)
        assert abs(shares.mean() - 0.5) < 4.5 * np.sqrt((shares * (1 - shares)).mean() / len(both))
        if case.cdf is not None:
            high, low = (
                case.cdf(family, own, k),
                case.cdf(family, own - 1e-300 - case.counts / 2, k),
            )
            for uniform in (low + rng.random(own.shape) * (high - low)).T:
                assert stats.kstest(uniform, "uniform").pvalue > 1e-5


def test_gaps_are_marginalised(case):
    X, _, rng = draw(case.family, 300)
    X = with_gaps(case.family, X, rng)
    model, data = HMM.mixture(case.family, [0.3, 0.7]), as_given(case.family, X)
    joint = reference(case, case.family, X) + np.log([0.3, 0.7])
    total = np.logaddexp.reduce(joint, axis=1, keepdims=True)
    assert model.score(data) == pytest.approx(total.sum(), rel=1e-11)
    np.testing.assert_allclose(model.smooth(data), np.exp(joint - total), atol=1e-10)


@pytest.mark.parametrize("gaps", [False, True])
def test_recovery_from_a_distant_start(case, gaps):
    n, truth = 6000, HMM(case.family, TRANSMAT)
    data = truth.sample(n, random_state=1)[0]
    if gaps:
        X = with_gaps(case.family, case.family.encode(data), np.random.default_rng(2))
        data = as_given(case.family, X)
    # A state has 0.4 n steps, a third may be hidden, and unknown states can double the error.
    tolerance = 4 * 2 / np.sqrt(0.4 * n * 2 / 3)
    assert distance(case.far, case.family) > 3 * tolerance
    result = fit(data, start=HMM(case.far, [[0.7, 0.3], [0.3, 0.7]]), tol=1e-9)
    assert result.converged and np.diff(result.history).min() > -1e-8
    assert distance(result.model.emission, case.family) < tolerance
    assert result.log_likelihood > truth.score(data)


def test_the_truth_is_a_fixed_point_of_va1(case):
    n, truth = 100_000, HMM(case.family, [[0.7, 0.3], [0.4, 0.6]])
    data = truth.sample(n, random_state=3)[0]
    correction = MonteCarloCorrection(2 * n, random_state=4)
    step = fit(
        data, start=truth, method="va1", correction=correction, max_iter=1, random_state=0
    ).model
    # Five standard errors of the difference between the data's step and the simulation's.
    assert distance(step.emission, case.family) < 5 * np.sqrt(1.5 / (0.4 * n))


def test_fits_by_name_and_by_example(case):
    truth = HMM(case.family, TRANSMAT)
    data = truth.sample(1200, random_state=5)[0]
    for emission in case.name, case.far.take([1]):
        result = fit(data, n_states=2, emission=emission, random_state=0)
        fitted = result.model.emission
        assert type(fitted) is type(case.family)
        assert {n: v.shape for n, v in fitted.parameters.items()} == {
            n: v.shape for n, v in case.family.parameters.items()
        }
        assert result.log_likelihood > truth.score(data)


@pytest.mark.parametrize("method", ["em", "vt", "va1", "va2-joint"])
def test_constant_data_give_a_valid_fit(case, method):
    X = np.abs(draw(case.family, 50)[0])
    data = case.family.decode(np.tile(X[X.min(axis=1).argmax()], (40, 1)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        result = fit(
            data,
            n_states=2,
            emission=case.name,
            method=method,
            max_iter=30,
            random_state=0,
        )
    assert np.isfinite(result.log_likelihood)
    bounded = case.counts or case.name in ("categorical", "multinomial", "exponential")
    assert any(warning.category is CollapseWarning for warning in caught) != bounded


def test_a_prior_adds_imagined_observations(case):
    X, states, _ = draw(case.family, 400)
    data, start = case.family.decode(X), HMM(case.family, TRANSMAT)
    imagined = [data[300:][states[300:] == k] for k in range(2)]
    prior = Prior(emission=list(map(len, imagined)), observations=imagined)
    with_prior = fit(data[:300], start=start, labels=states[:300], prior=prior, max_iter=1)
    with_all = fit(data, start=start, labels=states, max_iter=1)
    assert distance(with_prior.model.emission, with_all.model.emission) < 1e-10


def test_take_picks_states(case):
    X, order = draw(case.family, 20)[0], [1, 1, 0]
    taken = case.family.take(order)
    assert taken.n_states == 3
    np.testing.assert_allclose(taken.log_density(X), case.family.log_density(X)[:, order], 1e-13)


def test_what_getters_return_the_constructor_accepts(case):
    family = case.family
    assert type(family)(**family.arguments) == family != case.far
    assert type(family)(**family.settings, **family.parameters) == family
    assert case.far.replace(**family.parameters) == family
    assert repr(family).startswith(type(family).__name__)


def test_pickled_copies_are_equal_and_read_only(case):
    X = draw(case.family, 20)[0]
    copy = pickle.loads(pickle.dumps(case.family))
    assert copy == case.family and copy.domains == case.family.domains
    np.testing.assert_array_equal(copy.log_density(X), case.family.log_density(X))
    assert not any(value.flags.writeable for value in copy.parameters.values())


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing_else(case, unit):
    plain = isinstance(case.name, str) and case.name not in ("categorical", "multinomial")
    plain = plain and not case.name.endswith("beta")
    if case.counts or not plain or ANGLE in case.family.domains.values():
        pytest.skip("the data have no units")
    X = HMM(case.family, TRANSMAT).sample(400, random_state=6)[0]
    first, second = (
        fit(data, n_states=2, emission=case.name, n_init=1, max_iter=5, random_state=0).model
        for data in (X, X * unit)
    )
    np.testing.assert_allclose(second.smooth(X * unit), first.smooth(X), atol=1e-8)
