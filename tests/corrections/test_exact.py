import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, emissions, fit
from hmmvt.corrections import ChainCorrection, ExactCorrection, MonteCarloCorrection, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.emissions import POSITIVE, REAL, Categorical, Emission, Gaussian, Poisson, Support

PAPER = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])
EXACT = ExactCorrection()


class Plain(Gaussian):
    """A Gaussian that is not recognised as one, and so goes by quadrature."""

    def log_density(self, X):
        return stats.norm.logpdf(X, self.means.T, np.sqrt(self.variances.T))


class Located(Emission):
    """Any SciPy law, fitted by its mean and its mean absolute deviation."""

    domains = {"centres": REAL, "widths": POSITIVE}

    def __init__(self, centres, widths, law, support=None):
        self.law, self.support = law, support or Support()
        super().__init__(centres=centres, widths=widths)

    @property
    def settings(self):
        return {"law": self.law, "support": self.support}

    def log_density(self, X):
        return self.law.logpdf((X - self.centres.T) / self.widths.T) - np.log(self.widths.T)

    def statistics(self, X, weights):
        gaps = np.abs(X - self.centres.T)
        return {"n": weights.sum(0), "x": weights.T @ X[:, 0], "gap": (weights * gaps).sum(0)}

    def update(self, statistics, held):
        n = statistics["n"]
        return {"centres": statistics["x"] / n, "widths": statistics["gap"] / n}

    def sample(self, states, rng):
        noise = self.law.rvs(size=(len(states), 1), random_state=rng)
        return self.centres[states] + self.widths[states] * noise


def random_mixture(rng, K, d=1, kind="diag"):
    roots = rng.normal(size=(K, d, d)) * 0.4 + np.eye(d)
    full = roots @ roots.mT + 0.1 * np.eye(d)
    covars = {"full": full, "tied": full[0], "spherical": rng.uniform(0.3, 3, K)}
    covars = covars.get(kind, rng.uniform(0.3, 3, (K, d)))
    return HMM.mixture(Gaussian(rng.normal(0, 2, (K, d)), covars, kind), rng.dirichlet([6] * K))


def brute_force(model, truth, grid):
    """Give each cell's mass, mean and variance by the midpoint rule, with each cut located."""

    def winner(x):
        return (model.emission.log_density(x[:, None]) + np.log(model.weights)).argmax(axis=1)

    cuts = np.flatnonzero(np.diff(winner(grid)))
    grid = np.union1d(grid, np.linspace(grid[cuts], grid[cuts + 1], 20001))
    x, states = (grid[1:] + grid[:-1]) / 2, winner((grid[1:] + grid[:-1]) / 2)
    mass = np.exp(truth.emission.log_density(x[:, None])) @ truth.weights * np.diff(grid)
    share, first, second = (np.bincount(states, mass * x**p, model.n_states) for p in range(3))
    with np.errstate(invalid="ignore"):
        return share, first / share, second / share - (first / share) ** 2


def assert_within_noise(exact, simulated):
    for name, stderr in simulated.stderr.items():
        gap = np.abs(exact.model.parameters[name] - simulated.model.parameters[name])
        assert (gap <= 4.5 * stderr + 1e-12).all(), name


@pytest.mark.parametrize("family", [Gaussian, Plain])
def test_the_papers_mixture(family):
    limit = EXACT.limit(PAPER.replace(emission=family([-2.5, 0.0], [1.0, 1.0])))
    np.testing.assert_allclose(limit.model.emission.means[:, 0], [-2.531062, 0.210567], atol=5e-7)
    assert limit.share[0] == pytest.approx(0.715110, abs=5e-7)
    assert limit.share[0] == pytest.approx(stats.norm.cdf(-0.911081, [-2.5, 0]) @ [0.7, 0.3], 1e-6)
    assert limit.stderr is None and 0 < limit.error < 1e-9


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("family", [Gaussian, Plain])
def test_gaussians_against_brute_force(seed, family):
    rng = np.random.default_rng(seed)
    model = random_mixture(rng, 2 + seed % 5)
    model = model.replace(emission=family(**model.emission.parameters))
    truth = random_mixture(rng, 3) if seed % 2 else model
    limit = EXACT.limit(model, truth)
    share, means, variances = brute_force(model, truth, np.linspace(-25, 25, 200_001))
    used = share > 1e-9
    np.testing.assert_allclose(limit.share, share, atol=1e-7)
    np.testing.assert_allclose(limit.model.emission.means[used, 0], means[used], atol=1e-6)
    np.testing.assert_allclose(limit.model.emission.covars[used, 0], variances[used], atol=1e-6)


def test_many_states_against_brute_force():
    model = random_mixture(np.random.default_rng(0), 40)
    model = model.replace(means=10 * model.emission.means)
    share, means, variances = brute_force(model, model, np.linspace(-70, 70, 400_001))
    limit, used = EXACT.limit(model), share > 1e-9
    np.testing.assert_allclose(limit.share, share, atol=1e-7)
    np.testing.assert_allclose(limit.model.emission.means[used, 0], means[used], atol=1e-6)
    np.testing.assert_allclose(limit.model.emission.covars[used, 0], variances[used], atol=1e-6)


@pytest.mark.parametrize(
    "emission",
    [
        emissions.Gamma([1, 5], [0.3, 4]),
        emissions.LogNormal([0, 2], [2, 0.5]),
        emissions.VonMises([3, 2], [0.5, 4]),
        emissions.StudentT([0, 3], [1, 0.3], [1, 4]),
        emissions.NegativeBinomial([3, 50], [0.5, 3]),
        emissions.Bernoulli([[0.2, 0.3, 0.9], [0.6, 0.7, 0.5]]),
        Poisson([1e6, 1.002e6]),
    ],
    ids=lambda emission: type(emission).__name__,
)
def test_built_in_families_agree_with_simulation(emission):
    model = HMM.mixture(emission, [0.6, 0.4])
    assert_within_noise(EXACT.limit(model), MonteCarloCorrection(1 << 17, 0).limit(model))


@pytest.mark.parametrize("family", [Gaussian, Plain])
def test_cells_that_are_split_empty_tied_or_very_narrow(family):
    model = HMM.mixture(family([0, 0, 0.1, 0], [1, 9, 1, 1]), [0.33, 0.33, 0.01, 0.33])
    limit, end = EXACT.limit(model), np.sqrt(9 * np.log(3) / 4)
    inside = np.diff(stats.norm.cdf([[-end], [end]], [0, 0, 0.1, 0], [1, 3, 1, 1]), axis=0)[0]
    assert limit.share[0] == pytest.approx(inside @ model.weights, abs=1e-10)
    assert limit.share[2:].tolist() == [0, 0]
    assert limit.model.emission.take([2, 3]) == model.emission.take([2, 3])
    # State 1 wins only within 0.001 of 0, where quadrature would have no node.
    weight = 1 / (1 + 2 * np.exp(-1.5e-6))
    grazing = HMM.mixture(family([0, 0], [1, 0.25]), [1 - weight, weight])
    expected = 2e-3 * stats.norm.pdf(0, 0, [1, 0.5]) @ grazing.weights
    assert EXACT.limit(grazing).share[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", [Gaussian, Plain])
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0, 1e-100), (0, 1e100), (-3e4, 2**-14)])
def test_offset_and_units_do_not_matter(family, offset, unit):
    means, variances = np.array([-2.5, 0, 1]), np.array([1, 0.5, 4])
    plain = EXACT.limit(HMM.mixture(Gaussian(means, variances), [0.4, 0.3, 0.3])).model.emission
    model = HMM.mixture(family(offset + unit * means, unit**2 * variances), [0.4, 0.3, 0.3])
    moved, grain = EXACT.limit(model).model.emission, 4 * np.spacing(abs(offset)) / unit + 1e-9
    np.testing.assert_allclose((moved.means - offset) / unit, plain.means, atol=grain)
    np.testing.assert_allclose(moved.covars / unit**2, plain.covars, atol=grain)


def test_a_spike_inside_a_broad_state_keeps_its_own_scale():
    model = HMM.mixture(Gaussian([0.0, 0.5], [1.0, 1e-20]), [0.5, 0.5])
    assert EXACT.limit(model).model.emission.covars[1, 0] == pytest.approx(1e-20, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("law", "centres", "support"),
    [
        (stats.laplace(), [-1, 0.7], None),
        (stats.t(4), [-1, 2], None),
        (stats.gamma(0.4), [0, 0], Support(0)),
        (stats.uniform(), [0, 0.5], None),
    ],
)
def test_other_continuous_families_against_brute_force(law, centres, support):
    model = HMM.mixture(Located(centres, [1, 2.5], law, support), [0.6, 0.4])
    tail = np.geomspace(1e-24, 1e5, 600_000)
    grid = np.union1d(np.r_[-tail, 0, tail], np.linspace(-20, 20, 160_001))
    share, means, _ = brute_force(model, model, grid)
    limit = EXACT.limit(model)
    np.testing.assert_allclose(limit.share, share, atol=1e-7)
    np.testing.assert_allclose(limit.model.emission.centres[:, 0], means, atol=1e-6)
    assert limit.error < 1e-8


@pytest.mark.parametrize("rates", [[[2.0], [6.0]], [[0.0], [300.0]], [[1.0, 4.0], [3.0, 0.5]]])
def test_counts_against_direct_sums(rates):
    model, d = HMM.mixture(Poisson(rates), [0.7, 0.3]), len(rates[0])
    x = np.indices([600 if d == 1 else 50] * d).reshape(d, -1).T
    joint = stats.poisson.pmf(x[:, None], rates).prod(axis=2) * model.weights
    weights = np.eye(2)[joint.argmax(axis=1)] * joint.sum(axis=1, keepdims=True)
    expected = weights.T @ x / weights.sum(axis=0)[:, None]
    np.testing.assert_allclose(EXACT.limit(model).model.emission.rates, expected, atol=1e-10)


def test_tied_symbols_go_to_the_lowest_state_and_alphabets_are_matched():
    # 0.25 * 0.6 and 0.75 * 0.2 differ only by rounding.
    model = HMM.mixture(Categorical([[0.6, 0.3, 0.1], [0.2, 0.05, 0.75]], "abc"), [0.25, 0.75])
    np.testing.assert_allclose(EXACT.limit(model).share, [0.4125, 0.5875])
    truth = HMM.mixture(Categorical([[0.9, 0.1]], "ca"), [1.0])
    np.testing.assert_allclose(EXACT.limit(model, truth).share, [0.1, 0.9])
    with pytest.raises(ValueError, match="truth produces data that model cannot"):
        EXACT.limit(model, HMM.mixture(Categorical([[0.9, 0.1]], "cz"), [1.0]))


def test_four_components_in_the_plane():
    means = [[0, 0], [2.5, 0.3], [-1.2, 2.1], [-1, -2.3]]
    model = HMM.mixture(Gaussian(means, np.ones((4, 2))), [0.25] * 4)
    delta = [[0.0088, 0.0198], [-0.0924, -0.0115], [0.0515, -0.0911], [0.0377, 0.0875]]
    np.testing.assert_allclose(EXACT.delta(model)["means"], delta, atol=5e-4)
    np.testing.assert_allclose(
        EXACT.limit(model).share, [0.2451, 0.2519, 0.2517, 0.2513], atol=5e-4
    )


def test_two_states_with_one_covariance_reduce_to_the_line():
    root = np.random.default_rng(0).normal(size=(6, 6)) * np.logspace(-6, 6, 6)[:, None]
    emission = Gaussian(np.outer([-2.5, 0], root[:, 0]), root @ root.T, "tied")
    expected = np.outer(EXACT.delta(PAPER)["means"], root[:, 0])
    delta = EXACT.delta(HMM.mixture(emission, [0.7, 0.3]))["means"]
    np.testing.assert_allclose(delta, expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["diag", "full", "tied", "spherical"])
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_gaussians_agree_with_simulation_and_state_their_error(kind, d):
    rng = np.random.default_rng(d)
    model = random_mixture(rng, 3, d, kind)
    truth = model.replace(means=model.emission.means + 0.3) if d % 2 else None
    limit = EXACT.limit(model, truth)
    assert_within_noise(limit, MonteCarloCorrection(1 << 18, 0).limit(model, truth))
    rough = ExactCorrection(1024).limit(model, truth)
    gap = np.abs(rough.model.emission.means - limit.model.emission.means)
    assert (gap / np.sqrt(model.emission.variances)).max() <= rough.error < 0.1


@pytest.mark.parametrize("lengths", [[1], [2, 3, 3, 9]])
@pytest.mark.parametrize("start", ["stationary", [0.1, 0.9]])
def test_short_sequences_from_a_markov_truth(lengths, start):
    model = PAPER.replace(startprob=start)
    truth = HMM(PAPER.emission, [[0.9, 0.1], [0.25, 0.75]], [0.05, 0.95])
    simulated = MonteCarloCorrection(1 << 19, 0).limit(model, truth, lengths)
    assert_within_noise(EXACT.limit(model, truth, lengths), simulated)


def test_a_held_mean_changes_the_variances_limit():
    free, held = (EXACT.limit(PAPER, fixed=f).model.emission for f in ((), "means"))
    np.testing.assert_allclose(held.covars, free.covars + (free.means - held.means) ** 2)
    np.testing.assert_array_equal(held.means, PAPER.emission.means)


def test_refusals_name_the_alternative():
    X = PAPER.sample(200, 0)[0]
    with pytest.raises(ValueError, match=r"Markov chain.*MonteCarloCorrection"):
        EXACT.limit(HMM(PAPER.emission, [[0.9, 0.1], [0.2, 0.8]]))
    with pytest.raises(ValueError, match=r"gaps.*MonteCarloCorrection"):
        fit(np.r_[X, [[np.nan]]], start=PAPER, method="va1", correction=EXACT)
    with pytest.raises(ValueError, match=r"known states.*MonteCarloCorrection"):
        fit(X, start=PAPER, method="va1", correction=EXACT, labels=[0] + [-1] * 199)


def test_the_default_simulates_only_where_it_must():
    class Undeclared(Poisson):
        support = Support()

    rng = np.random.default_rng(0)
    for model, simulated in [
        (PAPER, False),
        (random_mixture(rng, 3, 2, "full"), False),
        (random_mixture(rng, 2, 9, "tied"), False),
        (random_mixture(rng, 2, 9), True),
        (HMM.mixture(Poisson([[20] * 5, [30] * 5]), [0.5, 0.5]), True),
        (HMM.mixture(Undeclared([2, 6]), [0.5, 0.5]), True),
    ]:
        assert (default_correction(model).limit(model).n_simulated > 0) == simulated


def test_the_weight_correction_alone():
    delta = ChainCorrection().delta(PAPER)
    np.testing.assert_allclose(delta["transmat"], [[-0.015110, 0.015110]] * 2, atol=5e-7)
    X = PAPER.sample(1000, 0)[0]
    plain = fit(X, start=PAPER, method="vt", max_iter=1).model
    step = fit(
        X, start=PAPER, method="va1", correction=ChainCorrection(), max_iter=1, random_state=0
    ).model
    np.testing.assert_allclose(step.emission.means, plain.emission.means)
    np.testing.assert_allclose(step.transmat, plain.transmat + delta["transmat"])


@pytest.mark.parametrize("n_steps", [10**4, 10**6, 10**8])
def test_lines_in_a_plane_keep_the_error_far_below_the_sampling_error(n_steps):
    rng = np.random.default_rng(0)
    emission = Gaussian(rng.normal(size=(4, 2)) * 2, rng.uniform(0.6, 1.5, (4, 2)))
    model = HMM.mixture(emission, np.full(4, 0.25))
    setting = Setting(n_steps, 0, 0, True, 0, None, None, None, map)
    found = ExactCorrection().adapted(setting).limit(model).model.emission
    best = ExactCorrection(1 << 17).limit(model).model.emission
    np.testing.assert_allclose(found.means, best.means, atol=0.05 / np.sqrt(n_steps), rtol=0)
    np.testing.assert_allclose(found.covars, best.covars, atol=0.05 / np.sqrt(n_steps), rtol=0)
