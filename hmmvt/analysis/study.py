"""Simulation studies: how near each trainer comes to a known truth, and at what cost."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.analysis.processes import process_map
from hmmvt.analysis.replicates import Design, Trial
from hmmvt.corrections.base import Correction
from hmmvt.data.predictors import ROLES
from hmmvt.data.sequences import offsets_of
from hmmvt.data.table import Table
from hmmvt.errors import FitWarning
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.passes.simulating import Inputs
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.runtime.progress import Progress, progress_bar
from hmmvt.runtime.threads import checked_jobs

if TYPE_CHECKING:
    from distributed import Client

_COSTS = ("steps", "passes", "seconds")


class Study(Table):
    """The result of `run_study`: a table with a row for each size and trainer.

    Its columns are "trainer", "n" (steps in a data set), "sequences", "error", "bias", "steps",
    "passes", "seconds", and the counts "converged" and "failed". "error" is the root-mean-square
    Euclidean distance from the truth, over the emission's parameters and all transition entries.
    "bias" is the length of the mean difference; it means little unless it is well above its
    standard error. Each mean is over the fits that did not fail, and has a column "..._se".

    Attributes
    ----------
    parameters : Table
        Error and bias for each parameter, such as "means". Only here does "startprob" count.
    entries : Table
        Error and signed bias for each entry, such as "means[0,0]".
    replicates : Table
        A row for each fit: its distance, costs, any failure's message, and every entry's estimate.
    """

    def __init__(self, design: Design, trials: list[list[list[Trial]]]) -> None:
        """Summarise `trials[size][replicate][trainer]`."""
        values = design.truth.parameters
        owners = np.repeat(list(values), [value.size for value in values.values()])
        names = [
            f"{name}[{','.join(map(str, index))}]"
            for name, value in values.items()
            for index in np.ndindex(value.shape)
        ]
        truth = Parameters.of(design.truth).vector
        counted = owners != "startprob"
        summary, parameters, entries, replicates = [], [], [], []
        for lengths, of_size in zip(design.sizes, trials, strict=True):
            for trainer, fits in zip(design.trainers, zip(*of_size, strict=True), strict=True):
                key = {"trainer": trainer, "n": int(lengths.sum()), "sequences": len(lengths)}
                done = [trial for trial in fits if trial.failure is None]
                errors = np.reshape([trial.error for trial in done], (len(done), len(truth)))
                row = {**key, **_accuracy(errors[:, counted])}
                for cost in _COSTS:
                    row[cost], row[f"{cost}_se"] = _mean([getattr(t, cost) for t in done])
                converged = sum(trial.converged for trial in done)
                summary.append({**row, "converged": converged, "failed": len(fits) - len(done)})
                for name in values:
                    accuracy = _accuracy(errors[:, owners == name])
                    parameters.append({**key, "parameter": name, **accuracy})
                for name, value, error in zip(names, truth.tolist(), errors.T, strict=True):
                    accuracy = {**_accuracy(error[:, None]), "bias": _mean(error)[0]}
                    entries.append({**key, "entry": name, "truth": value, **accuracy})
                for number, trial in enumerate(fits):
                    facts = trial._asdict()
                    distance = float(np.linalg.norm(facts.pop("error")[counted]))
                    facts.update(zip(names, (truth + trial.error).tolist(), strict=True))
                    replicates.append({**key, "replicate": number, "distance": distance, **facts})
        super().__init__(summary)
        self.parameters, self.entries = Table(parameters), Table(entries)
        self.replicates = Table(replicates)


def _mean(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Give the mean and its standard error, or NaN where there are too few values."""
    n = len(values)
    stderr = float(np.std(values, ddof=1) / np.sqrt(n)) if n > 1 else np.nan
    return float(np.mean(values)) if n else np.nan, stderr


def _accuracy(errors: np.ndarray) -> dict[str, float]:
    """Summarise the differences (replicates, entries) from the truth."""
    square, square_se = _mean(np.square(errors).sum(axis=1))
    error = square**0.5
    bias, bias_se = np.linalg.norm([_mean(column) for column in errors.T], axis=0).tolist()
    error_se = square_se / (2 * error) if error else square_se
    return {"error": error, "error_se": error_se, "bias": bias, "bias_se": bias_se}


def run_study(
    truth: HMM,
    trainers: Mapping[str, Any] | Iterable[str],
    sizes: Any,
    replicates: int = 20,
    *,
    start: HMM | str | None = "truth",
    random_state: RandomState = None,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    progress: Progress = "auto",
    **keywords: Any,
) -> Study:
    """Simulate data sets from `truth`, fit each with every trainer, and compare the results.

    Parameters
    ----------
    truth : HMM
    trainers : list of method names, or dict
        A dict names each trainer, which is a method's name, a `Correction` (for "va1"), or a
        dict of keywords for `fit`.
    sizes : int, or list
        Each size is a number of steps, or a list of sequence lengths. So ``[500, 2000]`` is two
        sizes, and ``[[15] * 200]`` is one, of 200 short sequences.
    replicates : int
        Data sets of each size.
    start : HMM, "truth" or None
        Where fits begin. None means default starts; the fitted states are then matched to the
        truth's.
    random_state : int or numpy.random.Generator, optional
        With a seed, all but the times are the same for any `n_jobs` or `client`.
    n_jobs : int, optional
        Processes; by default one for each core. Each fit has one thread. Systems other than
        Linux need joblib for this.
    client : distributed.Client, optional
        A cluster to use instead.
    progress : bool or "auto"
    **keywords
        For every `fit`, such as `fixed`. A trainer's own keywords take precedence. Each data
        set takes the first rows of any `covariates`, `regressors` and `offset`, or repeats them.

    Returns
    -------
    Study
        A fit that raises an error is counted as failed, and the fits' warnings are not shown.

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> truth = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])
    >>> study = run_study(truth, ["em", "vt"], 5000, 4, fixed="covars", random_state=0, n_jobs=1)
    >>> bool(study[0]["error"] < study[1]["error"])
    True
    """
    if not isinstance(truth, HMM):
        raise TypeError(f"truth must be an HMM, not {truth!r}")
    replicates, n_jobs = whole_number("replicates", replicates), checked_jobs(n_jobs)
    if not isinstance(trainers, Mapping):
        listed = [trainers] if isinstance(trainers, str | Correction) else list(trainers)
        trainers = {_name_of(trainer): trainer for trainer in listed}
        if len(trainers) < len(listed):
            raise ValueError("two trainers have the same name; name them in a dict")
    sizes = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not (trainers and sizes):
        raise ValueError("a study needs at least one trainer and one size")
    given = {role: keywords.pop(role) for role in ROLES if role in keywords}
    common = {"start": start, **keywords}
    design = Design(
        truth,
        {name: _keywords_of(trainer, common, truth) for name, trainer in trainers.items()},
        [np.diff(offsets_of(s if np.ndim(s) else [whole_number("a size", s)])) for s in sizes],
        int(generator_for(random_state).integers(2**63)),
        Inputs.for_model(truth, None, given),
    )
    places = list(product(range(len(sizes)), range(replicates)))
    trials: list[list[list[Trial]]] = [[] for _ in sizes]
    with warnings.catch_warnings(), progress_bar(progress, "Data sets", len(places)) as bar:
        warnings.simplefilter("ignore", FitWarning)
        design.warm_up()
        results = process_map(design.run, places, n_jobs, client)
        for (size, _), result in zip(places, results, strict=True):
            trials[size].append(result)
            bar.update()
    return Study(design, trials)


def _name_of(trainer: object) -> str:
    if isinstance(trainer, Mapping):
        return trainer.get("method", "em")
    return trainer if isinstance(trainer, str) else type(trainer).__name__


def _keywords_of(trainer: object, common: dict[str, Any], truth: HMM) -> dict[str, Any]:
    if isinstance(trainer, str):
        trainer = {"method": trainer}
    elif isinstance(trainer, Correction):
        trainer = {"method": "va1", "correction": trainer}
    elif not isinstance(trainer, Mapping):
        raise TypeError(
            "a trainer must be a method's name, a Correction or a dict of keywords for fit, "
            f"not {trainer!r}"
        )
    keywords = {**common, **trainer}
    if keywords["start"] == "truth":
        keywords["start"] = truth
    elif keywords["start"] is None:
        chain = truth.chain if "transmat" in truth.parameters else truth.transitions
        like = {"n_states": truth.n_states, "emission": truth.emission, "chain": chain}
        if len(truth.clusters) > 1:
            raise ValueError("clusters from default starts cannot be matched; use start='truth'")
        keywords = {**like, "startprob": "stationary" if truth.stationary else None, **keywords}
    return keywords
