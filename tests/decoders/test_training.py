"""Training on the paths of a caller's decoder, and its adjustment."""

import pickle

import numpy as np
import pytest
from scipy import stats

from hmmvt import HMM, analysis, fit
from hmmvt.corrections import ChainCorrection, MonteCarloCorrection, TwoStateCorrection
from hmmvt.emissions import Categorical, Gaussian, Poisson, Product
from hmmvt.errors import ConvergenceWarning, DecoderError, FitWarning
from hmmvt.transitions import Logit
from tests.chains import CHAINS, covariates_for
from tests.models import THREE, assert_same_model, gaussian_chain

STICKY = gaussian_chain([[0.95, 0.05], [0.1, 0.9]], [0, 2.5], [1, 1])
FAR = gaussian_chain([[0.8, 0.2], [0.3, 0.7]], [-0.4, 2.9], [1.2, 1.2])
# A threshold on the sign says nothing of which state has the larger variance.
SPREADS = gaussian_chain([[0.98, 0.02], [0.05, 0.95]], [0, 0], [1, 2.2])


def viterbi(model, X, lengths):
    return model.decode(X, lengths)[1]


def hybrid(model, X, lengths):
    return analysis.hybrid_path(model, X, lengths, weight=0.2)


def jump_penalty(model, X, lengths):
    odds = np.where(np.eye(model.n_states), 1, np.exp(-3))
    return HMM(model.emission, odds / odds.sum(axis=1)).decode(X, lengths)[1]


def nearest_mean(model, X, lengths):
    return np.abs(X - model.emission.means.T).argmin(axis=1)


def threshold(model, X, lengths):
    return X[:, 0] > 1


DECODERS = hybrid, jump_penalty, nearest_mean, threshold


def test_one_step_gives_the_paths_own_averages():
    lengths = [300, 1, 200]
    X = STICKY.sample(lengths, random_state=0)[0]
    start = FAR.replace(startprob=[0.5, 0.5])
    result = fit(X, lengths, start=start, method="vt", decoder=threshold, max_iter=1)
    x, moves = X[:, 0], np.zeros((2, 2))
    path = 1 * (x > 1)
    for part in np.split(path, [300, 301]):
        np.add.at(moves, (part[:-1], part[1:]), 1)
    np.testing.assert_allclose(result.model.transmat, moves / moves.sum(1, keepdims=True))
    np.testing.assert_allclose(
        result.model.emission.means[:, 0], [x[x <= 1].mean(), x[x > 1].mean()]
    )
    assert result.model.startprob[1] == pytest.approx(path[[0, 300, 301]].mean())
    assert result.history[0] == pytest.approx(start.score(X, lengths, labels=path))


@pytest.mark.parametrize("kind", [kind for kind in CHAINS if not CHAINS[kind][0].timed])
def test_the_viterbi_path_as_a_decoder_is_viterbi_training(kind, tiny_pieces):
    truth = HMM(Gaussian([-3, 0, 3], [1, 1, 1]), CHAINS[kind][0], [0.5, 0.3, 0.2])
    given = covariates_for(truth.transitions, 600)
    X = truth.sample([200] * 3, 0, **given)[0]
    X[::17] = np.nan
    common = {"start": truth, "method": "vt", "max_iter": 3, "sequence_weights": [1, 2, 0.5]}
    own = fit(X, [200] * 3, decoder=lambda m, X, n: m.decode(X, n, **given)[1], **common, **given)
    assert_same_model(own.model, fit(X, [200] * 3, **common, **given).model, 1e-7, 1e-9)


def test_plain_training_ends_at_a_fixed_point():
    X = STICKY.sample(20_000, random_state=0)[0]
    result = fit(X, start=FAR, method="vt", decoder=nearest_mean)
    path = nearest_mean(result.model, X, None)
    assert result.converged
    np.testing.assert_allclose(result.model.emission.means, [X[path == k].mean(0) for k in (0, 1)])


def test_the_search_for_starts_does_not_use_the_decoder():
    X = STICKY.sample(1000, random_state=0)[0]
    options = {"n_states": 2, "method": "vt", "max_iter": 0, "random_state": 0}
    assert fit(X, decoder=lambda *_: 1 / 0, **options).model == fit(X, **options).model


def test_plain_training_ends_in_a_cycle():
    def contrary(model, X, lengths):
        return X[:, 0] > (0.5 if model.emission.means[1, 0] > 2.3 else 2)

    result = fit(STICKY.sample(2000, random_state=0)[0], start=FAR, method="vt", decoder=contrary)
    assert "cycle" in result.stop_reason and result.n_iter < 6


def test_a_forbidden_path_is_changed_in_the_fewest_steps():
    start = HMM(Gaussian([0, 2], [1, 1]), [[0.5, 0.5], [0, 1]], [1, 0])
    X = np.array([0.0, 0.2, 9, 0.4, 0.6, 3, 0.8, 2, 4])
    options = {"start": start, "method": "vt", "decoder": threshold, "max_iter": 1}
    means = fit(X, **options).model.emission.means[:, 0]
    np.testing.assert_allclose(means, [X[:5].mean(), X[5:].mean()])
    means = fit(X, labels=[-1, -1, -1, 1, -1, -1, -1, -1, -1], **options).model.emission.means[:, 0]
    np.testing.assert_allclose(means, [X[:2].mean(), X[2:].mean()])


def test_the_limit_of_a_threshold_is_the_closed_form():
    above = stats.norm.sf(1, [0, 2.5])
    sides = np.array([1 - above, above]).T
    moves = sides.T @ (STICKY.weights[:, None] * STICKY.transmat) @ sides
    mean = STICKY.weights @ (above * [0, 2.5] + stats.norm.pdf(1, [0, 2.5])) / moves[1].sum()
    limit = MonteCarloCorrection(random_state=0, decoder=threshold).limit(FAR, STICKY)
    errors = limit.model.transmat - moves / moves.sum(axis=1, keepdims=True)
    assert (np.abs(errors) < 4 * limit.stderr["transmat"]).all()
    assert abs(limit.model.emission.means[1, 0] - mean) < 4 * limit.stderr["means"][1, 0]


@pytest.mark.parametrize("decoder", DECODERS)
def test_the_adjustment_finds_the_truth_within_its_errors(decoder):
    X = STICKY.sample(200_000, random_state=1)[0]
    method = "va1" if decoder in DECODERS[::2] else "va2-joint"
    result = fit(X, start=FAR, method=method, decoder=decoder, random_state=0)
    plain = fit(X, start=FAR, method="vt", decoder=decoder).model
    errors, biased = result.uncertainty().stderr, 0.0
    assert result.converged and result.n_iter <= 5
    for name in "means", "covars", "transmat":
        truth = STICKY.parameters[name]
        assert (np.abs(result.model.parameters[name] - truth) < 4 * errors[name]).all()
        biased = max(biased, (np.abs(plain.parameters[name] - truth) / errors[name]).max())
    assert biased > 6


def test_the_errors_of_a_threshold_are_those_of_its_fits():
    truth = gaussian_chain([[0.8, 0.2], [0.3, 0.7]], [0, 2.5], [1, 1])
    X, fixed = truth.sample(8000, random_state=0)[0], ("means", "covars")
    result = fit(X, start=truth, fixed=fixed, method="va1", decoder=threshold, random_state=0)
    spread = analysis.bootstrap(result, 100, random_state=0, n_jobs=1).stderr["transmat"]
    # 100 replicates find an error to within 7%.
    np.testing.assert_allclose(result.uncertainty().stderr["transmat"], spread, rtol=0.21)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_free_law_of_one_first_state_leaves_the_other_errors_alone(seed):
    truth = HMM(Gaussian([0, 2.5], [1, 1]), [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
    X = truth.sample(6000, random_state=seed)[0]
    options = {"start": truth, "method": "va1", "decoder": threshold, "random_state": 0}
    free, held = (fit(X, fixed=f, **options).uncertainty().stderr for f in ((), "startprob"))
    for name in "means", "covars", "transmat":
        np.testing.assert_allclose(free[name], held[name], rtol=0.1)


def test_a_distant_root_is_passed_over():
    emission = Categorical([[0.5, 0.3, 0.15, 0.05], [0.1, 0.15, 0.3, 0.45]])
    truth = HMM(emission, [[0.95, 0.05], [0.08, 0.92]])
    start = truth.replace(transmat=0.7 * truth.transmat + 0.15, probs=0.7 * emission.probs + 0.075)
    X = truth.sample(100_000, random_state=1)[0]
    result = fit(X, start=start, method="va2-joint", decoder=jump_penalty, random_state=0)
    assert result.log_likelihood > truth.score(X) - 10


def test_data_that_no_model_explains_end_with_a_warning():
    X = np.tile(np.repeat([0.0, 2.5], 50), 40)  # under any chain, noise would cross the threshold
    options = {"method": "va1", "decoder": threshold, "random_state": 0}
    with pytest.warns(ConvergenceWarning, match="gave up: no model was found"):
        result = fit(X, start=STICKY, fixed="emission", **options)
    assert not result.converged


def test_gaps_labels_and_short_sequences_are_imitated():
    lengths, rng = [8] * 10_000, np.random.default_rng(0)
    truth = STICKY.replace(startprob=[0.3, 0.7])
    X, states = truth.sample(lengths, random_state=1)
    X[rng.random(len(X)) < 0.2] = np.nan
    labels = np.where(rng.random(len(X)) < 0.1, states, -1)
    options = {"labels": labels, "method": "va2-joint", "decoder": threshold, "random_state": 0}
    result = fit(X, lengths, start=FAR.replace(startprob=[0.5, 0.5]), **options)
    for name, value in truth.parameters.items():
        errors = result.uncertainty().stderr[name]
        assert (np.abs(result.model.parameters[name] - value) < 4 * errors).all()


def test_a_correction_brings_its_decoder_along():
    X = STICKY.sample(3000, random_state=0)[0]
    options = {"start": FAR, "method": "va1", "random_state": 0}
    first = fit(X, correction=MonteCarloCorrection(decoder=jump_penalty), **options)
    second = fit(X, correction=MonteCarloCorrection(), decoder=jump_penalty, **options)
    assert first.model == second.model == pickle.loads(pickle.dumps(first)).model
    with pytest.raises(ValueError, match="another decoder"):
        fit(X, correction=MonteCarloCorrection(decoder=threshold), decoder=hybrid, **options)
    for correction in TwoStateCorrection(), ChainCorrection():
        with pytest.raises(ValueError, match="a decoder of your own"):
            fit(X, correction=correction, decoder=hybrid, **options)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("family", ["counts", "symbols", "both"])
def test_a_decoder_gets_its_own_copy_of_data_in_the_callers_kind(family, gaps):
    parts = Poisson([1, 6]), Categorical([[0.8, 0.1, 0.1], [0.1, 0.2, 0.7]], "abc")
    emission = {"counts": parts[0], "symbols": parts[1], "both": Product(parts)}[family]
    truth, seen = HMM(emission, STICKY.transmat), []
    X = truth.sample(1000, random_state=0)[0]
    if gaps:
        X = X.astype(object)
        X[::10] = None

    def scribbling(model, X, lengths):
        seen.append(X.copy())
        path = viterbi(model, X, lengths)
        X[:], lengths[:] = X[0], 0
        return path

    options = {"start": truth, "method": "va1", "max_iter": 1, "random_state": 0}
    assert fit(X, decoder=scribbling, **options).model == fit(X, decoder=viterbi, **options).model
    assert len({(own.dtype, own.shape[1]) for own in seen}) == 1
    np.testing.assert_array_equal(seen[0][1:10], X[1:10])


def test_the_report_gives_a_decoders_bias_and_efficiency():
    report = analysis.viterbi_bias(STICKY, decoder=threshold, random_state=0)
    share = STICKY.weights @ stats.norm.sf(1, [0, 2.5])
    assert abs(report.states["path_share"][1] - share) < 4 * report.states["path_share_se"][1]
    np.testing.assert_allclose(report.iterated["means"], report.one_step["means"], atol=0.01)
    assert (
        0.02 < report.efficiency["efficiency"].min() < report.efficiency["efficiency"].max() < 0.4
    )
    assert "decoded path" in repr(report)


def test_a_path_that_cannot_identify_the_model():
    def sign(model, X, lengths):
        return X[:, 0] > 0

    report = analysis.viterbi_bias(SPREADS, decoder=sign, iterate=False, random_state=0)
    assert any("cannot identify the model" in note for note in report.notes)
    X = SPREADS.sample(3000, random_state=0)[0]
    with pytest.warns(FitWarning) as caught:
        result = fit(X, start=SPREADS, method="va1", decoder=sign, max_iter=1, random_state=0)
    assert any("cannot identify the model" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match=r"cannot identify the model|from its limit"):
        result.uncertainty()


def test_a_weak_path_still_identifies_the_model():
    report = analysis.viterbi_bias(THREE, decoder=nearest_mean, iterate=False, random_state=0)
    assert not any("identify" in note for note in report.notes)


def test_a_rare_transition_that_the_path_passes_over_leaves_the_rest_identified():
    truth = THREE.replace(transmat=[[0.9, 0.1 - 1e-4, 1e-4], *THREE.transmat[1:]])
    report = analysis.viterbi_bias(truth, decoder=viterbi, iterate=False, random_state=0)
    assert not any("identify" in note for note in report.notes)


@pytest.mark.parametrize(
    ("decoder", "message"),
    [
        (lambda m, X, n: 1 / 0, "raised ZeroDivisionError on 50 steps"),
        (lambda X: X, r"raised TypeError .* decoder\(model, X, lengths\)"),
        (lambda m, X, n: m.decode(X), "returned a pair"),
        (lambda m, X, n: None, "returned a NoneType"),
        (lambda m, X, n: [[0] * 20, [1] * 30], "one array .* returned a list"),
        (lambda m, X, n: np.zeros(49), r"\(50,\), but it returned shape \(49,\)"),
        (lambda m, X, n: m.smooth(X), r"returned shape \(50, 2\)"),
        (lambda m, X, n: np.arange(50), "state 2 at step 2 .* from 0 to 1"),
        (lambda m, X, n: np.full(50, -1), "state -1 at step 0"),
        (lambda m, X, n: np.full(50, 0.5), "state 0.5 at step 0"),
        (lambda m, X, n: np.full(50, np.nan), "state nan at step 0"),
        (lambda m, X, n: ["low"] * 50, "state 'low' at step 0"),
        (lambda m, X, n: np.arange(50) % 2, "simulated steps"),
        (lambda m, X, n: np.ma.masked_less(np.arange(50) % 2, 1), "returned masked states"),
    ],
)
def test_a_faulty_decoder_gets_a_clear_error(decoder, message):
    with pytest.raises(DecoderError, match=message):
        fit(STICKY.sample(50, random_state=0)[0], start=STICKY, method="va1", decoder=decoder)


def test_a_decoder_is_told_that_it_gets_no_covariates():
    model = STICKY.replace(transmat=Logit.from_plain(STICKY.transmat, 1, False))
    given = {"covariates": np.random.default_rng(0).normal(size=(50, 1))}
    X = model.sample(50, 0, **given)[0]
    with pytest.raises(DecoderError, match="never given covariates"):
        fit(X, start=model, method="vt", decoder=lambda m, X, n: m.decode(X, n)[1], **given)


def test_what_cannot_go_with_a_decoder(tmp_path):
    X = STICKY.sample(50, random_state=0)[0]
    with pytest.raises(ValueError, match="pass one as method=; 'em', which is the default"):
        fit(X, start=STICKY, decoder=threshold)
    with pytest.raises(TypeError, match="decoder must be a function"):
        fit(X, start=STICKY, method="vt", decoder="hybrid")
    with pytest.raises(ValueError, match="checkpoint cannot record a decoder"):
        fit(X, start=STICKY, method="vt", decoder=threshold, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="cannot be streamed"):
        fit(lambda: iter([X, X]), start=STICKY, method="vt", decoder=threshold)
