"""`fit`: from the caller's arguments to a result."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain as one_after_another
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal

from hmmvt.corrections.base import Correction
from hmmvt.corrections.simulated.monte_carlo import agreed_decoder
from hmmvt.data.predictors import ROLES
from hmmvt.emissions.names import only_names
from hmmvt.errors import ArgumentError
from hmmvt.estimation.held import Fixed, without_free_zeros
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.priors import Prior
from hmmvt.model import HMM
from hmmvt.passes.decoders import Decoder
from hmmvt.runtime.arguments import RandomState, whole_number
from hmmvt.runtime.progress import Progress, progress_bar
from hmmvt.runtime.threads import checked_jobs
from hmmvt.training.adjusted_errors import warn_if_unidentified
from hmmvt.training.arguments import accelerates, check_decoding, check_method, check_start
from hmmvt.training.checkpoint import Checkpoint
from hmmvt.training.clusters import without_emission
from hmmvt.training.loop import Run, Stop, Watcher, first_nondegenerate, on_models
from hmmvt.training.methods import TRAINERS, trainer_for
from hmmvt.training.preparation import Specification, open_data, structure_for
from hmmvt.training.problem import pose
from hmmvt.training.reporting.notices import (
    warn_after,
    warn_before,
    warn_of_guesses,
    warn_of_late_beginnings,
)
from hmmvt.training.result import FitInterrupted, FitResult
from hmmvt.training.starts.choosing import starts_for
from hmmvt.training.stays import with_stays
from hmmvt.training.terms import fitted_to_terms
from hmmvt.training.variational_result import VariationalResult
from hmmvt.transitions import Transitions

if TYPE_CHECKING:
    from distributed import Client
    from tqdm.std import tqdm

_DEFAULT_MAX_ITER = 5000  # only plain steps on a nearly flat likelihood need so many


def fit(
    X: Any,
    lengths: Any = None,
    *,
    start: HMM | None = None,
    n_states: int | Sequence[int] | None = None,
    n_clusters: int | None = None,
    emission: Any = "gaussian",
    chain: str | Transitions | None = None,
    startprob: Any = None,
    topology: Any = None,
    covariates: Any = None,
    regressors: Any = None,
    lags: int = 0,
    offset: Any = None,
    start_covariates: Any = None,
    shared: Any = (),
    dwell: Any = None,
    times: Any = None,
    exact: Any = None,
    method: str = "em",
    correction: Correction | None = None,
    decoder: Decoder | None = None,
    fixed: Fixed = (),
    prior: Prior | None = None,
    by: Any = None,
    labels: Any = None,
    sequence_weights: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    stop: Callable[[HMM, HMM], bool] | None = None,
    accelerate: bool | Literal["auto"] = "auto",
    n_init: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    client: "Client | None" = None,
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
        The model to start from. It is used as given, apart from `chain` and `startprob`. Any
        covariates, regressors and lags that it lacks begin with slopes of zero.
    n_states : int or list of int, optional
        Without `start`: the number of states. Baum-Welch is run from several rough starts, on a
        sample if the data are long, and `method` goes on from the best that has not collapsed.
        With clusters it is the number in each, or a list of their numbers.
    n_clusters : int, optional
        Fits a mixture of HMMs, in which each sequence belongs whole to one cluster.
    emission : str, family class or family; or a list or dict of those, by column
        Without `start`: "gaussian" (diagonal), "gaussian-full", "poisson", "categorical", ...
        With "observed", `X` holds the states themselves, and `n_states` may be left out.
    chain : {"markov", "iid"} or Transitions, optional
        "iid" fits a mixture. Without `start`, the default is "markov".
    startprob : array_like of shape (K,) or "stationary", optional
        Without `start`, the default is to learn a vector; a mixture's is its weights.
    topology : "left-right", "banded", (back, forward) or boolean (K, K) array, optional
        Without `start`: the transitions that are allowed. A list has those of each cluster.
    covariates : array_like of shape (n, p), names of columns, or a formula, optional
        They drive the transitions, or a mixture's weights, through a `Logit`. Row t drives the
        move into step t. There is no column of ones. A formula reads like ``"y ~ depth + C(sex)"``;
        its left side, which is optional, names the features.
    regressors : like `covariates`, optional
        They enter the emissions, which become a `Regression` with the family's usual link.
    lags : int
        How many earlier observations are regressors too.
    offset : array_like of shape (n,) or name of a column, optional
        Adds to the regression's linear predictor. For counts it is the logarithm of the exposure.
    start_covariates : like `covariates`, or with a row for each sequence, optional
        A sequence's first row drives its cluster, or without clusters its first state.
    shared : names or positions of terms, "regressors", "lags" or "emission"
        The terms whose coefficient is one for all states. With "emission", clusters differ only
        in their chains and first states.
    dwell : {"poisson", "negative-binomial", "free"} or family, optional
        Makes the chain a `SemiMarkov` one, with this law for the length of a stay minus one.
    times : array_like of shape (n,) or name of a column, optional
        When each row was observed, as numbers or dates. The chain is then a `ContinuousTime`, and
        the `covariates` of the row that begins an interval act on its intensities.
    exact : list of states, optional
        With `times`: absorbing states whose time of entry is known, such as death. A row is in one
        if and only if `labels` says so, or with ``emission="observed"``, its value.
    method : {"em", "vt", "va1", "va2", "va2-joint", "mle", "vb"}
        Baum-Welch, Viterbi training, its three adjustments, direct maximum likelihood, or
        variational Bayes, whose result also has `lower_bound` and `pruned()`.
    correction : Correction, optional
        For the adjusted methods. The default is the most exact one that applies.
    decoder : callable, optional
        ``decoder(model, X, lengths) -> path`` gives the states (n,) that "vt" trains on, in place
        of the Viterbi path; "va1" and "va2-joint" remove its bias. `X` has shape (n, d). It is
        also called on simulated data, from several threads. The data must be in memory.
    fixed : names, or dict
        What to hold: "transmat", "startprob", "weights", "emission", or a parameter such as
        "means". A dict holds parts: ``{"means": [0], "transmat": [(0, 1)]}`` holds state 0's
        mean and one transition. Boolean arrays work too.
    prior : Prior, optional
    by, labels, sequence_weights, n_jobs, client, log_space : optional
        As for the methods of `HMM`.
    max_iter : int, optional
        The most iterations. By default 5,000, with a warning if they run out.
    tol : float, optional
        Stop when less than this much log-likelihood per observation is left to gain, or for the
        adjusted methods, when a step is worth less than that. 0 never stops early.
    stop : callable, optional
        ``stop(previous, current) -> bool``, on two models, replaces the default rule.
    accelerate : bool or "auto"
        Whether "em" extrapolates from its recent steps, and on long data lets a sample do most of
        the iterating. "auto" does, unless `stop`, ``tol=0`` or a `max_iter` below 100 asks for
        plain steps.
    n_init : int, optional
        Without `start`: how many starts to try. By default the search goes on for longer the
        more rival maxima it finds.
    random_state : int or numpy.random.Generator, optional
        Seeds the starts and any simulation.
    checkpoint : path, optional
        A file that is rewritten after each iteration. If it exists, the fit resumes from it.
    progress : bool or "auto"
        "auto" shows a bar for long fits in terminals and notebooks.
    callback : callable, optional
        Called after each iteration with the `FitResult` so far.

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
    check_method(method, correction, tol, stop, callback)
    check_start(start, n_states, n_clusters, topology, emission)
    decoder = agreed_decoder(decoder, correction)
    limit = _DEFAULT_MAX_ITER if max_iter is None else whole_number("max_iter", max_iter, 0)
    n_init = None if n_init is None else whole_number("n_init", n_init)
    accelerate = accelerates(accelerate, max_iter, tol, stop)

    # Open the data, and settle the structure of the model.
    one_emission, shared = without_emission(shared)
    if one_emission and n_clusters is None and start is None and not isinstance(n_states, Iterable):
        raise ArgumentError("shared", "='emission' is for clusters, so give n_clusters")
    wanted = Specification(
        start, n_states, emission, chain, startprob, topology, lags, n_clusters, one_emission, exact
    )
    terms = dict(zip(ROLES, (covariates, regressors, offset, times, start_covariates), strict=True))
    rows = {role: given for role, given in terms.items() if given is not None}
    rows.update(by=by, labels=labels, sequence_weights=sequence_weights)
    sample = open_data(X, lengths, wanted, client=client, **rows)
    structure = structure_for(wanted, sample)
    if structure.conditional or sample.source.data.predictors or shared:
        structure = fitted_to_terms(structure, sample.source, shared, fixed, prior)
    if dwell is not None:
        structure = with_stays(structure, dwell, sample, start is None)
    if start is None and not only_names(emission):
        structure = without_free_zeros(structure, fixed)
    kind = TRAINERS[method]
    structure, chosen_prior = kind.prepared(structure, prior, fixed, startprob is not None)

    # Check the data once, and work out what constrains the steps.
    structure, sample, problem = pose(
        structure,
        sample,
        fixed,
        chosen_prior,
        random_state,
        log_space=log_space,
        n_jobs=checked_jobs(n_jobs),
    )
    problem.correction, problem.max_iter, problem.stop = correction, limit, stop
    if decoder is not None:
        check_decoding(method, problem.source.in_memory, checkpoint, structure.transitions.timed)
        problem.decoder = decoder
    new_trainer = partial(trainer_for, method, problem, tol, accelerate)
    new_trainer().method.check(structure)
    warn_before(structure, problem.constraints.held)
    if start is None and only_names(emission):
        warn_of_guesses(structure, problem.constraints.held)

    # Line up the runs: those of a checkpoint, and then one from each further start.
    resumed: list[Run] = []
    watchers: list[Watcher] = []
    if checkpoint is not None:
        file = Checkpoint(checkpoint, problem, method, structure, start is not None)
        resumed, watchers = file.runs(new_trainer), [file.write]
    starts: Iterable[HMM | Parameters] = (
        [problem.constraints.structure]
        if start is not None
        else starts_for(structure, sample, problem, n_init, method)
    )
    fresh = (Run(new_trainer(), model) for model in islice(starts, len(resumed), None))

    # Train, and report.
    report = partial(
        VariationalResult if kind.bayesian else FitResult, method=method, structure=structure
    )
    if callback is not None:
        watchers.append(lambda runs: callback(report(runs[-1], unconverged="still running")))
    with progress_bar(progress, f"Fitting by {method}") as bar:
        watchers += [partial(_show, bar)] if hasattr(bar, "set_postfix_str") else []
        run = _train(one_after_another(resumed, fresh), limit, on_models(stop), watchers, report)
    assumed = start is None and startprob is None and not structure.startprob.all()
    if assumed and problem.source.in_memory and limit:
        warn_of_late_beginnings(run.model, problem)
    problem.release()
    warn_after(run, max_iter is None)
    result = report(run, unconverged=f"max_iter={limit} was reached before convergence")
    if decoder is not None and kind.corrected and limit and not run.step.collapsed.any():
        warn_if_unidentified(problem, result.model, result._boundary(quickly=True))
    return result


def _train(
    runs: Iterable[Run],
    max_iter: int,
    stop: Stop | None,
    watchers: list[Watcher],
    report: Callable[..., FitResult],
) -> Run:
    tried: list[Run] = []
    try:
        return first_nondegenerate(runs, tried, max_iter, stop, watchers)
    except KeyboardInterrupt as interrupt:
        if not tried:
            raise
        result = report(tried[-1], unconverged="the fit was interrupted")
        raise FitInterrupted(result).with_traceback(interrupt.__traceback__) from None


def _show(bar: "tqdm", runs: list[Run]) -> None:
    bar.set_postfix_str(f"objective {runs[-1].history[-1]:.10g}", refresh=False)
    bar.update()
