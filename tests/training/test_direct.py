import numpy as np
import pytest

from hmmvt import HMM, Prior, fit
from hmmvt.emissions import Categorical, Gaussian, Poisson
from hmmvt.errors import CollapseWarning
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.gradient import gradient_at
from hmmvt.estimation.held import held_entries
from hmmvt.estimation.priors import BoundPrior
from hmmvt.passes.opening import open_source
from hmmvt.passes.plan import Plan
from tests.families import CASES

MEANS = np.array([[0.0, 1.0], [2.0, -1.0], [4.0, 2.0]])
FULL = np.array([[[1, 0.5], [0.5, 2]], [[2, -0.4], [-0.4, 1]], [[1, 0], [0, 1.5]]])
MOVES = [[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.15, 0.1, 0.75]]
FAMILIES = {
    "diag": Gaussian(MEANS, FULL.diagonal(0, 1, 2)),
    "spherical": Gaussian(MEANS, [1, 2, 0.7], "spherical"),
    "full": Gaussian(MEANS, FULL, "full"),
    "tied": Gaussian(MEANS, FULL[0], "tied"),
    "poisson": Poisson([[1, 9], [6, 3], [14, 12]]),
    "categorical": Categorical([[0.8, 0.1, 0.1, 0], [0.1, 0.7, 0.1, 0.1], [0.05, 0.1, 0.15, 0.7]]),
}
CHAINS = {
    "stationary": (MOVES, "stationary"),
    "vector": (MOVES, [0.5, 0.3, 0.2]),
    "mixture": ([[0.5, 0.3, 0.2]] * 3, "stationary"),
    "mixture with a start": ([[0.5, 0.3, 0.2]] * 3, [0.2, 0.2, 0.6]),
}


def without_gradient(emission):
    class Own(type(emission)):
        def log_density(self, X):
            return super().log_density(X)

    return Own(**emission.parameters, **emission.settings)


@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_against_differences_of_the_score(family, chain, analytic):
    emission, lengths = FAMILIES[family], [1, 5, 20, 14]
    model = HMM(emission if analytic else without_gradient(emission), *CHAINS[chain])
    X = model.sample(lengths, 0)[0].astype(float)
    prior = BoundPrior(Prior(1.5, 0.5, 2.0), model, X[:9].copy(), np.ones(9))
    X[3, 0] = X[11] = np.nan
    fixed = {"transmat": [(1, 0)], next(iter(emission.domains)): [(1, 1)]}
    chart = Coordinates(model, held_entries(model, fixed))
    point = chart.origin + np.random.default_rng(1).normal(0, 0.1, len(chart.origin))

    def objective(vector):
        there = chart.parameters_at(vector).model
        return there.score(X, lengths) + prior.log_density(there)

    slope = gradient_at(Plan(open_source(X, lengths).checked(model.emission)), chart, point, prior)
    steps = 1e-5 * np.eye(len(point))
    expected = [(objective(point + step) - objective(point - step)) / 2e-5 for step in steps]
    assert slope.objective == pytest.approx(objective(point), rel=1e-12)
    np.testing.assert_allclose(slope.gradient, expected, atol=1e-7)


@pytest.mark.parametrize("chain", ["stationary", "vector"])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_finds_baum_welchs_optimum(family, chain):
    truth, lengths = HMM(FAMILIES[family], *CHAINS[chain]), [30] * 60
    X = truth.sample(lengths, 0)[0]
    keywords = {"start": truth, "prior": Prior(0.5, 0.5, 0.5), "fixed": {"transmat": [(2, 2)]}}
    em, direct = (fit(X, lengths, method=method, **keywords) for method in ("em", "mle"))
    assert direct.converged and (np.diff(direct.history) >= 0).all()
    assert direct.history[-1] == pytest.approx(em.history[-1], abs=1e-6)
    assert direct.history[-1] > direct.history[0] + 1
    assert direct.model.transmat[0, 2] == 0 and direct.model.transmat[2, 2] == 0.75


@pytest.mark.parametrize("analytic", [True, False])
def test_units_and_offset_do_not_matter(analytic):
    truth, units, offset = HMM(FAMILIES["full"], MOVES), np.array([1e-9, 1e6]), [0, 1e13]
    X = truth.sample(1000, 0)[0]
    emission = Gaussian(MEANS * units + offset, FULL * np.outer(units, units), "full")
    start = truth.replace(emission=emission if analytic else without_gradient(emission))
    means = fit(X * units + offset, start=start, method="mle").model.emission.means
    expected = fit(X, start=truth).model.emission.means
    np.testing.assert_allclose((means - offset) / units, expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_a_collapsing_state_rests_on_the_same_floor(kind):
    x = np.r_[np.random.default_rng(0).normal(size=200), np.full(30, 5.0)]
    start = HMM.mixture(Gaussian([0, 4.5], [1, 1], kind), [0.5, 0.5])
    covars = []
    for method in "em", "mle":
        with pytest.warns(CollapseWarning, match="state 1"):
            covars.append(fit(x, start=start, method=method, random_state=0).model.emission.covars)
    np.testing.assert_allclose(*covars, rtol=1e-4)


def test_with_everything_held_nothing_moves():
    start = HMM(FAMILIES["diag"], MOVES)
    result = fit(start.sample(50, 0)[0], start=start, method="mle", fixed=["emission", "transmat"])
    assert result.converged and result.model == start


@pytest.mark.parametrize("name", CASES)
def test_every_family_reaches_baum_welchs_optimum_from_afar(name):
    case = CASES[name]
    K = case.family.n_states
    truth = HMM(case.family, 0.8 * np.eye(K) + 0.2 / K)
    X = truth.sample(1500, 0)[0]
    direct = fit(X, start=truth.replace(emission=case.far), method="mle")
    assert direct.converged
    assert direct.log_likelihood == pytest.approx(fit(X, start=truth).log_likelihood, abs=1e-6)
