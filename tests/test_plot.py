"""The pictures show the right numbers."""

import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hmmvt import HMM, fit, load, plot
from hmmvt.analysis import select_states, viterbi_bias
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.plot.style import state_colours

SAVED = sorted((Path(__file__).parent / "fixtures" / "format-1").glob("*.json"))
CHAIN = HMM(Gaussian([0, 3], [1, 1]), [[0.9, 0.1], [0.2, 0.8]], columns=["$x"])
MIXTURE = HMM.mixture(Gaussian([-2.5, 0], [1, 1]), [0.7, 0.3])


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_points_take_their_state_and_skip_gaps(ax):
    X = CHAIN.sample(60, 0)[0]
    X[10:13] = np.nan
    assert plot.states(CHAIN, X, [25, 35], ax=ax) is ax
    points, seen = ax.collections[0], np.r_[:10, 13:60]
    assert_array_equal(points.get_offsets(), np.column_stack([seen, X[seen, 0]]))
    path = CHAIN.decode(X, [25, 35])[1]
    assert_array_equal(points.get_facecolors(), state_colours(2)[path[seen]])
    assert np.isnan(ax.lines[0].get_ydata()[25])  # no line joins two sequences


def test_a_path_follows_the_rows_of_a_frame(ax):
    frame = pd.DataFrame({"id": list("abab"), "$x": [0.0, 1.0, 2.0, 3.0]})
    plot.states(CHAIN, frame, by="id", feature="$x", path=[0, 1, 0, 1], ax=ax)
    assert ax.collections[0].get_offsets()[:, 1].tolist() == [0, 2, 1, 3]
    assert_array_equal(ax.collections[0].get_facecolors(), state_colours(2)[[0, 0, 1, 1]])


def test_a_million_points_are_thinned_but_keep_an_outlier(ax):
    X = CHAIN.sample(10**6, 0)[0]
    X[123_456] = 12
    shown = plot.states(CHAIN, X, ax=ax).collections[0].get_offsets()
    assert len(shown) < 120_000
    assert shown[shown[:, 1].argmax()].tolist() == [123_456, 12]


def test_posteriors(ax):
    X = CHAIN.sample(20, 0)[0]
    band = plot.posteriors(CHAIN, X, ax=ax).collections[-1].get_paths()[0]
    for step, share in enumerate(CHAIN.smooth(X)[:, 0]):
        assert band.contains_point((step, 0.99 * share))
        assert not band.contains_point((step, 1.01 * share))


def test_densities_and_their_boundary(ax):
    plot.densities(MIXTURE, ax=ax)
    x, y = ax.lines[0].get_data()
    assert_allclose(y, 0.7 * stats.norm.pdf(x, -2.5))
    (boundary,) = labelled(ax, "boundary").get_segments()
    assert boundary[0, 0] == pytest.approx(-1.25 + np.log(7 / 3) / 2.5, abs=x[1] - x[0])


def test_one_feature_of_several_is_a_marginal(ax):
    model = HMM(Gaussian([[0, 5]], [[[1, 0.8], [0.8, 4]]], "full"), [[1]])
    x, y = plot.densities(model, feature=1, ax=ax).lines[0].get_data()
    assert_allclose(y, stats.norm.pdf(x, 5, 2))


def test_a_boundary_in_the_plane(ax):
    model = HMM.mixture(Gaussian([[0, 0], [2, 2]], np.ones((2, 2))), [0.5, 0.5])
    plot.densities(model, feature=(0, 1), ax=ax)
    (line,) = [own for own in ax.collections if list(own.levels) == [0]]
    assert_allclose(line.get_paths()[0].vertices.sum(axis=1), 2)


def test_counts(ax):
    plot.densities(HMM.mixture(Poisson([2, 9]), [0.4, 0.6]), ax=ax)
    bars = ax.containers[-1]
    counts = np.rint([bar.get_center()[0] for bar in bars])
    assert_allclose(bars.datavalues, 0.4 * stats.poisson.pmf(counts, 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_every_family_draws(path):
    model = load(path)
    X, last = model.sample(2100, 0)[0], model.emission.n_features - 1
    figure = Figure(dpi=40)
    short, long, spread = figure.subplots(3)
    plot.states(model, X[:30], feature=last, ax=short)
    plot.states(model, X, ax=long)
    plot.densities(model, X, feature=last, ax=spread)
    assert all(own.has_data() and np.isfinite(own.get_ylim()).all() for own in figure.axes)


def test_many_states_get_a_colour_bar_on_new_axes():
    matplotlib.use("Agg")
    model = HMM(Gaussian(np.arange(12.0), np.ones(12)), np.full((12, 12), 1 / 12))
    ax = plot.states(model, model.sample(50, 0)[0])
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    assert ax.child_axes[0].get_ylabel() == "state"
    assert len(np.unique(state_colours(12), axis=0)) == 12


def test_transitions(ax):
    assert_array_equal(plot.transitions(CHAIN, ax=ax).images[0].get_array(), CHAIN.transmat)
    assert {text.get_position(): text.get_text() for text in ax.texts}[1, 0] == "0.1"


def test_convergence_and_selection():
    table = select_states(CHAIN.sample(200, 0)[0], n_states=3, n_init=1, random_state=0)
    left, right = Figure().subplots(2)
    assert list(plot.convergence(table.best, ax=left).lines[0].get_ydata()) == table.best.history
    plot.selection(table, ax=right)
    assert_array_equal(labelled(right, "BIC").get_ydata(), table["bic"])
    assert labelled(right, "chosen").get_xydata().tolist() == [[2, table.best.bic]]


def test_bias(ax):
    report = viterbi_bias(MIXTURE, iterate=False)
    bars = plot.bias(report, ax=ax).containers[0]
    assert_array_equal(bars.datavalues, report.parameters["one_step"])


def test_wrong_arguments(ax):
    with pytest.raises(ValueError, match=r"one of \['\$x'\], not 'y'"):
        plot.densities(CHAIN, feature="y", ax=ax)
    with pytest.raises(ValueError, match="for each of 2 steps"):
        plot.states(CHAIN, [0.0, 1.0], path=[0, 2], ax=ax)
    with pytest.raises(TypeError, match=r"result\.model"):
        plot.transitions(fit([0.0, 1.0], n_states=1), ax=ax)


def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import hmmvt; "
        "hmmvt.plot.transitions(hmmvt.HMM(hmmvt.emissions.Poisson([1]), [[1]]))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "hmmvt.plot needs matplotlib, which comes with the 'plot' extra" in run.stderr


DAYS = np.datetime64("2020-01-01") + np.arange(60)
NAMED = HMM(
    Gaussian([0.0, 4.0], [1, 1]),
    [[0.9, 0.1], [0.2, 0.8]],
    columns=["x"],
    state_names=["rest", "run"],
)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_dates_place_the_steps_and_names_label_the_states(library):
    x = NAMED.sample(60, 0)[0][:, 0]
    frame = pl.DataFrame({"day": DAYS, "x": x})
    if library == "pandas":
        frame = pd.DataFrame({"x": x}, index=pd.DatetimeIndex(DAYS, name="day", tz="Asia/Tokyo"))
    days = matplotlib.dates.date2num(DAYS)
    ax = plot.states(NAMED, frame, path=NAMED.annotate(frame)["state"])
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.column_stack([days, x]))
    for own in ax, plot.posteriors(NAMED, frame):
        assert own.get_xlim() == (days[0] - 0.5, days[-1] + 0.5) and own.get_xlabel() == "day"
        assert isinstance(own.xaxis.get_major_formatter(), matplotlib.dates.ConciseDateFormatter)
        assert [text.get_text() for text in own.get_legend().get_texts()] == ["rest", "run"]
    assert [tick.get_text() for tick in plot.transitions(NAMED).get_yticklabels()] == [
        "rest",
        "run",
    ]


def test_sequences_that_overlap_in_time_lie_end_to_end():
    frame = pd.DataFrame({"id": ["p", "q"] * 30, "day": DAYS[:30].repeat(2), "x": np.arange(60)})
    ax = plot.states(NAMED, frame, by="id")
    assert ax.get_xlim() == (-0.5, 59.5) and [text.get_text() for text in ax.texts] == ["p", "q"]
    assert ax.xaxis.get_major_formatter()(32, 0) == "2020-01-03"
