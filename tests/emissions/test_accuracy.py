"""Families at the extremes of their parameters, where textbook formulas cancel."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import special, stats

from hmmvt import HMM, fit
from hmmvt import emissions as em
from hmmvt.errors import CollapseWarning

pytestmark = pytest.mark.filterwarnings("error")


def fitted(X, emission, **options):
    return fit(X, n_states=1, emission=emission, **options).model.emission


def test_a_tiny_spread_far_from_zero():
    X = 1e9 + np.tile([-1.0, 1.0], 50)
    gamma = fitted(X, "gamma")
    assert (gamma.means**2 / gamma.shapes).item() == pytest.approx(1, rel=1e-9)
    expected = stats.norm(1e9).logpdf(X).sum()
    assert HMM(gamma, [[1]]).score(X) == pytest.approx(expected, rel=1e-9)
    # log x is rounded to 4e-15, and its spread is 1e-9.
    assert fitted(X, "log-normal").sigmas.item() == pytest.approx(1e-9, rel=1e-5)
    angles = fitted(3 + 1e-7 * (X - 1e9), "von-mises")
    assert angles.concentrations.item() == pytest.approx(1e14, rel=1e-7)


@pytest.mark.parametrize("name", ["student-t", "gaussian-mixture", "gaussian-mixture-full"])
def test_a_shift_changes_nothing_else(name):
    X = np.round(np.random.default_rng(0).standard_t(4, (300, 2)) * 1024) / 1024
    near, far = (fit(X + s, n_states=1, emission=name, max_iter=20) for s in (0, 2.0**30))
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("shape", [0.02, 0.5, 3, 29, 31, 1e4])
def test_gamma_fit_equals_scipy(shape):
    X = np.random.default_rng(0).gamma(shape, 2.0, 500)
    assert fitted(X, "gamma").shapes.item() == pytest.approx(stats.gamma.fit(X, floc=0)[0], 1e-8)


@pytest.mark.parametrize("concentration", [0.01, 1, 50, 1900, 2300, 1e5])
def test_von_mises_fit_solves_its_equation(concentration):
    X = np.random.default_rng(0).vonmises(3.1, concentration, 500)
    family, resultant = fitted(X, "von-mises"), np.exp(1j * X).mean()
    k = family.concentrations.item()
    assert family.means.item() == pytest.approx(np.angle(resultant), abs=1e-12)
    assert 1 - special.i1e(k) / special.i0e(k) == pytest.approx(1 - abs(resultant), rel=1e-9)
    assert fitted(X % (2 * np.pi), "von-mises").means == pytest.approx(family.means)


@pytest.mark.parametrize(("mean", "size"), [(3, 1e12), (1e-9, 2), (2000, 1e-3), (900, 1e7)])
def test_negative_binomial_density_equals_a_long_product(mean, size):
    X = np.array([[0], [1], [7], [1000]])
    with localcontext(prec=60):
        m, r = Decimal(mean), Decimal(size)
        expected = [
            math.prod(((r + j) / (j + 1) * m / (r + m) for j in range(x)), start=Decimal(1)).ln()
            + r * (r / (r + m)).ln()
            for x in X[:, 0].tolist()
        ]
    family = em.NegativeBinomial([mean], [1 / size])
    np.testing.assert_allclose(family.log_density(X)[:, 0], np.array(expected, float), rtol=1e-12)


def test_negative_binomial_with_huge_counts():
    truth = HMM(em.NegativeBinomial([1e9], [3e-9]), [[1]])
    X = truth.sample(2000, random_state=0)[0]
    # The law is normal here, so the fit matches the variance.
    family = fitted(X, "negative-binomial")
    assert (family.means * (1 + family.dispersions * family.means)).item() == pytest.approx(
        X.var(), rel=1e-4
    )


@pytest.mark.parametrize("X", [[0] * 20, [4] * 20, [3, 4, 5] * 7])
def test_counts_with_little_spread_reach_the_poisson_limit(X):
    results = [fit(X, n_states=1, emission=name) for name in ("negative-binomial", "poisson")]
    assert results[0].converged
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood, abs=1e-6)


def test_student_t_on_normal_data_converges():
    X = np.random.default_rng(0).uniform(size=2000)
    result = fit(X, n_states=1, emission="student-t")
    assert result.converged and result.model.emission.dfs.item() == 200


@pytest.mark.parametrize(
    "options", [{"emission": ["gaussian", "student-t"]}, {"emission": "student-t", "lags": 1}]
)
def test_acceleration_keeps_degrees_of_freedom_within_their_range(options):
    X = np.random.default_rng(0).uniform(size=(2000, 2))
    found = fit(X, n_states=1, **options).model.parameters
    assert (found.get("dfs", found.get("1.dfs")) == 200).all()


def test_student_t_steps_never_lose_likelihood():
    rng = np.random.default_rng(0)
    for _ in range(300):
        X = rng.standard_t(rng.choice([0.5, 2, 50]), (rng.choice([5, 30, 200]), 1))
        family = em.StudentT(
            [rng.normal(0, 3)], [np.exp(rng.normal(0, 2))], rng.uniform(0.5, 6) ** 2
        )
        held = {name: rng.random((1, 1)) < 0.2 for name in family.domains}
        for _ in range(10):
            new = family.update(family.statistics(X, np.ones((len(X), 1))), held)
            new = family.replace(**{name: new[name] for name in new if not held[name]})
            assert new.log_density(X).sum() > family.log_density(X).sum() - 1e-9
            family = new


@pytest.mark.parametrize("name", ["exponential", "gamma", "log-normal", "student-t"])
def test_tied_values_rest_on_a_floor_in_any_units(name):
    X = np.r_[np.full(10, 0.0 if name == "exponential" else 1.0), 5, 6, 7, 5.5, 6.5, 4.5]
    scores = []
    for unit in 1, 1e-9:
        with pytest.warns(CollapseWarning, match="state"):
            result = fit(
                X * unit, n_states=2, emission=name, labels=[0] * 10 + [1] * 6, random_state=0
            )
        scores.append(result.log_likelihood + len(X) * np.log(unit))
    assert scores[1] == pytest.approx(scores[0], abs=1e-6)


@pytest.mark.parametrize(
    "family",
    [em.Binomial([0.3], 10**6), em.NegativeBinomial([1e5], [0.5]), em.Binomial([[0, 1]], (3, 5))],
)
def test_samplers_beyond_their_tables(family):
    X = family.sample(np.zeros(4000, int), np.random.default_rng(0)).astype(float)
    luck = np.random.default_rng(1).random(X.shape)
    uniform = luck * family.cdf(X)[:, 0] + (1 - luck) * family.cdf(X - 1)[:, 0]
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4


def _log_factorial(x):
    """Sum a few logarithms, or else Stirling's series, to the context's precision."""
    if x < 1000:
        return Decimal(math.factorial(x)).ln()
    x = Decimal(x)
    return (x + Decimal("0.5")) * x.ln() - x + Decimal(2 * math.pi).ln() / 2 + 1 / (12 * x)


def _exact_log_pmf(family, row, k):
    with localcontext(prec=60):
        if isinstance(family, em.Poisson):
            rates = list(map(Decimal, family.rates[k]))
            constant = -sum(rates)
        else:
            rates = list(map(Decimal, family.probs[k]))
            if isinstance(family, em.Binomial):
                row, rates = [row[0], int(family.trials[0]) - row[0]], [rates[0], 1 - rates[0]]
            rates, constant = [rate / sum(rates) for rate in rates], _log_factorial(sum(row))
        terms = (x * rate.ln() - _log_factorial(x) for x, rate in zip(row, rates, strict=True) if x)
        return float(constant + sum(terms))


HUGE = {
    "poisson": em.Poisson([[1e10, 2], [1e10 + 4e5, 0.5]]),
    "binomial-40000000000": em.Binomial([0.25, 0.25 + 9e-6], 4 * 10**10),
    "multinomial": em.Multinomial(
        [[0.5, 0.5 - 1e-10, 1e-10], [0.50002, 0.49998 - 3e-10, 3e-10]], (10**10, 2 * 10**10)
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_huge_counts_keep_their_digits(name):
    family = HUGE[name]
    truth = HMM(family, [[0.9, 0.1], [0.1, 0.9]])
    X = truth.sample(200, random_state=0)[0]
    expected = np.array([[_exact_log_pmf(family, row, k) for k in (0, 1)] for row in X.tolist()])
    out = np.empty((2, 200))
    family.block_log_density(np.array(X.T, float, order="C"), out)
    # A mean is rounded by 1e-16 of itself, and a count lies up to 1e6 from it.
    np.testing.assert_allclose([out.T, family.log_density(X)], [expected] * 2, rtol=0, atol=1e-9)
    result = fit(X, n_states=2, emission=name, random_state=0)
    assert result.converged and result.n_iter < 50 and result.log_likelihood > truth.score(X)


@pytest.mark.parametrize("name", ["negative-binomial", "zero-inflated-poisson"])
def test_families_around_the_poisson_fit_huge_counts_as_well(name):
    X = HMM(em.Poisson([1e10, 1e10 + 4e5]), [[0.9, 0.1], [0.1, 0.9]]).sample(500, 0)[0]
    wider, plain = (fit(X, n_states=2, emission=own, random_state=0) for own in (name, "poisson"))
    assert wider.converged and wider.log_likelihood > plain.log_likelihood - 1e-3


def test_trials_that_vary_by_step_are_pointed_to_the_multinomial():
    with pytest.raises(ValueError, match=r"shape \(500,\).*successes.*'multinomial'$"):
        em.Binomial([0.2, 0.7], np.arange(1, 501))


@pytest.mark.parametrize("shape", [0.05, 0.7, 4, 300])
def test_weibull_fit_solves_its_equations(shape):
    X = 3 * np.random.default_rng(0).weibull(shape, 500)
    family = fitted(X, "weibull", tol=1e-13)
    z = family.shapes.item() * np.log(X / family.spreads.item())
    assert [np.exp(z).mean(), (z * np.expm1(z)).mean()] == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("shapes", [(0.02, 5), (0.3, 0.3), (2, 1e6), (40, 0.4), (3e4, 1e4)])
def test_beta_fit_solves_its_equations(shapes):
    X = np.random.default_rng(0).beta(*shapes, 500)
    family = fitted(X, "beta")
    mean, precision = family.means.item(), family.precisions.item()
    expected = special.digamma([mean * precision, (1 - mean) * precision])
    observed = np.log(X).mean(), np.log1p(-X).mean()
    assert expected - special.digamma(precision) == pytest.approx(observed, rel=1e-8)


@pytest.mark.parametrize("name", ["weibull", "beta", "wrapped-cauchy"])
def test_steps_from_anywhere_never_lose_likelihood(name):
    rng = np.random.default_rng(0)
    draw = {
        "weibull": lambda: em.Weibull(*np.exp(rng.normal(0, 1, (2, 1)))),
        "beta": lambda: em.Beta(special.expit(rng.normal(0, 2, 1)), np.exp(rng.normal(2, 2, 1))),
        "wrapped-cauchy": lambda: em.WrappedCauchy(rng.normal(0, 2, 1), rng.beta(0.5, 0.5, 1)),
    }[name]
    for _ in range(150):
        X = draw().sample(np.zeros(rng.choice([5, 30, 200]), int), rng)
        family, weights = draw(), rng.random((len(X), 1))
        held = {name: rng.random((1, 1)) < 0.2 for name in family.domains}
        for _ in range(4):
            before = (weights * family.log_density(X)).sum()
            with np.errstate(over="ignore"):
                new = family.update(family.statistics(X, weights), held)
            family = family.replace(**{name: new[name] for name in new if not held[name]})
            assert (weights * family.log_density(X)).sum() > before - 1e-9 * (1 + abs(before))


@pytest.mark.parametrize(
    ("X", "message"), [([0.5, 0], "'zero-inflated-beta'"), ([0.5, 1], "step 1.*below 1.*1 - x")]
)
def test_proportions_at_the_ends_are_explained(X, message):
    with pytest.raises(ValueError, match=message):
        fitted(X, "beta")
