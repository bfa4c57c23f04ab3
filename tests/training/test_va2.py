import numpy as np
import pytest
from scipy import optimize, stats

from hmmvt import HMM, fit
from hmmvt.corrections import ExactCorrection
from hmmvt.emissions import Gaussian, Poisson

KNOWN = {"method": "va2", "fixed": ["covars", "weights"]}


def mixture(means, weight=0.7, variance=1.0):
    return HMM.mixture(Gaussian(means, [variance] * 2), [weight, 1 - weight])


def with_true_boundary(gap):
    odds = np.log(0.7 / 0.3)
    middle = -1.25 + odds / 2.5 - odds / gap
    return mixture([middle - gap / 2, middle + gap / 2])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("max_iter", [1, None])
def test_only_the_starts_boundary_matters(seed, max_iter):
    X = mixture([-2.5, 0]).sample(1000, seed)[0]
    starts = [with_true_boundary(gap) for gap in (2.5, 0.3, 1.0, 4.0, 12.0)]
    first, *others = (fit(X, start=start, max_iter=max_iter, **KNOWN) for start in starts)
    for other in others:
        assert other.n_iter == first.n_iter
        np.testing.assert_allclose(
            other.model.emission.means, first.model.emission.means, atol=1e-9
        )


def test_one_step_from_the_true_boundary_finds_the_truth_where_va1_does_not():
    X = mixture([-2.5, 0]).sample(1_000_000, 0)[0]
    keywords = {**KNOWN, "start": with_true_boundary(4.0), "max_iter": 1}
    for method, low, high in ("va2", 0, 0.01), ("va1", 0.1, 1):
        means = fit(X, **{**keywords, "method": method}).model.emission.means[:, 0]
        assert low < np.abs(means - [-2.5, 0]).max() < high


def test_equal_weights_solve_the_papers_equations():
    x = mixture([-1, 1.5], 0.5).sample(500, 0)[0][:, 0]

    def solved(seen):
        def excess(a):
            return a * (1 - 2 * stats.norm.cdf(-a)) + 2 * stats.norm.pdf(a) - seen

        return optimize.brentq(excess, 0, 9)

    expected = [0.5 - solved(0.5 - x[x < 0.5].mean()), 0.5 + solved(x[x > 0.5].mean() - 0.5)]
    step = fit(x, start=mixture([-2, 3], 0.5), max_iter=1, **KNOWN).model
    np.testing.assert_allclose(step.emission.means[:, 0], expected, atol=1e-10)
    # The same, mirrored and in other units.
    step = fit(7 - 3 * x, start=mixture([13, -2], 0.5, 9.0), max_iter=1, **KNOWN).model
    np.testing.assert_allclose(step.emission.means[:, 0], 7 - 3 * np.array(expected), atol=1e-9)


def test_without_a_root_it_takes_the_va1_step():
    # Each cell's mean is nearer the boundary than any such mixture allows.
    x, keywords = [-0.3, -0.2, 0.2, 0.4], {**KNOWN, "start": mixture([-1, 1], 0.5), "max_iter": 1}
    assert fit(x, **keywords).model == fit(x, **{**keywords, "method": "va1"}).model


def test_unknown_weights_get_the_weight_correction():
    start = mixture([-1, 2], 0.5)
    X = mixture([-2.5, 0]).sample(1000, 0)[0]
    step = fit(X, start=start, method="va2", fixed="covars", max_iter=1).model
    expected = (X < 0.5).mean() + ExactCorrection().delta(start)["transmat"][0, 0]
    assert step.weights[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("start", "fixed", "reason"),
    [
        (HMM(Gaussian([0, 2], [1, 1]), [[0.9, 0.1], [0.1, 0.9]]), "covars", "Markov chain"),
        (HMM.mixture(Poisson([1, 3]), [0.5, 0.5]), (), "Poisson"),
        (HMM.mixture(Gaussian([0, 2, 4], [1, 1, 1]), [0.3, 0.3, 0.4]), "covars", "shape"),
        (HMM.mixture(Gaussian([0, 2], [1, 2]), [0.5, 0.5]), "covars", "variances differ"),
        (mixture([0, 2]), (), "variances are learned"),
    ],
)
def test_other_models_are_sent_to_va2_joint(start, fixed, reason):
    with pytest.raises(ValueError, match=f"{reason}.*va2-joint"):
        fit([0, 1, 2, 3], start=start, method="va2", fixed=fixed)
