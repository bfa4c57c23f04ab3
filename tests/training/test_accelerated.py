"""Accelerated Baum-Welch ends where plain Baum-Welch would, in fewer passes."""

import numpy as np
import pytest

from hmmvt import HMM, FitInterrupted, Prior, fit
from hmmvt.emissions import Categorical, Gaussian, VonMises
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from tests.families import CASES
from tests.models import APART, PAPER_MIXTURE, THREE, assert_same_model

FAR = THREE.replace(means=[-3, 0.5, 3], startprob=[0.3, 0.3, 0.4])
X = THREE.sample(1500, 0)[0]


def plain_maximum(X, lengths=None, **options):
    result = fit(X, lengths, accelerate=False, tol=1e-14, **options)
    assert result.converged
    return result


def check(X, lengths=None, **options):
    result, plain = fit(X, lengths, **options), plain_maximum(X, lengths, **options)
    reached = fit(X, lengths, **{**options, "start": result.model}, max_iter=1).history[0]
    assert result.converged and reached > plain.history[-1] - 1e-6
    assert (np.diff(result.history) >= 0).all()
    return result, plain


@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    truth = HMM(CASES[name].family, [[0.9, 0.1], [0.2, 0.8]])
    check(truth.sample([300, 300], 0)[0], [300, 300], start=truth)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"startprob": "stationary"},
        {"fixed": {"means": [0], "transmat": [(0, 1)], "startprob": [1]}},
        {"prior": Prior(2, 1, 3)},
        {"lengths": [10] * 150},
        {"lengths": [500] * 3, "sequence_weights": [0.5, 0, 3]},
        {"labels": np.where(np.arange(1500) % 50, -1, THREE.sample(1500, 0)[1])},
        {"start": FAR.replace(transmat=[[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]])},
    ],
    ids=lambda options: ",".join(options),
)
def test_constraints_hold_and_passes_are_saved(options):
    result, plain = check(X, **{"start": FAR, **options})
    assert result.n_passes < plain.n_passes / 2
    assert ((result.model.transmat > 0) == (plain.model.transmat > 0)).all()
    assert_same_model(result.model, plain.model, rtol=0, atol=1e-3)


def test_a_slow_mixture():
    truth = HMM.mixture(Gaussian([0, 2, 4], [1, 0.8, 1.2]), [0.5, 0.3, 0.2])
    result, plain = check(truth.sample(5000, 0)[0], start=truth)
    assert result.n_passes < plain.n_passes / 20


def test_a_maximum_on_the_boundary():
    ring = HMM(THREE.emission, [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]])
    result, _ = check(ring.sample(300, 0)[0], start=FAR)
    assert result.model.transmat.min() < 1e-7


def test_a_move_that_starts_almost_ruled_out_is_not_taken_for_a_maximum():
    faint = FAR.transmat.copy()
    faint[0] = 0.9, 0.1, 1e-30
    best = plain_maximum(X, start=FAR).log_likelihood
    assert fit(X, start=FAR.replace(transmat=faint)).log_likelihood == pytest.approx(best, abs=1e-6)


def test_an_angle_that_crosses_the_cut():
    truth = HMM(VonMises([-3.1, 0], [1, 1]), [[0.8, 0.2], [0.2, 0.8]])
    check(truth.sample(2000, 0)[0], start=truth.replace(means=[2.5, 0.3]))


@pytest.mark.parametrize("option", [{"max_iter": 6}, {"stop": lambda *_: False, "max_iter": 6}])
def test_counted_steps_stay_plain(option):
    plain = fit(X, start=FAR, accelerate=False, max_iter=6)
    assert fit(X, start=FAR, **option).history == plain.history
    assert fit(X, start=FAR, accelerate=True, **option).history[-1] > plain.history[-1]
    with pytest.raises(ValueError, match="accelerate must be True, False or 'auto'"):
        fit(X, start=FAR, accelerate="yes")


@pytest.mark.parametrize("method", ["em", "vb", "va1"])
@pytest.mark.parametrize("max_iter", [100, 20_000])
def test_a_large_max_iter_is_only_a_cap(method, max_iter):
    truth = HMM.mixture(Gaussian([0, 1], [1, 1]), [0.5, 0.5])
    data, options = truth.sample(2000, 0)[0], {"start": truth, "method": method, "random_state": 0}
    default = fit(data, **options)
    assert fit(data, max_iter=max_iter, **options).history == default.history[:max_iter]


@pytest.mark.parametrize(("n", "d"), [(100, 1), (100, 7), (5000, 2)])
def test_the_compiled_step_is_the_general_one(n, d):
    rng = np.random.default_rng(0)
    start = FAR.replace(emission=Gaussian(rng.normal(size=(3, d)), np.ones((3, d))))
    options = {"start": start, "fixed": {"means": [(1, 0)]}, "max_iter": 1}
    result = fit(rng.normal(size=(n, d)), [n - 30, 30], **options)
    statistics, objective = result._data.statistics(start, False)
    assert_same_model(
        result.model,
        m_step(Parameters.of(start), statistics, result._data.constraints).parameters.model,
        1e-12,
    )
    assert result.history[0] == pytest.approx(objective, rel=1e-14)


N = 5_000_000
BANDED = FAR.replace(transmat=[[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]])


def gap_to_the_maximum(result, data, lengths, monkeypatch):
    monkeypatch.setattr("hmmvt.training.problem._LONG_DATA", np.inf)
    return fit(data, lengths, start=result.model, tol=1e-12).log_likelihood - result.log_likelihood


@pytest.mark.parametrize(
    ("truth", "lengths"),
    [(FAR, [N]), (BANDED, [N // 4] * 4), (FAR, [20] * (N // 20)), (PAPER_MIXTURE, [N])],
    ids=["one", "banded", "short", "mixture"],
)
def test_long_data_take_four_passes_at_most(truth, lengths, monkeypatch):
    data = truth.sample(lengths, 0)[0]
    start = truth.replace(means=1.3 * truth.emission.means + 0.3)
    results = (
        fit(data, lengths, start=start),
        fit(data, lengths, n_states=truth.n_states, chain=truth.chain, random_state=0),
    )
    # Learning that a move never happens, or a few times in all, takes all the data.
    for result, most in zip(results, (4, 4 if truth.transmat.all() else 8), strict=True):
        assert result.n_passes <= most and (np.diff(result.history) >= 0).all()
        assert gap_to_the_maximum(result, data, lengths, monkeypatch) < 0.01


def awkward_data(kind):
    data, start = APART.sample(600_000, 0)[0], APART.replace(means=[-3, 1])
    if kind == "drift":
        return data + np.linspace(0, 3, len(data))[:, None] ** 2, start
    if kind == "rare state":  # it lies between the sample's windows
        data[3000:3040] += 30
        return data, FAR.replace(means=[-3, 1, 25])
    symbols = (data > -1).astype(int)
    symbols[3000] = 2
    return symbols, APART.replace(emission=Categorical([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1]]))


@pytest.mark.parametrize("kind", ["drift", "rare state", "rare symbol"])
def test_an_untypical_sample_costs_only_passes(kind, monkeypatch):
    data, start = awkward_data(kind)
    result = fit(data, start=start)
    monkeypatch.setattr("hmmvt.training.problem._LONG_DATA", np.inf)
    assert result.log_likelihood == pytest.approx(fit(data, start=start).log_likelihood, abs=1e-6)


def test_a_sampled_fit_is_the_same_on_disk_on_any_threads_and_after_a_break(tmp_path):
    data = THREE.sample(600_000, 0)[0]
    expected = fit(data, start=FAR, n_jobs=1)
    assert fit(data, start=FAR, n_jobs=3).model == expected.model
    np.save(tmp_path / "data.npy", data)
    on_disk = fit(np.load(tmp_path / "data.npy", mmap_mode="r"), start=FAR)
    assert on_disk.n_passes == expected.n_passes
    assert_same_model(on_disk.model, expected.model, rtol=1e-8, atol=1e-12)

    def interrupt(result):
        if result.n_iter == 2:
            raise KeyboardInterrupt

    with pytest.raises(FitInterrupted):
        fit(data, start=FAR, checkpoint=tmp_path / "fit.json", callback=interrupt)
    assert fit(data, start=FAR, checkpoint=tmp_path / "fit.json").model == expected.model
