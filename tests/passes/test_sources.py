"""Data in memory, on disk, in a stream and on a cluster give the same answers."""

import os
import signal

import dask.array as da
import dask.bag as db
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster

from hmmvt import HMM, fit
from hmmvt.emissions import Categorical, Gaussian
from hmmvt.errors import ImpossibleDataError
from hmmvt.passes import source
from hmmvt.passes.opening import open_source
from tests.models import APART, SHAPES, THREE, assert_same_model, random_case

METHODS = ["em", "vt", "va1", "va2-joint"]
RAGGED = np.random.default_rng(0).integers(1, 900, 100).tolist()
N = sum(RAGGED)
UNEVEN = (3, 3, 9000, 1, 3, 14_000, 5000, N - 28_010)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_VALUES", 7001)


def on_disk(kind, X, folder):
    if kind == "zarr":
        array = zarr.open_array(folder / "X.zarr", mode="w", shape=X.shape, dtype=X.dtype)
    elif kind == "hdf5":
        array = h5py.File(folder / "X.h5", "w").create_dataset("X", X.shape, X.dtype)
    else:
        array = np.lib.format.open_memmap(folder / "X.npy", "w+", X.dtype, X.shape)
    array[:] = X
    return array


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("truth", [APART, THREE])
@pytest.mark.parametrize("lengths", [RAGGED, [N]], ids=["ragged", "one"])
def test_fits_agree(client, small_blocks, tmp_path, method, truth, lengths):
    X = truth.sample(lengths, 1)[0]
    start = truth.replace(means=truth.emission.means * 1.2)
    # EM's steps are all alike. The others go on, to compare how they stop and what they average.
    max_iter = 6 if method == "em" else 30
    options = {"start": start, "method": method, "random_state": 0, "max_iter": max_iter}
    expected = fit(X, lengths, **options)
    parts = np.split(X, np.cumsum(lengths)[:-1])
    others = [
        fit(on_disk("memmap", X, tmp_path), lengths, **options),
        fit(lambda: iter(parts), **options),
        fit(da.from_array(X, (UNEVEN, 1)), lengths, client=client, **options),
        fit(db.from_sequence(parts, npartitions=5), client=client, **options),
    ]
    for result in others:
        assert result.n_iter == expected.n_iter
        assert_same_model(result.model, expected.model, rtol=1e-8)
        assert result.bic == pytest.approx(expected.bic, rel=1e-10)


@pytest.mark.parametrize("kind", ["zarr", "hdf5", "dask"])
def test_default_starts_and_gaps_agree(small_blocks, tmp_path, kind):
    X = THREE.sample(N, 2)[0][:, 0]
    X[2100:2600] = np.nan  # between the windows that starts are fitted on
    lazy = da.from_array(X, (UNEVEN,)) if kind == "dask" else on_disk(kind, X, tmp_path)
    options = {"n_states": 3, "method": "va1", "random_state": 0, "max_iter": 3}
    assert_same_model(fit(lazy, **options).model, fit(X, **options).model, rtol=1e-8)


def test_a_symbol_outside_the_sample_is_found(small_blocks, tmp_path):
    X = np.arange(N) % 2
    X[2500] = 7
    result = fit(on_disk("memmap", X, tmp_path), n_states=1, emission="categorical")
    assert result.model.emission.symbols == (0, 1, 7)
    assert result.model.emission.probs[0, 2] == pytest.approx(1 / N, rel=1e-12)


@pytest.mark.filterwarnings("ignore::hmmvt.errors.EmptyStateWarning")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("margin", [1, 4096])
def test_chunks_of_three_steps(monkeypatch, shape, margin):
    monkeypatch.setattr(source, "MARGIN", margin)
    model, X, _ = random_case(shape, "close", 3, [50], 1)
    chunked, lengths = da.from_array(X, (3, 1)), [31, 19]
    for method in model.smooth, model.filter:
        lazy = method(chunked, lengths)
        assert isinstance(lazy, da.Array)
        assert lazy.chunks[0] == chunked.chunks[0]
        np.testing.assert_allclose(lazy.compute(), method(X, lengths), atol=1e-11)
    (best, path), expected = model.decode(chunked, lengths), model.decode(X, lengths)
    assert best == pytest.approx(expected[0], rel=1e-12)
    np.testing.assert_array_equal(path.compute(), expected[1])
    options = {"start": model.replace(chain=model.chain), "max_iter": 2}
    stepped = fit(chunked, lengths, **options).model
    assert_same_model(stepped, fit(X, lengths, **options).model, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("kind", ["memmap", "zarr", "hdf5"])
def test_outputs_go_to_disk(small_blocks, tmp_path, kind):
    X = THREE.sample(N, 3)[0]
    for name in "X", "path", "posterior":
        (tmp_path / name).mkdir()
    lazy = on_disk(kind, X, tmp_path / "X")
    path = on_disk(kind, np.zeros(N, np.uint8), tmp_path / "path")
    posterior = on_disk(kind, np.zeros((N, 3)), tmp_path / "posterior")
    assert THREE.decode(lazy, out=path)[1] is path
    THREE.smooth(da.from_array(X, (UNEVEN, 1)), out=posterior)
    np.testing.assert_array_equal(path[:], THREE.decode(X)[1])
    np.testing.assert_allclose(posterior[:], THREE.smooth(X), atol=1e-11)


def test_killing_a_worker_changes_nothing(client):
    X = THREE.sample(N, 4)[0]
    victims = list(client.run(os.getpid).values())[:1]

    def kill(result):
        if result.n_iter == 3:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

    options = {"start": THREE, "method": "va1", "random_state": 0, "max_iter": 8}
    persisted = client.persist(da.from_array(X, (UNEVEN, 1)).map_blocks(np.copy))
    result = fit(persisted, client=client, callback=kill, **options)
    assert not victims
    assert_same_model(result.model, fit(X, **options).model, rtol=1e-8)
    client.wait_for_workers(2, timeout=60)


def test_errors_name_their_place_in_the_whole(client, small_blocks, tmp_path):
    X = np.zeros(N)
    X[20_000] = np.inf
    for lazy, options in (
        (on_disk("memmap", X, tmp_path), {}),
        (da.from_array(X, 6000), {"client": client}),
    ):
        with pytest.raises(ValueError, match=r"inf at sequence 1, step 19000 \(row 20000\)"):
            APART.score(lazy, [1000, N - 1000], **options)
    model = HMM(Categorical(np.eye(2)), np.eye(2), [1, 0])
    with pytest.raises(ImpossibleDataError, match="step 20000"):
        model.decode(da.from_array(np.isinf(X) * 1, 6000), client=client)


def test_a_stream_of_frames_keeps_its_columns():
    frames = [pd.DataFrame({"b": [1.0, 2.0, 4.0], "a": [0.0, 1.0, 5.0]})] * 2
    model = fit(lambda: iter(frames), n_states=1).model
    assert model.columns == ("b", "a")
    assert model.emission == Gaussian(model.emission.means, model.emission.covars)
    np.testing.assert_allclose(model.emission.means, [[7 / 3, 2]])


def test_streams_that_cannot_be_read_twice_are_refused():
    once = iter([np.zeros(3), np.zeros(4)])
    with pytest.raises(ValueError, match="only once"):
        APART.score(once)
    with pytest.raises(ValueError, match="same sequences"):
        APART.score(lambda: once)
    with pytest.raises(ValueError, match="needs a Dask array"):
        APART.score(np.zeros(3), client=object())


def test_a_function_that_gives_one_array_is_refused():
    X = APART.sample(20, 0)[0]
    for given in X, X[:, 0], pd.DataFrame(X):
        with pytest.raises(ValueError, match="gave one array"):
            APART.score(lambda given=given: given)


def test_a_cluster_fills_outputs_that_its_workers_cannot_reach(client, tmp_path):
    X = THREE.sample(N, 3)[0]
    for out in zarr.zeros(N, dtype="u1"), on_disk("hdf5", np.zeros(N, np.uint8), tmp_path):
        THREE.decode(da.from_array(X, (5000, 1)), out=out, client=client)
        np.testing.assert_array_equal(out[:], THREE.decode(X)[1])


@pytest.mark.parametrize("kind", ["memmap", "zarr", "hdf5", "dask"])
def test_stacked_sequences_are_streamed(tmp_path, kind):
    X = THREE.sample([700] * 5, 0)[0].reshape(5, 700, 1)
    lazy = da.from_array(X, (2, 300, 1)) if kind == "dask" else on_disk(kind, X, tmp_path)
    assert THREE.score(lazy) == pytest.approx(THREE.score(X), rel=1e-12)
    np.testing.assert_array_equal(THREE.decode(lazy)[1], THREE.decode(X)[1])


@pytest.mark.parametrize("kind", ["memmap", "zarr", "hdf5"])
def test_a_list_of_arrays_on_disk_is_streamed(small_blocks, tmp_path, kind):
    parts, lazy = [THREE.sample(n, n)[0] for n in (9000, 1, 12_000)], []
    for index, part in enumerate(parts):
        (tmp_path / str(index)).mkdir()
        lazy.append(on_disk(kind, part, tmp_path / str(index)))
    assert not open_source(lazy).in_memory
    assert THREE.score(lazy) == pytest.approx(THREE.score(parts), rel=1e-12)


def test_what_only_looks_like_data_is_refused(tmp_path):
    np.save(tmp_path / "X.npy", np.zeros(3))
    for X, words in [
        (tmp_path / "X.npy", "name of a file"),
        (str(tmp_path / "X.npy"), "name of a file"),
        ({"a": np.zeros(3)}, "one of its arrays"),
        (["ACGT" * 20, "GGA" * 30], "list of long strings"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit(X, n_states=2, emission="categorical")
    with pytest.raises(ValueError, match="out must be an array"):
        APART.decode(np.zeros(3), out="states.npy")
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        APART.score(da.zeros(3), client="tcp://127.0.0.1:1")
