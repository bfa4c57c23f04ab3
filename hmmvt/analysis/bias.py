"""The bias report: what Viterbi training, and reading off a Viterbi path, would get wrong."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.analysis.efficiency import efficiency_columns
from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.corrections.identification import Unidentified
from hmmvt.corrections.mixture.exact import occupancy
from hmmvt.corrections.sandwich import Sandwich
from hmmvt.corrections.simulated.monte_carlo import MonteCarloCorrection, agreed_decoder
from hmmvt.data.sequences import offsets_of
from hmmvt.data.table import Table
from hmmvt.errors import DecoderError
from hmmvt.estimation.entries import changes, entries_table, quantities, state_keys
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.estimation.parameter_changes import difference
from hmmvt.estimation.uncertainty import Arrays
from hmmvt.model import HMM, checked_model
from hmmvt.passes.decoders import Decoder
from hmmvt.passes.simulating import Inputs, draw_states
from hmmvt.runtime.arguments import RandomState, generator_for
from hmmvt.runtime.progress import Progress, progress_bar
from hmmvt.runtime.threads import checked_jobs, thread_map

# A simulation is repeated, so that shares, dwell times and end points get errors too.
_RUNS, _ITERATED_RUNS, _STEPS_IN_RUN = 16, 8, 1 << 17
_ACCURATE_FOR = 10**7  # steps of data; it sets the effort of numerical integration
_MOST_ITERATIONS = 300
_SETTLED = 1e-6  # of a parameter's natural scale
_NEARLY_SETTLED = 1e-4  # another decoder may flip a few steps of the run back and forth for ever
_NO_SHARE = 1e-6  # a state that is dying out has less by the time its steps have settled
_MOST_ENTRIES_ITERATED, _MOST_ENTRIES_COMPARED = 100, 30


@dataclass(frozen=True, eq=False, repr=False)
class BiasReport:
    """The result of `viterbi_bias`. It prints as tables.

    Attributes
    ----------
    parameters : Table
        A row for each entry that is not held: "parameter", "state", "value", and the biases
        "one_step" and, if training was iterated, "iterated".
    states : Table
        A row for each state: the chain's "share" of the steps and mean "dwell" time, and the
        Viterbi path's, "path_share" and "path_dwell". A dwell time is 1 / the rate of leaving.
    one_step, iterated : dict of ndarray
        The same biases by parameter name. `iterated` is None if it was left out. Both are NaN for
        the emission of a state that the path all but never visits.
    simulated : bool
        Whether anything was. Each simulated column has its Monte Carlo errors in a column "..._se".
    notes : tuple of str
    efficiency : Table or None
        The same rows as `parameters`. "ml_stderr" and "adjusted_stderr" are the standard errors of
        maximum likelihood and of the adjusted trainers, times the root of the number of steps.
        "efficiency" is their ratio, squared, and is found to within about 5%. From
        "vt_biased_from" steps on, plain Viterbi training's bias exceeds its own standard error.
    """

    parameters: Table
    states: Table
    one_step: Arrays
    iterated: Arrays | None
    simulated: bool
    notes: tuple[str, ...]
    efficiency: Table | None = None
    _path: str = "Viterbi"

    def __repr__(self) -> str:
        training = "Viterbi training" if self._path == "Viterbi" else "training on the decoded path"
        blocks = [
            f"How far {training} on endless data moves this model\n{self.parameters!r}",
            f"The chain, and what its {self._path} path shows\n{self.states!r}",
            "\n".join(textwrap.fill(note, 100) for note in self.notes),
        ]
        if self.efficiency is not None:
            title = "Standard errors times the root of n, and the n from which VT's bias is larger"
            blocks.insert(2, f"{title}\n{self.efficiency!r}")
        return "\n\n".join(blocks).rstrip()


def viterbi_bias(
    model: HMM,
    lengths: ArrayLike | None = None,
    *,
    decoder: Decoder | None = None,
    correction: Correction | None = None,
    fixed: Fixed = (),
    iterate: bool | None = None,
    efficiency: bool | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    **predictors: Any,
) -> BiasReport:
    """Report how Viterbi training and the Viterbi path would err, if `model` were the truth.

    Parameters
    ----------
    model : HMM
    lengths : array_like of int, optional
        The data are endlessly many sequences of these lengths. The default is one endless one.
    decoder : callable, optional
        ``decoder(model, X, lengths) -> path``, as in `fit`. The report is then about its path, and
        a note says so if that path cannot identify the model.
    correction : Correction, optional
        Where the limits come from. The default is the most exact one that applies. One that
        simulates is run 16 times, by default on 131,072 steps each, and 8 of the runs are iterated.
    fixed : names, or dict
        What the training holds, as in `fit`.
    iterate : bool, optional
        Whether to follow the training, for up to 300 steps, to where it ends. By default that is
        done for models of up to 100 entries.
    efficiency : bool, optional
        Whether to compare the adjusted trainers' standard errors with those of maximum likelihood,
        which takes some seconds. By default that is done for iterated models of up to 30 entries.
    random_state : int or numpy.random.Generator, optional
        Seeds any simulation.
    n_jobs : int, optional
        Threads. The result does not depend on it.
    progress : bool or "auto"
    **predictors
        The `covariates`, `regressors`, `offset` and `times` that the model takes, as for
        `HMM.sample`. The endless data repeat their rows, which `lengths` cuts into sequences.

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> model = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])
    >>> viterbi_bias(model, iterate=False).states["path_share"].round(2).tolist()
    [0.72, 0.28]
    """
    held = _with_derived(held_entries(checked_model(model), fixed), model, False)
    lengths = None if lengths is None else np.diff(offsets_of(lengths))
    terms = Inputs.for_model(model, lengths, predictors)
    decoder = agreed_decoder(decoder, correction)
    subject = "Viterbi" if decoder is None else "decoded"
    iterated_by, by_default = correction, correction is None
    if correction is None:
        correction = default_correction(model, lengths, decoder is None)
        # Integrating over several dimensions is worth it once, but not at every step.
        support, d = model.emission.support, model.emission.n_features
        iterated_by = MonteCarloCorrection() if d > 1 and support and not support.integer else None
    elif not isinstance(correction, Correction):
        raise TypeError(f"correction must be an instance of a Correction, not {correction!r}")
    seed, threads = int(generator_for(random_state).integers(2**63)), checked_jobs(n_jobs)
    common = _ACCURATE_FOR, _STEPS_IN_RUN, seed, random_state is not None
    run_all: Any = partial(thread_map, n_jobs=threads)

    def setting(run: int) -> Setting:
        return Setting(*common, run, None, None, None, run_all, terms, decoder)

    def limit(run: int, guess: HMM, fixed: Fixed = fixed, by: Correction | None = None) -> Limit:
        adapted = (by or correction).adapted(setting(run))
        return adapted.limit(guess, truth=model, lengths=lengths, fixed=fixed)

    limits = [limit(0, model)]
    simulated = bool(limits[0].n_simulated) or limits[0].stderr is not None
    limits += [limit(run, model) for run in range(1, _RUNS if simulated else 1)]
    biases = _pooled("one_step", [_bias(found, model) for found in limits])
    errors = limits[0].stderr
    if errors is not None and all(found.model == limits[0].model for found in limits):
        # This correction keeps to its own seed, so only it knows its errors.
        limits = limits[:1]
        biases["one_step_se"] = _with_derived(errors, model, np.nan)
    if by_default and simulated:  # only a run keeps its draws, and so settles
        iterated_by = MonteCarloCorrection()
    if any(held[name].any() for name in model.transitions.domains):
        # The path has its own transitions, whatever training holds.
        limits = [limit(run, model, ()) for run in range(len(limits))]
    notes = _unvisited(limits, f"The {subject} path")

    size = sum(value.size for value in model.parameters.values())
    end = None
    if iterate or (iterate is None and size <= _MOST_ENTRIES_ITERATED):
        repeated = len(limits) > 1 or isinstance(iterated_by, MonteCarloCorrection)
        runs, n_runs, simulated = [], _ITERATED_RUNS if repeated else 1, simulated or repeated
        settled = _SETTLED if decoder is None else _NEARLY_SETTLED
        with progress_bar(progress, "Viterbi training", n_runs) as bar:
            for run in range(n_runs):
                runs.append(_iterated(partial(limit, run, by=iterated_by), model, settled))
                bar.update()
        ends = [end for end, _ in runs]
        biases |= _pooled("iterated", [_bias(end, model) for end in ends])
        notes += _unvisited(ends, "In the end, training")
        notes += sorted({trouble for _, trouble in runs if trouble})
        if not any(trouble or last.share.min() < _NO_SHARE for last, trouble in runs):
            end = ends[0].model
    elif iterate is None:
        notes.append("Pass iterate=True to see where the training ends; for this model it is slow.")
    compared, sandwich = None, Sandwich(model, lengths, fixed, setting(_RUNS))
    if efficiency or (
        efficiency is None and "iterated" in biases and size <= _MOST_ENTRIES_COMPARED
    ):
        try:
            columns = efficiency_columns(sandwich, end, biases.get("iterated"), threads)
            compared = entries_table(model, {"value": quantities(model), **columns}, held)
        except DecoderError:
            raise
        except ValueError as error:
            notes.append(f"The trainers' standard errors are left out: {error}")
    elif decoder is not None and efficiency is None and not sandwich.identifies():
        notes.append(f"The adjusted trainers would fail: {Unidentified()}")
    if model.transitions.n_covariates:
        notes.append("Transition probabilities and dwell times are at the chain's centre.")
    notes += ["+/- gives Monte Carlo standard errors."] * simulated

    names = [*model.parameters, *model.transitions.derived_domains]
    means = {title: {name: arrays[name] for name in names} for title, arrays in biases.items()}
    parameters = entries_table(model, {"value": quantities(model), **biases}, held)
    tables = parameters, _state_table(model, _shares(model, lengths, terms, seed), limits)
    one_step, iterated = means["one_step"], means.get("iterated")
    return BiasReport(*tables, one_step, iterated, simulated, tuple(notes), compared, subject)


def _with_derived(arrays: Arrays, model: HMM, unknown: float) -> Arrays:
    """Add what the tables show besides the parameters: a chain's matrix, a mixture's weights."""
    matrix = arrays.get("transmat", np.full(model.transmat.shape, unknown))
    derived = {name: np.full(value.shape, unknown) for name, value in quantities(model).items()}
    return {**derived, "transmat": matrix, "weights": matrix[0], **arrays}


def _iterated(
    limit: Callable[[HMM], Limit], truth: HMM, settled: float
) -> tuple[Limit, str | None]:
    """Iterate the limit until it settles. A simulation keeps its draws, so it settles too."""
    scales = dict.fromkeys(truth.parameters, np.ones(())) | truth.emission.scales()
    if truth.transitions.timed:  # rates have units
        scales |= truth.transitions.scales()
    model, latest = truth, limit(truth)
    for count in range(1, _MOST_ITERATIONS):
        change = difference(latest.model, model)
        tolerance = max(settled, latest.error)
        if all((np.abs(step) <= tolerance * scales[n]).all() for n, step in change.items()):
            return latest, None
        try:
            model, latest = latest.model, limit(latest.model)
        except DecoderError:
            raise
        except ValueError as error:
            return latest, f"'iterated' is after {count} steps, when the correction failed: {error}"
    return latest, f"'iterated' is after {_MOST_ITERATIONS} steps, when training was still moving."


def _bias(limit: Limit, model: HMM) -> Arrays:
    bias, emission = changes(limit.model, model), model.emission
    for name in emission.domains.keys() - emission.shared:
        bias[name][emission.pooled(limit.share) < _NO_SHARE] = np.nan
    return bias


def _pooled(title: str, runs: list[Arrays]) -> dict[str, Arrays]:
    """Average over the runs that saw each entry. Several runs also give the errors "..._se"."""
    if len(runs) == 1:
        return {title: runs[0]}
    means, errors = {}, {}
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        count = (~np.isnan(values)).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            means[name] = np.nansum(values, axis=0) / count
            squares = np.nansum(np.square(values - means[name]), axis=0)
            errors[name] = np.sqrt(squares / (count * (count - 1)))
    return {title: means, f"{title}_se": errors}


def _unvisited(limits: list[Limit], subject: str) -> list[str]:
    states = np.flatnonzero(np.max([limit.share for limit in limits], axis=0) < _NO_SHARE).tolist()
    listed = f"state{'s' * (len(states) > 1)} {', '.join(map(str, states))}"
    return [f"{subject} gives less than {_NO_SHARE:g} of the steps to {listed}."] * bool(states)


def _shares(model: HMM, lengths: np.ndarray | None, terms: Inputs | None, seed: int) -> np.ndarray:
    """Give each state's share of the steps: under covariates, from a long simulation."""
    if terms is None or not model.transitions.varies or not terms.given:
        return np.add(*occupancy(model, lengths, None))
    n_rows = len(next(iter(terms.given.values())))
    copies = -(-_RUNS * _STEPS_IN_RUN // n_rows)
    offsets = offsets_of([n_rows * copies] if lengths is None else np.tile(lengths, copies))
    given, rng = terms.at(np.arange(offsets[-1])), np.random.default_rng(seed)
    states = draw_states(model, offsets, given, rng)
    over = model.transitions.is_exact[np.roll(states, 1)]  # the sequence has ended by then
    over[offsets[:-1]] = False
    return np.bincount(states[~over], None, model.n_states) / (~over).sum()


def _state_table(model: HMM, shares: np.ndarray, limits: list[Limit]) -> Table:
    runs = [
        {"share": run.share, "dwell": np.where(run.share > 0, run.model.dwell_times, np.nan)}
        for run in limits
    ]
    columns: dict[str, Sequence[object]] = {"state": state_keys(model)}
    for name, values in ("share", shares), ("dwell", model.dwell_times):
        columns[name] = values.tolist()
        columns |= {t: mean[name].tolist() for t, mean in _pooled(f"path_{name}", runs).items()}
    return Table.of_columns(columns)
