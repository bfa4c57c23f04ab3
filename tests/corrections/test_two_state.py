"""The two-state limit against known values, the mixtures' limit, and long simulations."""

import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.corrections import ExactCorrection, MonteCarloCorrection, TwoStateCorrection
from hmmvt.corrections.default import default_correction
from hmmvt.emissions import Categorical, Emission, Gamma, Gaussian, Poisson, StudentT
from hmmvt.estimation.parameter_changes import difference
from hmmvt.parameters.domains import POSITIVE, REAL
from tests.models import APART, THREE, assert_same_model, gaussian_chain


class Laplace(Emission):
    """A user's family. With equal widths its likelihood ratio is flat in both tails."""

    domains = {"centres": REAL, "widths": POSITIVE}

    def __init__(self, centres, widths):
        super().__init__(centres=centres, widths=widths)

    def log_density(self, X):
        return -np.abs(X - self.centres.T) / self.widths.T - np.log(2 * self.widths.T)

    def statistics(self, X, weights):
        gaps = X - self.centres.T
        return {str(power): (weights * gaps**power).sum(axis=0) for power in range(3)}

    def update(self, statistics, held):
        shift, square = statistics["1"] / statistics["0"], statistics["2"] / statistics["0"]
        return {"centres": self.centres[:, 0] + shift, "widths": np.sqrt((square - shift**2) / 2)}

    def sample(self, states, rng):
        return rng.laplace(self.centres[states], self.widths[states])


def leaving(first, second):
    return [[1 - first, first], [second, 1 - second]]


def limit_of(model, truth=None, **keywords):
    return TwoStateCorrection(10**7).limit(model, truth, **keywords)


def assert_matches_simulation(model, truth=None, lengths=None, n_samples=1 << 21):
    exact = limit_of(model, truth, lengths=lengths)
    simulated = MonteCarloCorrection(n_samples, 0, 1).limit(model, truth, lengths)
    assert exact.stderr is None and exact.n_simulated == 0
    for name, miss in difference(exact.model, simulated.model).items():
        # Student's t with 47 degrees passes 4.5 once in 20,000. A rare move may not be drawn.
        allowed = 4.5 * simulated.stderr[name] + 5 / n_samples
        assert (np.abs(miss) <= allowed).all(), (name, miss, allowed)
    return exact


OVERLAP = gaussian_chain(leaving(0.05, 0.1), [0, 1], [1, 1])
COIN = Categorical([[0.75, 0.25], [0.25, 0.75]])
FAMILIES = {
    "equal": lambda rng: Gaussian([0, rng.uniform(0.7, 3)], [1, 1]),
    "unequal": lambda rng: Gaussian(rng.normal(size=2), [1, rng.uniform(2, 6)]),
    "poisson": lambda rng: Poisson(rng.uniform(1, 4) * np.array([1, rng.uniform(1.7, 3)])),
    "categorical": lambda rng: Categorical(rng.dirichlet(np.ones(4), 2)),
    "gamma": lambda rng: Gamma([rng.uniform(0.6, 2), 4], [1, rng.uniform(0.8, 1.3)]),
    "laplace": lambda rng: Laplace([0, rng.uniform(1, 2)], [1, 1]),
}


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (APART, [0.6061, -2.5296, 0.0845, 0.8949, 0.8279, 0.1737, 0.2673]),
        (OVERLAP, [0.7151, 0.0347, 1.0828, 1.0137, 0.9600, 0.0179, 0.0449]),
    ],
)
def test_values_from_a_simulation_of_a_hundred_million_steps(model, expected):
    limit = TwoStateCorrection().limit(model)
    emission, moves = limit.model.emission, limit.model.transmat[[0, 1], [1, 0]]
    found = np.r_[limit.share[0], emission.means[:, 0], emission.covars[:, 0], moves]
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("chain", ["iid", "markov"])
def test_identical_rows_give_the_mixtures_limit(family, chain):
    rng = np.random.default_rng(1)
    emission, truth = FAMILIES[family](rng), HMM.mixture(FAMILIES[family](rng), [0.4, 0.6])
    expected = ExactCorrection().limit(HMM.mixture(emission, [0.55, 0.45]), truth)
    found = limit_of(HMM(emission, [[0.55, 0.45]] * 2, chain=chain), truth)
    assert_same_model(found.model, expected.model, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(found.share, expected.share, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rates", [(0.03, 0.3), (0.6, 0.97)], ids=["stays", "switches"])
@pytest.mark.parametrize("same", [True, False])
def test_random_chains_match_simulation(family, rates, same):
    rng = np.random.default_rng([2, same])
    model, truth = (HMM(FAMILIES[family](rng), leaving(*rng.uniform(*rates, 2))) for _ in "ab")
    assert_matches_simulation(model, None if same else truth)


@pytest.mark.parametrize("rate", [0.1, 0.25, 0.5, 0.75, 0.9])
@pytest.mark.parametrize(
    "emission",
    [
        COIN,
        Categorical([[0.6, 0.2, 0.2], [0.2, 0.2, 0.6]]),
        Categorical([[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4]]),
        Laplace([0, np.log(3)], [1, 1]),
    ],
    ids=["coin", "blank", "four", "laplace"],
)
def test_ties_follow_the_decoder(emission, rate):
    assert_matches_simulation(HMM(emission, leaving(rate, rate)))


def test_ties_break_the_symmetry_towards_state_0():
    assert limit_of(HMM(COIN, leaving(0.25, 0.25))).share[0] > 0.55


HARD = {
    "sticky": gaussian_chain(leaving(1e-4, 1e-4), [0, 1], [1, 1]),
    "weak": gaussian_chain(leaving(0.01, 0.01), [0, 0.2], [1, 1]),
    "no stay in 0": gaussian_chain(leaving(1, 0.4), [0, 1.5], [1, 1]),
    "no stay in 1": gaussian_chain(leaving(0.3, 1), [0, 1.5], [1, 2]),
    "faint stay": gaussian_chain([[1e-50, 1], [0.4, 0.6]], [0, 1.5], [1, 1]),
    "no stay, ties": HMM(COIN, leaving(0.5, 1)),
    "remote": gaussian_chain(leaving(0.1, 0.2), [0, 1000], [1, 1]),
    "narrow": gaussian_chain(leaving(0.1, 0.2), [0, 1], [1, 1e-4]),
    "identical": gaussian_chain(leaving(0.1, 0.2), [0, 0], [1, 1]),
    "identical, switching": gaussian_chain(leaving(0.9, 0.7), [0, 0], [1, 1]),
    "identical, even": gaussian_chain(leaving(0.1, 0.1), [0, 0], [1, 1]),
    "identical, alternating": gaussian_chain(leaving(0.9, 0.9), [0, 0], [1, 1]),
    "nearly identical": gaussian_chain(leaving(0.1, 0.2), [0, 1e-6], [1, 1]),
    "never visited": gaussian_chain(leaving(0.01, 0.3), [0, 0.1], [1, 1]),
    "zeros": HMM(Categorical([[0.5, 0.5, 0], [0, 0.3, 0.7]]), leaving(0.2, 0.1)),
    "zeros, no stay": HMM(Categorical([[0.5, 0.5, 0], [0, 0.3, 0.7]]), leaving(1, 0.6)),
    "rate 0": HMM(Poisson([0, 1.5]), leaving(0.1, 0.2)),
    "large counts": HMM(Poisson([1000, 1030]), leaving(0.1, 0.2)),
    "two counts": HMM(Poisson([[1, 3], [2, 1]]), leaving(0.1, 0.2)),
    "heavy tails": HMM(StudentT([0, 2], [1, 1.5], [3, 5]), leaving(0.1, 0.2)),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_chains_match_simulation(name):
    model = HARD[name]
    limit = assert_matches_simulation(model)
    assert (limit.model.transmat[model.transmat == 0] == 0).all()
    assert limit.error < 1e-3


@pytest.mark.parametrize("transmat", [leaving(1e-50, 1e-50), leaving(1, 0.4), leaving(0.5, 1)])
def test_a_decoder_that_resists_what_the_truth_does(transmat):
    truth = gaussian_chain(leaving(0.1, 0.1), [0, 9], [1, 1])
    assert_matches_simulation(truth.replace(transmat=transmat), truth)


def test_a_chain_that_all_but_never_moves_is_decoded_without_error():
    model = gaussian_chain(leaving(1e-50, 3e-50), [0, 1], [1, 1])
    limit = limit_of(model)
    assert_same_model(limit.model, model, rtol=0, atol=1e-6)
    np.testing.assert_allclose(limit.share, [0.75, 0.25], atol=1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(2.0**-300, 0), (2.0**300, 0), (1, 2.0**40)])
def test_units_and_offset_do_not_matter(scale, offset):
    means, deviations = np.array([-1.5, 0]), np.array([1, 1.5])
    plain = limit_of(gaussian_chain(APART.transmat, means, deviations)).model
    moved = limit_of(gaussian_chain(APART.transmat, means * scale + offset, deviations * scale))
    emission = moved.model.emission
    np.testing.assert_allclose(moved.model.transmat, plain.transmat, rtol=1e-10)
    np.testing.assert_allclose(emission.covars / scale**2, plain.emission.covars, rtol=1e-10)
    np.testing.assert_allclose(
        (emission.means - offset) / scale, plain.emission.means, atol=1e-10 + np.spacing(offset)
    )


@pytest.mark.parametrize("n_steps", [10**4, 10**6, 5 * 10**8, 10**11])
@pytest.mark.parametrize("family", ["equal", "unequal", "gamma", "poisson"])
def test_the_error_is_stated_and_far_below_the_sampling_error(family, n_steps):
    model = HMM(FAMILIES[family](np.random.default_rng(3)), leaving(0.04, 0.1))
    limit, best = (TwoStateCorrection(n).limit(model) for n in (n_steps, 10**14))
    scales = model.emission.scales()
    for name, miss in difference(limit.model, best.model).items():
        assert np.abs(miss / scales.get(name, 1)).max() <= limit.error + best.error
    assert limit.error < 0.1 / np.sqrt(n_steps)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["unequal", "gamma"])
def test_a_ratio_that_turns_is_no_less_accurate_in_a_chain_that_switches(family, seed):
    rng = np.random.default_rng(seed)
    model = HMM(FAMILIES[family](rng), leaving(*rng.uniform(0.6, 0.95, 2)))
    limit, best = (TwoStateCorrection(n).limit(model).model for n in (10**6, 10**12))
    assert_same_model(limit, best, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("deviation", [1, 2])
@pytest.mark.parametrize("moving", ["truth", "model"])
def test_the_limit_is_smooth(moving, deviation):
    base = gaussian_chain(leaving(0.05, 0.1), [0, 1], [1, deviation])
    means = []
    for shift in np.linspace(0, 0.02, 21):
        moved = base.replace(means=[0, 1 + shift], transmat=leaving(0.05 + shift / 4, 0.1))
        model = moved if moving == "model" else base
        means.append(TwoStateCorrection(10**6).limit(model, moved).model.emission.means)
    # A fit to a million steps stops on moves of 3e-6.
    assert np.abs(np.diff(means, 3, axis=0)).max() < 1e-6


def test_fixed_parameters_are_held():
    free, held = limit_of(APART).model, limit_of(APART, fixed=("means", "transmat")).model
    assert (held.emission.means == APART.emission.means).all()
    assert (held.transmat == APART.transmat).all()
    about_held = free.emission.covars + (free.emission.means - APART.emission.means) ** 2
    np.testing.assert_allclose(held.emission.covars, about_held, rtol=1e-9)


def test_the_start_law_is_corrected_when_there_are_many_sequences():
    model = OVERLAP.replace(startprob=[0.3, 0.7])
    found = limit_of(model, lengths=[10**6] * 100).model.startprob
    simulated = MonteCarloCorrection(1 << 23, 0, 1).limit(model, lengths=[100])
    assert abs(found - simulated.model.startprob)[0] < 4 * simulated.stderr["startprob"][0]
    assert abs(found - model.startprob)[0] > 0.03


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((THREE,), "model has 3 states"),
        ((APART, THREE), "truth has 3 states"),
        ((APART.replace(transmat=leaving(0.1, 0), startprob=[1, 0]),), "never leaves"),
        ((APART.replace(transmat=leaving(1, 1)),), "periodic"),
        ((HMM(Gaussian(np.eye(2), np.ones((2, 2))), APART.transmat),), "several features"),
        ((APART, None, [15] * 1000), "average 15 steps"),
        ((HARD["sticky"], None, [5000]), "ends would bias"),
    ],
)
def test_it_says_why_it_does_not_apply(arguments, reason):
    with pytest.raises(ValueError, match=f"TwoStateCorrection.*{reason}.*MonteCarloCorrection"):
        TwoStateCorrection().limit(*arguments)


def test_gaps_are_refused():
    X = APART.sample(2000, 0)[0]
    X[5] = np.nan
    with pytest.raises(ValueError, match=r"TwoStateCorrection.*gaps.*MonteCarloCorrection"):
        fit(X, start=APART, method="va1", correction=TwoStateCorrection())


@pytest.mark.parametrize(
    ("model", "lengths", "complete", "simulated"),
    [
        (APART, [10_000], True, False),
        (HMM(COIN, APART.transmat), None, True, False),
        (HMM(Laplace([0, 2], [1, 2]), APART.transmat), [10**6] * 20, True, False),
        (APART, [10_000], False, True),
        (APART, [50] * 1000, True, True),
        (APART.replace(transmat=leaving(0.1, 0), startprob=[1, 0]), [100], True, True),
        (THREE, None, True, True),
    ],
)
def test_it_is_the_default_only_where_it_is_right(model, lengths, complete, simulated):
    limit = default_correction(model, lengths, complete).limit(model, lengths=lengths)
    assert (limit.n_simulated > 0) == simulated


def test_the_default_simulates_where_the_fit_moves_beyond_it():
    default = default_correction(APART, [5000])
    assert default.limit(HARD["sticky"], lengths=[5000]).n_simulated > 0


@pytest.mark.parametrize("complete", [True, False])
def test_one_state_has_no_bias(complete):
    model = HMM(StudentT([[1, 2]], [[1, 3]], [[4, 5]]), [[1.0]])
    delta = default_correction(model, [7], complete).delta(model, [7])
    assert not any(move.any() for move in delta.values())


@pytest.mark.parametrize("method", ["va1", "va2-joint"])
def test_fits_come_as_near_as_baum_welch(method):
    X = APART.sample(200_000, 4)[0]
    start = gaussian_chain(leaving(0.29, 0.36), [-2.9, 0.4], [1.14, 1.14])
    result, em, vt = (fit(X, start=start, method=m, random_state=0) for m in (method, "em", "vt"))
    assert result.converged
    # The standard error of a variance is 0.005 here.
    assert_same_model(result.model, em.model, rtol=0, atol=0.015)
    assert np.abs(vt.model.emission.covars - em.model.emission.covars).max() > 0.1
