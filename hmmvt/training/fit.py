"""`fit`: from the caller's arguments to a result."""

import numbers
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from hmmvt.corrections.base import Correction
from hmmvt.emissions.names import guess_for
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.estimation.priors import BoundPrior, Prior
from hmmvt.estimation.step import Rules
from hmmvt.model import HMM, RandomState, generator_for, whole_number
from hmmvt.passes.opening import open_source
from hmmvt.passes.threads import checked_jobs
from hmmvt.progress import Progress, progress_bar
from hmmvt.training.loop import Run
from hmmvt.training.notices import warn_after, warn_before
from hmmvt.training.problem import Problem
from hmmvt.training.result import FitInterrupted, FitResult
from hmmvt.training.sample import Sample
from hmmvt.training.starts import default_starts, template
from hmmvt.training.trainers import TRAINERS

_DEFAULT_MAX_ITER = 5000
_DEFAULT_N_INIT = 10


def fit(
    X: Any,
    lengths: Any = None,
    *,
    start: HMM | None = None,
    n_states: int | None = None,
    emission: Any = "gaussian",
    chain: str | None = None,
    startprob: Any = None,
    topology: Any = None,
    method: str = "em",
    correction: Correction | None = None,
    fixed: Fixed = (),
    prior: Prior | None = None,
    by: Any = None,
    labels: Any = None,
    sequence_weights: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    stop: Callable[[HMM, HMM], bool] | None = None,
    n_init: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    client: Any = None,
    log_space: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = "auto",
    callback: Callable[[FitResult], object] | None = None,
) -> FitResult:
    """Fit a hidden Markov model or a mixture, from `start` or from `n_states`.

    Parameters
    ----------
    X : array_like of shape (n,) or (n, d), data frame, string, or list of arrays
        The observations, with NaN or None for gaps. A list of arrays holds one per sequence.
        Arrays on disk, re-iterable sources and Dask collections are streamed.
    lengths : array_like of int, optional
        Cuts `X` into sequences.
    start : HMM, optional
        The model to start from. It is used as given, apart from `chain` and `startprob`.
    n_states : int, optional
        Without `start`: the number of states. `n_init` rough starts are raced by Baum-Welch on a
        sample of the data, and `method` goes on from the best that has not collapsed.
    emission : str, family class or family
        Without `start`: "gaussian" (diagonal), "gaussian-full", "poisson", "categorical", ...
    chain : {"markov", "iid"}, optional
        "iid" fits a mixture. Without `start`, the default is "markov".
    startprob : array_like of shape (K,) or "stationary", optional
        Without `start`, the default is to learn a vector; a mixture's is its weights.
    topology : "left-right", "banded", (back, forward) or boolean (K, K) array, optional
        Without `start`: the transitions that are allowed.
    method : {"em", "vt", "va1", "va2", "va2-joint", "mle"}
        Baum-Welch, Viterbi training, its three adjustments, or direct maximum likelihood.
    correction : Correction, optional
        For the adjusted methods. The default is the most exact one that applies.
    fixed : names, or dict
        What to hold: "transmat", "startprob", "weights", "emission", or a parameter such as
        "means". A dict holds parts: ``{"means": [0], "transmat": [(0, 1)]}`` holds state 0's
        mean and one transition. Boolean arrays work too.
    prior : Prior, optional
    by, labels, sequence_weights, n_jobs, client, log_space : optional
        As for the methods of `HMM`.
    max_iter : int, optional
        The most steps to take. By default 5,000, with a warning if they run out.
    tol : float, optional
        Stop when less than this much log-likelihood per observation is left to gain, or for the
        adjusted methods, when a step is worth less than that. 0 never stops early.
    stop : callable, optional
        ``stop(previous, current) -> bool``, on two models, replaces the default rule.
    n_init : int, optional
        Without `start`: how many starts to race. The default is 10.
    random_state : int or numpy.random.Generator, optional
        Seeds the starts and any simulation.
    checkpoint : path, optional
        A file that is rewritten after each step. If it exists, the fit resumes from it.
    progress : bool or "auto"
        "auto" shows a bar for long fits in terminals and notebooks, if tqdm is installed.
    callback : callable, optional
        Called after each step with the `FitResult` so far.

    Returns
    -------
    FitResult

    Raises
    ------
    ImpossibleDataError
        If the start cannot have produced the data.
    FitInterrupted
        On Ctrl-C. It is a `KeyboardInterrupt` that holds the result so far.

    Examples
    --------
    >>> result = fit([0.1, -0.2, 0.0, 5.1, 4.8, 5.0], n_states=2, random_state=0)
    >>> result.model.emission.means.round(2).ravel().tolist()
    [-0.03, 4.97]
    """
    _check_method(method, correction, tol, stop, callback)
    limit = _DEFAULT_MAX_ITER if max_iter is None else whole_number("max_iter", max_iter, 0)
    n_init = _DEFAULT_N_INIT if n_init is None else whole_number("n_init", n_init)
    seed = int(generator_for(random_state).integers(2**63))
    _check_start(start, n_states, topology)
    source = open_source(
        X,
        lengths,
        by=by,
        labels=labels,
        sequence_weights=sequence_weights,
        columns=None if start is None else start.columns,
        client=client,
    )
    columns = source.data.columns
    if start is None:
        assert n_states is not None
        family = Sample(source).guess(guess_for(emission, columns), n_states)
        structure = template(family, chain, startprob, topology).replace(columns=columns)
    else:
        changes = {"chain": chain, "startprob": startprob, "columns": columns}
        given = {name: value for name, value in changes.items() if value is not None}
        structure = start.replace(**given) if given else start

    source = source.checked(structure.emission)
    sample = Sample(source)
    typical = sample.typical_steps(structure.emission)
    if np.isnan(typical).all():
        raise ValueError("X has no data: every value is missing")
    bound = None if prior is None else BoundPrior(prior, structure, typical)
    rules = Rules(held_entries(structure, fixed), structure.emission.floors(typical), bound)
    pattern = source.data if source.in_memory else sample.data(structure.emission)
    seeded = random_state is not None
    problem = Problem(
        source, rules, pattern, correction, seed, seeded, checked_jobs(n_jobs), log_space
    )
    warn_before(structure, bool(rules.held["transmat"].all()))
    TRAINERS[method](problem, tol, limit).check(structure)

    starts: Iterable[HMM] = [structure]
    if start is None:
        rng = np.random.default_rng(seed)
        starts = default_starts(structure, sample.data(structure.emission), problem, n_init, rng)
        if _interchangeable(structure, problem):
            starts = (model.reorder() for model in starts)
    runs = (Run.beginning(TRAINERS[method](problem, tol, limit), model) for model in starts)

    report = partial(FitResult, method=method, structure=structure)
    watchers: list[Callable[[Run], Any]] = []
    if callback is not None:
        watchers.append(lambda run: callback(report(run, unconverged="the fit is still running")))
    with progress_bar(progress, f"Fitting by {method}") as bar:
        watchers.append(partial(_show, bar))
        finished: list[Run] = []
        for run in runs:
            problem.n_passes = len(run.trainer.history)
            try:
                run.advance(limit, stop, watchers)
            except KeyboardInterrupt as interrupt:
                result = report(run, unconverged="the fit was interrupted")
                raise FitInterrupted(result).with_traceback(interrupt.__traceback__) from None
            finished.append(run)
            if not run.degenerate:
                break
    run = finished[0] if finished[-1].degenerate else finished[-1]
    warn_after(run, max_iter is None)
    return report(run, unconverged=f"max_iter={limit} was reached before convergence")


def _show(bar: Any, run: Run) -> None:
    bar.set_postfix_str(f"objective {run.trainer.history[-1]:.10g}", refresh=False)
    bar.update()


def _interchangeable(model: HMM, problem: Problem) -> bool:
    """Tell whether nothing that the caller gave refers to states by their numbers."""
    rules = problem.rules
    alike = model.transmat.all() and (model.stationary or np.ptp(model.startprob) == 0)
    plain = rules.prior is None and problem.labelled is None
    return bool(alike and plain and not any(held.any() for held in rules.held.values()))


def _check_start(start: Any, n_states: Any, topology: Any) -> None:
    if start is None:
        if n_states is None:
            raise ValueError("give n_states, or a model to begin from as start")
        whole_number("n_states", n_states)
    elif not isinstance(start, HMM):
        raise TypeError(f"start must be an HMM (such as result.model), not {type(start).__name__}")
    elif n_states not in (None, start.n_states):
        raise ValueError(f"n_states is {n_states}, but start has {start.n_states} states")
    elif topology is not None:
        raise ValueError("the zeros in start.transmat are its topology, so leave topology out")


def _check_method(method: Any, correction: Any, tol: Any, stop: Any, callback: Any) -> None:
    if not isinstance(method, str) or method not in TRAINERS:
        raise ValueError(f"method must be one of {list(TRAINERS)}, not {method!r}")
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
