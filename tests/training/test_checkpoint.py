import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from hmmvt import FitInterrupted, Prior, fit, load
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.errors import FitWarning
from tests.models import APART, PAPER_MIXTURE, THREE

X = THREE.sample(3000, 0)[0]
ROOT = Path(__file__).parents[2]


def interrupt_at(n_iter):
    def callback(result):
        if result.n_iter == n_iter:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("method", "n_iter"), [("em", 3), ("vt", 1), ("va1", 2), ("va1", 7), ("va2-joint", 1)]
)
@pytest.mark.parametrize("options", [{"n_states": 3}, {"start": THREE.replace(means=[-3, 0, 3])}])
def test_a_resumed_fit_ends_where_the_unbroken_one_does(tmp_path, method, n_iter, options):
    options = {"method": method, "random_state": 5, **options}
    path = tmp_path / "fit.json"
    with pytest.raises(FitInterrupted) as caught:
        fit(X, checkpoint=path, callback=interrupt_at(n_iter), **options)
    so_far = caught.value.result
    assert (so_far.n_iter, so_far.converged) == (n_iter, False)
    assert load(path) == so_far.model

    steps = []
    resumed = fit(X, checkpoint=path, callback=lambda r: steps.append(r.n_iter), **options)
    unbroken = fit(X, **options)
    assert steps[0] == n_iter + 1
    assert (resumed.model, resumed.history) == (unbroken.model, unbroken.history)
    assert resumed.n_passes == unbroken.n_passes
    assert fit(X, checkpoint=path, **options).model == unbroken.model


@pytest.mark.parametrize("released", [False, True])
def test_a_fit_goes_on_while_another_program_has_its_checkpoint(tmp_path, monkeypatch, released):
    path, readers, replace = tmp_path / "fit.json", [], os.replace

    def as_on_windows(draft, target):
        if readers and path.samefile(target):
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    def hold(result):
        if result.n_iter == 1:
            readers.append(path.open())
        elif result.n_iter == 3 and released:
            readers.pop().close()

    options = {"start": THREE.replace(means=[-3, 0, 3]), "accelerate": False}
    unbroken = fit(X, **options).model
    if os.name != "nt":
        monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.warns(FitWarning, match="another program") as caught:
        assert fit(X, checkpoint=path, callback=hold, **options).model == unbroken
    assert len(caught) == 1 and list(tmp_path.iterdir()) == [path]
    assert (load(path) == unbroken) == released
    while readers:
        readers.pop().close()
    assert fit(X, checkpoint=path, **options).model == unbroken


def test_a_killed_process_resumes(tmp_path):
    script = f"""
import os
from hmmvt import fit
from tests.models import THREE
fit(THREE.sample(3000, 0)[0], start=THREE, method="va1", random_state=1,
    checkpoint={str(tmp_path / "fit.json")!r},
    callback=lambda result: result.n_iter == 6 and os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 9
    options = {"start": THREE, "method": "va1", "random_state": 1}
    assert fit(X, checkpoint=tmp_path / "fit.json", **options).model == fit(X, **options).model


def test_an_unseeded_fit_keeps_its_draws(tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    fit(X, start=THREE, method="va1", max_iter=2, checkpoint=first)
    shutil.copy(first, second)
    models = [fit(X, start=THREE, method="va1", checkpoint=path).model for path in (first, second)]
    assert models[0] == models[1]


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"X": X + 1}, "data"),
        ({"method": "vt"}, "method"),
        ({"start": APART}, "model"),
        ({"fixed": "means"}, "fixed"),
        ({"random_state": 1}, "random_state"),
    ],
)
def test_another_fits_file_is_refused_and_kept(tmp_path, change, word):
    options = {"X": X, "start": THREE, "max_iter": 2, "checkpoint": tmp_path / "fit.json"}
    fit(**options)
    content = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=f"another fit.*{word}"):
        fit(**options | change)
    assert options["checkpoint"].read_bytes() == content


@pytest.mark.parametrize(
    "change",
    [{"prior": Prior(transmat=2)}, {"prior": Prior(1, emission=1)}, {"correction": None}],
)
def test_another_prior_or_correction_is_refused(tmp_path, change):
    options = {"start": THREE, "method": "va1", "max_iter": 2, "checkpoint": tmp_path / "fit.json"}
    options |= {"prior": Prior(transmat=1), "correction": MonteCarloCorrection()}
    assert fit(X, **options).model == fit(X, **options).model
    with pytest.raises(ValueError, match=f"differs in: {next(iter(change))}\\."):
        fit(X, **options | change)


def test_other_files_are_never_overwritten(tmp_path):
    THREE.save(tmp_path / "model.json")
    (tmp_path / "notes.txt").write_text("mine")
    for name in "model.json", "notes.txt", "absent/fit.json":
        with pytest.raises(ValueError, match=re.escape(str(Path(name)))):
            fit(X, start=THREE, checkpoint=tmp_path / name)
    assert load(tmp_path / "model.json") == THREE
    assert (tmp_path / "notes.txt").read_text() == "mine"


FAR, MIXTURE = THREE.replace(means=[-4, 1, 4]), PAPER_MIXTURE.replace(means=[-1, 2])
RELEASED = {
    method: {"start": FAR, "method": method} for method in ("em", "vt", "va1", "va2-joint", "mle")
} | {
    "va2": {"start": MIXTURE, "method": "va2", "fixed": "covars"},
    "mixture-va1": {"start": MIXTURE, "method": "va1"},
    # Under a prior the log-likelihood has a slope at the end, so it needs the same steps to agree.
    "mixture-prior": {
        "accelerate": False,
        "start": MIXTURE,
        "prior": Prior(2, emission=1),
        "fixed": {"means": [0]},
    },
    "default-starts": {"n_states": 4, "random_state": 0},
}


@pytest.mark.parametrize("name", RELEASED)
def test_version_1_checkpoints_resume_to_the_fit_that_their_release_found(tmp_path, name):
    # Whole numbers, so that these data are the same on every platform.
    steps = np.arange(600)
    data = (steps // 20 % 3 * 20 - 20 + steps * 7919 % 31 - 15) / 8
    folder = ROOT / "tests/fixtures/checkpoint-1"
    path = shutil.copy(folder / f"{name}.json", tmp_path)
    saved, seen = load(path), []
    result = fit(data, checkpoint=path, callback=seen.append, **RELEASED[name])
    assert seen[0].n_iter > 1
    if name != "mixture-prior":
        summed = result.method in ("em", "mle")
        objective = saved.score(data) if summed else saved.decode(data)[0]
        assert seen[0].history[-1] == pytest.approx(objective, rel=1e-12)
    expected = json.loads((folder / "ends.json").read_text())[name]["log_likelihood"]
    bound = 1e-6
    if noise := result.monte_carlo_error:
        # Each release's simulation moves its fit. In standard errors, the two are this far apart
        # 999 times in 1,000, on a slope that their distance from the maximum gives.
        apart = noise * np.sqrt(2 * stats.chi2.isf(0.001, result.n_parameters))
        best = fit(data, start=result.model).log_likelihood
        bound = apart * np.sqrt(2 * (best - expected)) + apart**2 / 2
    assert result.converged and result.log_likelihood == pytest.approx(expected, abs=bound)
