"""Checks on `fit`'s arguments that need no data."""

import numbers
from collections.abc import Hashable

import numpy as np

from hmmvt.corrections.base import Correction
from hmmvt.emissions.names import guess_for, shows_states
from hmmvt.emissions.product import leaves
from hmmvt.model import HMM
from hmmvt.runtime.arguments import check_choice
from hmmvt.training.clusters import cluster_sizes, sizes_of
from hmmvt.training.methods import DECODING, TRAINERS

_TRIAL_STEPS = 256  # draws from a start, enough to show what kind of data it emits
_LEAST_CAP = 100  # a smaller `max_iter` counts iterations; a larger one only limits them


def check_start(
    start: object, n_states: object, n_clusters: object, topology: object, emission: object
) -> None:
    """Refuse a start that is missing, or given in two ways that disagree."""
    if start is None:
        if n_states is not None:
            cluster_sizes(n_states, n_clusters)
        elif not shows_states(emission):
            raise ValueError("give n_states, or a model to begin from as start")
    elif not isinstance(start, HMM):
        raise TypeError(f"start must be an HMM (such as result.model), not {type(start).__name__}")
    elif n_clusters is not None and n_clusters != (count := len(start.clusters)):
        raise ValueError(
            f"n_clusters is {n_clusters}, but start has {count}; HMM.clustered joins models"
        )
    elif n_states is not None and cluster_sizes(n_states, len(sizes := sizes_of(start))) != sizes:
        shown = sizes if len(sizes) > 1 else start.n_states
        raise ValueError(f"n_states is {n_states}, but start has {shown} states")
    elif topology is not None:
        raise ValueError("the zeros in start.transmat are its topology, so leave topology out")


def check_family(start: HMM, emission: object, columns: tuple[Hashable, ...] | None) -> None:
    """Refuse an `emission`, other than the default, that is not the family of `start`."""
    if isinstance(emission, str) and emission == "gaussian":
        return
    given, guess = start.emission.untied, guess_for(emission, columns)
    try:
        states = np.arange(_TRIAL_STEPS) % start.n_states
        draws = np.reshape(given.sample(states, np.random.default_rng(0)), (_TRIAL_STEPS, -1))
        named = guess(given.decode(draws), start.n_states).untied
        # Beside other families, symbols stay plain unless the start has their regression already.
        pairs = zip(leaves(given), leaves(named), strict=False) if given.n_features > 1 else ()
        if any(new.needs is not None and old.needs is None for (_, old, _), (_, new, _) in pairs):
            raise ValueError
        given, named = (getattr(family, "_template", family) for family in (given, named))
        kinds = {getattr(family, "covariance_type", None) for family in (given, named)}
        agrees = isinstance(given, type(named)) and len(kinds) == 1
    except ValueError:
        agrees = False
    if not agrees:
        raise ValueError(
            f"emission is {emission!r}, but start has another family, {start.emission!r}. A fit "
            "keeps the family of its start, so leave one of them out"
        )


def check_method(
    method: str, correction: object, tol: object, stop: object, callback: object
) -> None:
    """Refuse a method, or a setting of one, that means nothing."""
    check_choice("method", method, TRAINERS)
    if correction is not None and not isinstance(correction, Correction):
        raise TypeError(f"correction must be an instance of a Correction, not {correction!r}")
    if correction is not None and not TRAINERS[method].corrected:
        adjusted = [name for name, trainer in TRAINERS.items() if trainer.corrected]
        raise ValueError(f"method={method!r} takes no correction; these do: {adjusted}")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < np.inf):
        raise ValueError(f"tol must be a number of at least 0, not {tol!r}")
    for name, function in ("stop", stop), ("callback", callback):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}")


def check_decoding(method: str, in_memory: bool, checkpoint: object, timed: bool) -> None:
    """Refuse what cannot go with a caller's decoder."""
    if method not in DECODING:
        default = ", which is the default," * (method == "em")
        raise ValueError(
            f"a decoder needs one of the methods {list(DECODING)}, so pass one as method=; "
            f"{method!r}{default} uses no path"
        )
    if timed:
        raise ValueError("a decoder is given no times, so in continuous time leave it out")
    if not in_memory:
        raise ValueError(
            "a decoder takes all the data as one array, so they cannot be streamed, read from disk "
            "or held by Dask; load them into memory, or leave the decoder out"
        )
    if checkpoint is not None:
        raise ValueError(
            "a checkpoint cannot record a decoder, so it could be resumed with another; save "
            "result.model from a callback instead"
        )


def accelerates(accelerate: object, max_iter: int | None, tol: float | None, stop: object) -> bool:
    """Tell whether to accelerate. A caller who counts or watches iterations expects plain ones."""
    if isinstance(accelerate, bool | np.bool_):
        return bool(accelerate)
    if not (isinstance(accelerate, str) and accelerate == "auto"):
        raise ValueError(f"accelerate must be True, False or 'auto', not {accelerate!r}")
    return (max_iter is None or max_iter >= _LEAST_CAP) and stop is None and tol != 0
