import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, fit
from hmmvt.corrections import (
    ExactCorrection,
    MainFaceCorrection,
    OuterCellsCorrection,
    OwnComponentCorrection,
)
from hmmvt.emissions import Gaussian

MEANS = np.array([[0, 0], [2.5, 0.3], [-1.2, 2.1], [-1, -2.3]])
MODEL = HMM.mixture(Gaussian(MEANS, np.eye(2), "tied"), [0.25] * 4)


def test_own_component_matches_a_fine_grid():
    expected = [[0.0121, 0.0264], [-0.2040, -0.0209], [0.1132, -0.1880], [0.0826, 0.1869]]
    delta = OwnComponentCorrection().delta(MODEL)
    np.testing.assert_allclose(delta["means"], expected, atol=5e-4)
    assert not delta["covars"].any() and not delta["transmat"].any()


def test_own_component_matches_simulation_with_weights_and_correlation():
    rng = np.random.default_rng(0)
    root = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    emission = Gaussian(rng.normal(0, 2, (5, 3)), root @ root.T, "tied")
    model = HMM.mixture(emission, [0.3, 0.25, 0.2, 0.15, 0.1])
    X, states = model.sample(500_000, rng)
    right, limit = model.decode(X)[1] == states, OwnComponentCorrection().limit(model)
    for state, mean in enumerate(limit.model.emission.means):
        own = X[right & (states == state)]
        assert (np.abs(own.mean(axis=0) - mean) < 4 * stats.sem(own)).all()


def test_outer_cells_skips_the_bounded_one():
    delta, exact = (c.delta(MODEL)["means"] for c in (OuterCellsCorrection(), ExactCorrection()))
    assert not delta[0].any()
    np.testing.assert_allclose(delta[1:], exact[1:], atol=1e-4)


def test_main_face_on_a_square_keeps_the_nearer_side():
    model = HMM.mixture(Gaussian([[0, 0], [2, 0], [0, 3], [2, 3]], np.ones((4, 2))), [0.25] * 4)
    mills = stats.norm.pdf([1, 1.5]) / stats.norm.cdf([1, 1.5])
    np.testing.assert_allclose(OwnComponentCorrection().delta(model)["means"][0], mills, atol=1e-4)
    main = MainFaceCorrection().delta(model)["means"][0]
    np.testing.assert_allclose(main, [mills[0], 0], atol=1e-4)


@pytest.mark.parametrize("kind", [OwnComponentCorrection, OuterCellsCorrection, MainFaceCorrection])
def test_each_trains_and_refuses_curved_cells(kind):
    X, keywords = MODEL.sample(2000, 0)[0], {"start": MODEL, "max_iter": 1, "fixed": "covars"}
    step = fit(X, method="va1", correction=kind(), **keywords).model.emission.means
    plain = fit(X, method="vt", **keywords).model.emission.means
    np.testing.assert_allclose(step, plain + kind().delta(MODEL)["means"], atol=1e-12)
    with pytest.raises(ValueError, match="one covariance"):
        kind().limit(HMM.mixture(Gaussian([0, 1], [1, 2]), [0.5, 0.5]))
