"""Other paths than Viterbi's. Each is found by a Viterbi pass, with a bonus on the densities."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.sequences import Sequences
from hmmvt.errors import DecoderError
from hmmvt.kernels.recursions.counts import impose_labels
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import add_logs, as_lanes
from hmmvt.passes.encoding import as_given
from hmmvt.passes.job import Job, Outcome, Want
from hmmvt.passes.model import Model

Decoder = Callable[[Any, np.ndarray, np.ndarray], ArrayLike]  # of an HMM, X (n, d) and lengths

_DISAGREEMENT = 1e12  # the cost of leaving a decoder's path, which no log-probability outweighs
_NO_TERMS = (
    ". It is never given covariates, regressors or an offset, whatever was passed beside X, so it "
    "cannot call this model's methods as they are. Write one that needs none, or leave it out"
)


def add_log_posteriors(posteriors: np.ndarray, factor: float, space: Workspace, low: int) -> None:
    """Add `factor` times the logarithms of `posteriors` (n, K), from step `low` on."""
    as_lanes(posteriors[low : low + space.core[2]], space.filtered)
    add_logs(space.filtered, factor, space.log_density)


def _impose(path: np.ndarray, space: Workspace, low: int) -> None:
    as_lanes(path[low : low + space.core[2], None], space.path)
    impose_labels(space.path, space.log_density)


def _prefer(path: np.ndarray, space: Workspace, low: int) -> None:
    as_lanes(path[low : low + space.core[2], None], space.path)
    space.log_density -= _DISAGREEMENT * (space.path != np.arange(len(space.log_density))[:, None])


def along(path: np.ndarray, job: Job, run: Callable[[Job, np.ndarray | None], Outcome]) -> Outcome:
    """Do a Viterbi `job` along `path` (n,), by `run(job, out)`.

    If the model or the labels forbid the path, the fewest of its steps are changed.
    """
    outcome = run(replace(job, bonus=partial(_impose, path)), None)
    if outcome.impossible is None:
        return outcome
    allowed = np.empty_like(path)
    outcome = run(replace(job, want=Want.STATES, bonus=partial(_prefer, path)), allowed)
    if outcome.impossible is not None:
        return outcome
    return run(replace(job, bonus=partial(_impose, allowed)), None)


def check_decoder(decoder: object) -> None:
    """Refuse a `decoder` argument that is neither None nor a function."""
    if decoder is not None and not callable(decoder):
        raise TypeError(
            f"decoder must be a function of (model, X, lengths) that gives a path, not {decoder!r}"
        )


def path_by(decoder: Decoder, model: Model, data: Sequences, simulated: bool = False) -> np.ndarray:
    """Ask a caller's `decoder` for its path (n,) through checked `data`, and check the answer."""
    n, K, X = data.n_steps, model.n_states, as_given(data.values, model.emission)
    subject = f"the decoder {getattr(decoder, '__name__', '')}".rstrip()
    steps = f"{n:,} {'simulated ' * simulated}steps"
    try:
        answer = decoder(model, X, np.diff(np.clip(data.offsets, 0, n)))
    except Exception as error:
        terms = data.predictors is not None
        raise DecoderError(
            f"{subject} raised {type(error).__name__} on {steps}: {error}. It is called as "
            f"decoder(model, X, lengths), here with X of shape {X.shape}{_NO_TERMS * terms}"
        ) from error
    if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[1]):
        raise DecoderError(f"{subject} returned a pair; it must return the path alone")
    if isinstance(answer, np.ma.MaskedArray) and np.ma.is_masked(answer):
        raise DecoderError(f"{subject} returned masked states; a gap in X needs a state too")
    ragged = isinstance(answer, list | tuple) and any(np.ndim(part) for part in answer[:1])
    path = np.asarray(None if ragged else answer)
    if path.shape not in ((n,), (n, 1)):
        found = f"shape {path.shape}" if path.ndim else f"a {type(answer).__name__}"
        raise DecoderError(
            f"{subject} must return one array with a state for each of the {steps}, of shape "
            f"({n},), but it returned {found}"
        )
    path = path.reshape(n)
    numeric = path.dtype.kind in "biuf"
    valid = (path >= 0) & (path < K) if numeric else np.zeros(n, bool)
    if path.dtype.kind == "f":
        valid &= path == np.floor(path)
    if not valid.all():
        step = int(valid.argmin())
        raise DecoderError(
            f"{subject} returned the state {path[step : step + 1].tolist()[0]!r} at step {step} of "
            f"{steps}, but the model's states are the whole numbers from 0 to {K - 1}"
        )
    return path.astype(np.int64)
