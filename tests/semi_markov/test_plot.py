"""The picture of the stays."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from hmmvt import HMM, plot
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.transitions import SemiMarkov
from tests.models import APART


def drawn(model, X, lengths=None):
    ax = plot.stays(model, X, lengths, ax=Figure().subplots())
    return [own.get_data().values for own in ax.patches], [own.get_ydata() for own in ax.lines[:-1]]


@pytest.mark.parametrize("start", [[0.5, 0.5], "stationary"])
def test_the_bars_follow_the_law_although_most_stays_are_cut_short(start):
    model = HMM(Gaussian([0, 2], [1, 1]), SemiMarkov([[0, 1], [1, 0]], Poisson([6, 3])), start)
    lengths = [20] * 3000
    for bars, line, rate in zip(
        *drawn(model, model.sample(lengths, 0)[0], lengths), (6, 3), strict=True
    ):
        np.testing.assert_allclose(line, stats.poisson.pmf(np.arange(len(line)), rate))
        np.testing.assert_allclose(bars, line, atol=4 * 0.42 / 3000**0.5)


def test_a_markov_chains_law_is_geometric():
    for bars, line, leave in zip(
        *drawn(APART, APART.sample(30_000, 0)[0]), (0.2, 0.3), strict=True
    ):
        np.testing.assert_allclose(line, stats.geom.pmf(1 + np.arange(len(line)), leave))
        np.testing.assert_allclose(bars, line, atol=4 * 0.46 / 3600**0.5)
