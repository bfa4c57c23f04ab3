"""A large chain that is given as a SciPy matrix stays sparse, and agrees with its dense twin."""

import json
import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from hmmvt import HMM, Prior, analysis, fit, load
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.emissions import Gaussian
from hmmvt.errors import ImpossibleDataError, NoStationaryLawError
from hmmvt.passes import block
from hmmvt.passes.job import Job, Want
from hmmvt.passes.opening import open_source
from hmmvt.passes.plan import Plan
from hmmvt.storage import from_document, to_document
from hmmvt.transitions import sparse as sparse_chains
from hmmvt.transitions import sparse_long_run
from hmmvt.transitions.operators import sparse as operators
from hmmvt.transitions.sparse import SparseMarkov

pytestmark = pytest.mark.filterwarnings("ignore::hmmvt.errors.FitWarning")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-3" / "sparse-chain.json"
SHAPES = {
    "k-mer": lambda i, K: np.hstack([i, (3 * i + np.arange(3)) % K]),
    "ring": lambda i, K: (i + np.arange(3)) % K,
    "periodic": lambda i, K: (i + np.array([1, 3])) % K,
    "left-right": lambda i, K: np.minimum(i + np.arange(3), K - 1),
    "hub": lambda i, K: np.hstack([0 * i, i, (i + 1) % K, (i + 7) % K]),
}


@pytest.fixture(autouse=True)
def small_chains_are_sparse(monkeypatch):
    monkeypatch.setattr(sparse_chains, "_FEWEST_STATES", 16)


@pytest.fixture
def short_tiles(monkeypatch):
    monkeypatch.setattr(block, "tile_steps", lambda *_: 96)
    monkeypatch.setattr(operators, "_TILE_DENSITIES", 0)
    monkeypatch.setattr(operators, "_SHORTEST_TILE", 96)


def twins(shape, K=38, spread=10, start=None):
    rng, states = np.random.default_rng(0), np.arange(K)[:, None]
    targets = SHAPES[shape](states, K)
    probs = rng.dirichlet(np.full(targets.shape[1], 3.0), K)
    places = states.repeat(targets.shape[1]), targets.ravel()
    matrix = sparse.coo_array((probs.ravel(), places), shape=(K, K))
    emission = Gaussian(spread * rng.normal(size=K), np.ones(K))
    start = start or (1.0 * (states[:, 0] == 0) if shape == "left-right" else np.full(K, 1 / K))
    model = HMM(emission, matrix, start)
    assert isinstance(model.transitions, SparseMarkov)
    return model, HMM(emission, matrix.toarray(), start) if K < 1000 else None


def assert_alike(a, b, tolerance=1e-9):
    for name in "means", "covars":
        np.testing.assert_allclose(a.parameters[name], b.parameters[name], tolerance, tolerance)
    np.testing.assert_allclose(a.transmat, b.transmat, atol=tolerance)
    np.testing.assert_allclose(a.startprob, b.startprob, atol=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_inference_agrees_with_the_dense_twin(shape, short_tiles):
    (model, dense), lengths = twins(shape, spread=2), [300, 1, 40]
    X, states = model.sample(lengths, random_state=0)
    np.testing.assert_array_equal(states, dense.sample(lengths, random_state=0)[1])
    assert model.score(X, lengths) == pytest.approx(dense.score(X, lengths), rel=1e-12)
    np.testing.assert_allclose(model.smooth(X, lengths), dense.smooth(X, lengths), atol=1e-11)
    np.testing.assert_array_equal(model.decode(X, lengths)[1], dense.decode(X, lengths)[1])
    for ask in (
        lambda m: m.dwell_times,
        lambda m: m.weights,
        lambda m: m.reorder().transmat,
        lambda m: m.decode(X[:30])[1],
        lambda m: analysis.hybrid_path(m, X, lengths),
        lambda m: analysis.best_paths(m, X[:300])[1],
        lambda m: analysis.pseudo_residuals(m, X, lengths),
        lambda m: analysis.forecast(m, X[:300], horizon=3).mean,
    ):
        np.testing.assert_allclose(ask(model), ask(dense), atol=1e-9)


@pytest.mark.parametrize("method", ["em", "vt", "va1", "vb"])
@pytest.mark.parametrize("shape", SHAPES)
def test_training_agrees_with_the_dense_twin(shape, method, short_tiles):
    (model, dense), lengths = twins(shape), [500, 1, 200, 90]
    X, states = model.sample(lengths, random_state=0)
    X[::29] = np.nan
    options = {"method": method, "max_iter": 2, "random_state": 0, "prior": Prior(emission=1)}
    options |= {"labels": np.where(np.arange(len(X)) % 50, -1, states)}
    options |= {"sequence_weights": [1, 2, 0.5, 3]}
    if method == "va1":
        options["correction"] = MonteCarloCorrection(2000)
    results = [fit(X, lengths, start=start, **options) for start in (model, dense)]
    assert_alike(results[0].model, results[1].model)
    np.testing.assert_allclose(results[0].history, results[1].history, rtol=1e-11)
    assert results[0].bic == pytest.approx(results[1].bic)


def test_the_matrix_answers_to_its_usual_name():
    model, dense = twins("ring", 16)
    np.testing.assert_array_equal(model.parameters["transmat"], dense.transmat)
    correction = MonteCarloCorrection(n_samples=20_000, random_state=0)
    deltas = [correction.delta(m)["transmat"] for m in (model, dense)]
    np.testing.assert_allclose(*deltas, atol=1e-12)
    with pytest.raises(KeyError):
        model.parameters["rates"]


def test_priors_held_entries_errors_and_covariates():
    model, dense = twins("ring", 16)
    X = model.sample(4000, random_state=0)[0]
    options = {"fixed": {"transmat": [(0, 1), (5, 5)]}, "prior": Prior(transmat=2)}
    results = [fit(X, start=start, **options) for start in (model, dense)]
    assert_alike(results[0].model, results[1].model, 1e-5)
    assert results[0].model.transmat[5, 5] == dense.transmat[5, 5]
    errors = [result.uncertainty().stderr["transmat"] for result in results]
    np.testing.assert_allclose(*errors, rtol=1e-3)
    assert "(fixed)" in str(results[0])
    options = {"covariates": np.sin(np.arange(4000))[:, None], "max_iter": 1}
    assert fit(X, start=model, **options).model == fit(X, start=dense, **options).model


@pytest.mark.parametrize("fault", [None, "outlier", "late evidence"])
def test_the_floor_is_given_up_where_it_could_matter(fault, short_tiles):
    K = 20
    matrix = sparse.csr_array(0.9 * np.eye(K) + 0.1 * np.roll(np.eye(K), 1, axis=1))
    model = HMM(Gaussian(8.0 * np.arange(K), np.ones(K)), matrix, np.eye(K)[0])
    X = model.sample(400, random_state=0)[0]
    if fault == "outlier":
        X[200] += 80
    elif fault == "late evidence":  # it would rather have stayed than go all the way round
        model = model.replace(
            transmat=sparse.block_diag([[[1.0]]] * K), startprob=np.full(K, 1 / K)
        )
        X = np.repeat([0.0, 8.0], [150, 250])[:, None]
    source = open_source(X, None).checked(model.emission)
    quick = source.run(Job(model.emission, model.operator.speculative, Want.STATISTICS))
    assert np.isnan(quick.statistics.weight) == (fault is not None)
    found, exact = (
        Plan(source, logs).run(model.emission, model.operator, Want.STATISTICS)
        for logs in (False, True)
    )
    assert found.log_probability == pytest.approx(exact.log_probability, rel=1e-13)
    moves = (outcome.statistics.transitions["moves"] for outcome in (found, exact))
    np.testing.assert_allclose(*moves, atol=1e-10)


def test_impossible_data():
    model = twins("left-right")[0]
    with pytest.raises(ImpossibleDataError, match="step 2"):
        fit(np.zeros(4), start=model, labels=[-1, 2, 1, -1])


@pytest.mark.parametrize("narrow", [0, 1000], ids=["iterated", "eliminated"])
@pytest.mark.parametrize("shape", ["k-mer", "periodic", "hub"])
def test_a_stationary_start(shape, narrow, monkeypatch):
    monkeypatch.setattr(sparse_long_run, "_NARROW", narrow)
    (model, dense), lengths = twins(shape, 20, start="stationary"), [6] * 400
    np.testing.assert_allclose(model.startprob, dense.startprob, rtol=1e-10)
    X = model.sample(lengths, random_state=0)[0]
    results = [fit(X, lengths, start=start, fixed="emission") for start in (model, dense)]
    assert results[0].converged
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood, abs=1e-5)
    with pytest.raises(NoStationaryLawError):
        twins("left-right", start="stationary")


@pytest.mark.parametrize("start", [None, "stationary"])
def test_nothing_is_made_dense(start, tmp_path):
    tracemalloc.start()
    model = twins("k-mer", K := 20_000, start=start)[0]
    X = model.sample(40, random_state=0)[0]
    model.decode(X), model.score(X), repr(model), model.dwell_times, model.reorder()
    for method in "vt", "em", "va1":
        options = {"max_iter": 1, "prior": Prior(transmat=1), "fixed": "covars"}
        options |= {"correction": MonteCarloCorrection(40)} if method == "va1" else {}
        result = fit(X, start=model, method=method, random_state=0, **options)
        assert "20,000 Gaussian states" in str(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < K * K  # which even a dense matrix of booleans takes
    result.model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json") == result.model == pickle.loads(pickle.dumps(result)).model
    assert (tmp_path / "model.json").stat().st_size < 300 * K


def test_only_large_sparse_matrices_stay_so(monkeypatch):
    model, dense = twins("ring")
    assert model == dense and dense == model and hash(model) == hash(dense)
    assert model.parameters["arc_probs"].shape == (38, 3)
    monkeypatch.undo()
    assert "transmat" in model.replace(transmat=model.transitions.graph).parameters


def test_bad_matrices():
    emission, matrix = twins("ring")[0].emission, sparse.identity(38, format="lil")
    with pytest.raises(ValueError, match=r"must have shape \(38, 38\)"):
        HMM(emission, matrix[:, :30])
    for value, message in (-1, r"\[3, 9\] is -1"), (np.nan, "is nan"), (1, "row 3 of transmat"):
        matrix[3, 9] = value
        with pytest.raises(ValueError, match=message):
            HMM(emission, matrix)


def test_the_saved_format():
    model = load(FIXTURE)
    np.testing.assert_array_equal(model.transmat, [[0.75, 0.25, 0], [0, 0.5, 0.5], [1, 0, 0]])
    assert to_document(model) == json.loads(FIXTURE.read_text())
    for targets in [[0, 1], [1, 3], [0, 0]], [[1, 1], [1, 2], [0, 0]], [[0.5, 1]] * 3, [[0, 1]]:
        document = to_document(model)
        document["transitions"]["settings"]["targets"] = {"array": targets}
        with pytest.raises(ValueError, match=r"damaged: .*targets"):
            from_document(document)


def test_changing_the_graph_leaves_the_model_alone():
    model, dense = twins("ring", spread=2)
    X, _ = dense.sample(50, random_state=0)
    model.transitions.graph.data[:] = 1.0
    np.testing.assert_allclose(model.smooth(X), dense.smooth(X), atol=1e-9)
    np.testing.assert_allclose(model.transitions.graph.toarray(), dense.transmat)


@pytest.mark.parametrize("K", [4, 512])
def test_a_prior_and_a_mask_may_be_sparse(K):
    ring = np.eye(K) * 0.7 + np.roll(np.eye(K), 1, axis=1) * 0.3
    model = HMM(Gaussian(np.arange(K), np.ones(K)), sparse.csr_array(ring), np.full(K, 1 / K))
    X, held = model.sample(300, 0)[0], ring * (np.arange(K) < 2)[:, None] > 0

    def trained(kind):
        fixed = {"emission": True, "transmat": kind(held)}
        return fit(X, start=model, prior=Prior(kind(9 * ring)), fixed=fixed, max_iter=1, tol=0)

    with warnings.catch_warnings(action="ignore"):
        dense, *others = (trained(k).model for k in (np.array, sparse.csr_array, sparse.coo_matrix))
    assert all(other == dense != model for other in others)
    np.testing.assert_array_equal(dense.transmat[:2], ring[:2])


@pytest.mark.parametrize("n_states", [4, 600])
@pytest.mark.parametrize("form", [sparse.csr_array, np.asarray])
def test_a_complex_matrix_is_refused(n_states, form):
    ring = np.roll(np.eye(n_states), 1, axis=1) * (1 + 1j)
    with pytest.raises(ValueError, match=r"transmat must be .* complex"):
        HMM(Gaussian(np.arange(n_states), np.ones(n_states)), form(ring))
