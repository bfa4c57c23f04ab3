"""The parametric bootstrap: simulate data like a fit's own from its model, and fit them again."""

import warnings
from itertools import chain as one_after_another
from typing import TYPE_CHECKING

import numpy as np

from hmmvt.analysis.processes import process_map
from hmmvt.data.predictors import Predictors
from hmmvt.data.sequences import Sequences, chosen_sequences, offsets_of
from hmmvt.errors import ConvergenceWarning
from hmmvt.estimation.entries import changes, estimated, quantities
from hmmvt.estimation.uncertainty import Range, Uncertainty, checked_level, intervals
from hmmvt.model import HMM
from hmmvt.parameters.domains import ANGLE
from hmmvt.passes.follow_up import end_at_exact_states
from hmmvt.passes.plan import Plan
from hmmvt.passes.simulating import Pattern, draw_states, draw_values
from hmmvt.passes.source import Source
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.runtime.progress import Progress, progress_bar
from hmmvt.runtime.threads import checked_jobs
from hmmvt.training.loop import Run, on_models
from hmmvt.training.methods import trainer_for
from hmmvt.training.problem import Problem
from hmmvt.training.result import FitResult

if TYPE_CHECKING:
    from distributed import Client

_MOST_VALUES = 1 << 28  # each process holds a whole simulated data set
_FEWEST_STEPS_ALLOWED = 1000
_ROUNDING = 1e-12


class _Refit:
    """All that a replicate needs. It leaves the data behind, so that it is light to send."""

    def __init__(self, result: FitResult, seed: int) -> None:
        problem, _, tol, max_iter = result.setup()
        data = problem.source.data
        self.model, self.method, self.seed = result.model, result.method, seed
        self.constraints, self.correction = problem.constraints, problem.correction
        self.log_space, self.stop = problem.plan.log_space, problem.stop
        self.decoder = problem.decoder
        pattern = Pattern(problem.missing, problem.labelled, problem.inputs(result.model))
        self.pattern, lengths = pattern.followed_up(data.lengths)
        self.offsets, self.weights = offsets_of(lengths), data.weights
        # A refit begins at its own truth, so one that was cut short would look too accurate.
        self.tol, self.max_iter = tol or None, max(max_iter, _FEWEST_STEPS_ALLOWED)

    def _layout(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Copy each sequence as often as its weight says: give the offsets, and each step's row."""
        if self.weights is None:
            return self.offsets, np.arange(self.offsets[-1])
        # Rounding the running total keeps both each sequence's share and the size of the whole.
        copies = np.diff(np.floor(np.cumsum(self.weights) + rng.random()), prepend=0)
        return chosen_sequences(self.offsets, np.arange(len(copies)).repeat(copies.astype(np.intp)))

    def data(self, rng: np.random.Generator) -> tuple[Sequences, np.ndarray | None]:
        """Simulate the same sequences, with the same gaps and labelled steps; mark the gaps."""
        offsets, rows = self._layout(rng)
        emission, given, before = self.model.emission, {}, None
        if (terms := self.pattern.terms) is not None:
            given, before = terms.at(rows), terms.before(rows[offsets[:-1]], emission)
        states = draw_states(self.model, offsets, given, rng)
        values = draw_values(emission, states, offsets, given, rng, before)
        data = Sequences(
            values, offsets, gaps=False, predictors=Predictors(given, {}) if given else None
        )
        self.pattern.hide_and_label(data, states, rows)
        if self.model.transitions.exact:
            end_at_exact_states(data, states, self.model, rng, None)
        return data, np.isnan(data.values) if data.gaps else None

    def __call__(self, replicate: int) -> tuple[HMM, bool]:
        rng = np.random.default_rng([self.seed, replicate])
        data, missing = self.data(rng)
        problem = Problem(
            Plan(Source(data), self.log_space, n_jobs=1),
            self.constraints,
            lambda: missing,
            self.correction,
            seed=int(rng.integers(2**63)),
            max_iter=self.max_iter,
            decoder=self.decoder,
        )
        run = Run(trainer_for(self.method, problem, self.tol, self.stop is None), self.model)
        run.advance(self.max_iter, on_models(self.stop))
        problem.release()
        return run.model, run.converged and not run.step.degenerate


def bootstrap(
    result: FitResult,
    replicates: int = 200,
    *,
    level: float = 0.95,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    progress: Progress = "auto",
) -> Uncertainty:
    """Find standard errors and intervals for a fit by any trainer, by the parametric bootstrap.

    Each replicate has the data's lengths, covariates, gaps and labelled steps, and two copies of
    a sequence of weight 2. It is fitted from `result.model` with the same method, decoder,
    correction, held entries, prior, `tol` and `stop`.

    Parameters
    ----------
    result : FitResult
    replicates : int
    level : float
        The intervals' confidence level.
    random_state, n_jobs, client, progress : optional
        As for `run_study`.

    Returns
    -------
    Uncertainty
        The intervals are the basic (reflected) ones, in logits for probabilities and logarithms
        for positive entries. They allow for the bias that the replicates show, so for "vt" they
        need not hold the estimate.

    Examples
    --------
    >>> from hmmvt import fit
    >>> result = fit([3, 5, 4, 4, 2, 6] * 10, n_states=1, emission="poisson")
    >>> bootstrap(result, random_state=0, n_jobs=1).stderr["rates"].round(1).item()
    0.3
    """
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be what fit returned, not a {type(result).__name__}")
    replicates, level = whole_number("replicates", replicates, 2), checked_level(level)
    n_jobs, source = checked_jobs(n_jobs), result.setup().problem.source
    weights, lengths = source.data.weights, source.data.lengths
    if weights is not None and weights.sum() < 1 - _ROUNDING:
        raise ValueError(
            "the bootstrap takes sequence_weights for numbers of copies, but they add up to "
            f"{weights.sum():.3g}, which is less than one sequence; scale them up, and fit again"
        )
    n_steps = lengths.sum() if weights is None else lengths @ weights
    if (size := int(n_steps) * source.n_features) > _MOST_VALUES:
        raise ValueError(
            f"the bootstrap simulates whole data sets in memory, of at most {_MOST_VALUES:,} "
            f"values, but these data have {size:,}; bootstrap a fit to a part of them"
        )
    refit = _Refit(result, int(generator_for(random_state).integers(2**63)))
    models, n_unsound = [], 0
    with progress_bar(progress, "Bootstrap", replicates) as bar:
        # The first runs here, so that the processes inherit its compiled kernels.
        others = process_map(refit, range(1, replicates), n_jobs, client)
        for model, sound in one_after_another([refit(0)], others):
            models.append(model)
            n_unsound += not sound
            bar.update()
    if n_unsound > replicates * (1 - level) / 2:
        warnings.warn(
            f"{n_unsound} of {replicates} bootstrap fits did not converge, or had a collapsed or "
            "empty state. They are included, and can sway the intervals. Use fewer states, or "
            "fit with prior=Prior(emission=1).",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _summarised(result, models, level)


def _summarised(result: FitResult, models: list[HMM], level: float) -> Uncertainty:
    problem, structure, *_ = result.setup()
    model, held, stderr = result.model, problem.constraints.held, {}
    domains, boundary = model.emission.domains, result._boundary()
    errors = [changes(refit, model) for refit in models]
    free = estimated(structure, held)
    for name in quantities(model):
        with np.errstate(invalid="ignore"):
            spread = np.std([error[name] for error in errors], axis=0, ddof=1)
        # Data simulated from a boundary never leave it, so their spread says nothing.
        usable = (spread > 0) & (spread < np.inf) & ~boundary[name]
        stderr[name] = np.where(free[name], np.where(usable, spread, np.nan), 0.0)
    values = [quantities(refit) for refit in models]

    def reach(name: str, value: np.ndarray, limits: Range) -> np.ndarray:
        angles = domains.get(name) is ANGLE
        draws = [value + error[name] for error in errors] if angles else [v[name] for v in values]
        tails = np.quantile(draws, [(1 + level) / 2, (1 - level) / 2], axis=0, method="weibull")
        return -limits.stretch(value, tails)

    ends = intervals(model, held, stderr, reach)
    return Uncertainty(model, stderr, *ends, level, "parametric bootstrap", tuple(models), boundary)
