"""The text that `print(result)` shows."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, product
from typing import Protocol

import numpy as np

from hmmvt.data.table import Table
from hmmvt.emissions.regression import Regression
from hmmvt.emissions.tied import distinct_states
from hmmvt.estimation.boundary import MOST_STATES_SOLVED, boundary_value
from hmmvt.estimation.by_cluster import in_whole_numbering, share_of
from hmmvt.estimation.entries import (
    Entry,
    chain_entries,
    emission_entries,
    has_entry,
    start_options,
    state_keys,
    state_titles,
)
from hmmvt.estimation.uncertainty import Uncertainty
from hmmvt.model import HMM
from hmmvt.parameters.parametric import Arrays
from hmmvt.transitions.base import Effects

_MOST_STATES, _STATES_IF_ABRIDGED, _MOST_ROWS = 8, 5, 40
_MOST_STATES_TABULATED = 2048  # the tables are cut from several dense matrices
_WIDTH = 100
_NORMAL_95 = 1.959963984540054


class Summarised(Protocol):
    """What a summary reads of a `FitResult`."""

    model: HMM
    method: str
    converged: bool
    stop_reason: str
    n_iter: int
    monte_carlo_error: float | None

    @property
    def log_likelihood(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def n_parameters(self) -> int: ...
    @property
    def n_observations(self) -> float: ...


def summary_text(
    result: Summarised,
    scored: bool,
    stderr: Arrays | None,
    boundary: Callable[[], Arrays],
    notes: list[str],
) -> str:
    """Lay out a result. It is `scored` if its likelihood is known; `notes` go at the end."""
    if result.model.n_states > _MOST_STATES_TABULATED:
        return f"{_heading(result, scored)}\n\nresult.model.parameters holds the values."
    cells = _Cells(result.model, stderr, boundary())
    return _laid_out(_heading(result, scored), cells, notes)


def interval_text(
    result: Summarised, score: str, intervals: Uncertainty, notes: list[str], states: Sequence[int]
) -> str:
    """Lay out a result with a `score` line of its own, and `intervals` for some of its `states`."""
    cells = _Intervals(intervals)
    cells.states, cells.complete = states[:_MOST_STATES], len(states) <= _MOST_STATES
    return _laid_out(f"{_heading(result, False)}\n{score}", cells, notes)


def _laid_out(heading: str, cells: "_Cells", notes: list[str]) -> str:
    model = cells.model
    blocks = [heading, *(cells.tables() if model.initial.n_clusters == 1 else cells.clusters())]
    if model.transitions.n_covariates:
        where = (
            "the mean" if any(c.reported_effects() for *_, c in model.cluster_parts) else "typical"
        )
        notes = [*notes, f"The chain's probabilities and dwell times are at {where} covariates."]
    if model.initial.n_covariates:
        blocks.append(cells.start_effects())
        drawn = "Weights" if model.initial.n_clusters > 1 else "Probabilities of first states"
        notes = [*notes, f"{drawn} are at the mean start covariates."]
    if model.transitions.timed:
        notes = [
            *notes,
            "Intensities and dwell times are in the units of times, or days for dates.",
        ]
    if cells.at_boundary:
        notes = [*notes, "(boundary): at the edge of its range, where no standard error applies."]
    if cells.undetermined:
        notes = [*notes, "(-): not determined by the data, or resting on a floor or other limit."]
    if cells.abridged or not cells.complete:
        notes = [*notes, "This is abridged; result.model.parameters holds every value."]
    return "\n\n".join([*blocks, "\n".join(textwrap.fill(note, _WIDTH) for note in notes)]).rstrip()


def _counted(count: float, noun: str) -> str:
    return f"{count:,.12g} {noun}{'s' * (count != 1)}"


def _heading(result: Summarised, scored: bool) -> str:
    model = result.model
    kind = model.transitions.model_title()
    family = type(emission := distinct_states(model.emission)).__name__
    if isinstance(emission, Regression):
        family = f"{type(emission._template).__name__} regression"
    states = _counted(model.n_states, f"{family} state")
    if emission.n_states < model.n_states:
        states += f" that share {_counted(emission.n_states, 'emission')}"
    outcome = "Converged" if result.converged else "NOT CONVERGED"
    lines = [
        f"{kind} with {states}, fitted by {result.method!r}",
        f"{outcome} after {_counted(result.n_iter, 'step')}: {result.stop_reason}",
    ]
    if scored:
        lines.append(
            f"Log-likelihood {result.log_likelihood:.3f}, AIC {result.aic:.2f}, "
            f"BIC {result.bic:.2f} ({_counted(result.n_parameters, 'free parameter')}, "
            f"{_counted(result.n_observations, 'observation')})"
        )
    if result.monte_carlo_error is not None:
        lines.append(f"Monte Carlo error: {result.monte_carlo_error:.2g} of the sampling error")
    return "\n".join(lines)


class _Cells:
    """Writes entries as "value (standard error)", and remembers what needs a footnote."""

    def __init__(self, model: HMM, stderr: Arrays | None, boundary: Arrays) -> None:
        self.model, self.stderr, self.boundary = model, stderr, boundary
        self.values = {
            "dwell_times": model.dwell_times,
            "transmat": model.transmat,
            **model.transitions.derived_quantities(),
            **model.parameters,
        }
        K = model.n_states
        if K <= MOST_STATES_SOLVED or model.stationary or model.transitions.independent:
            self.values.setdefault("weights", model.weights)
        if model.initial.n_covariates and model.initial.n_clusters == 1:
            self.values["startprob"] = model.startprob
        self.values["cluster_weights"] = model.cluster_weights
        self.complete = K <= _MOST_STATES
        self.states: Sequence[int] = range(K if self.complete else _STATES_IF_ABRIDGED)
        self.undetermined = self.at_boundary = self.abridged = False

    def _cell(self, name: str, place: tuple[int, ...]) -> str:
        value = float(self.values[name][place])
        if self.boundary[name][place]:
            self.at_boundary = True
            edge = boundary_value(name, np.array(value), self.model.transitions.timed)
            return f"{edge:g} (boundary)"
        if self.stderr is None:
            return f"{value:.6g}"
        error = float(self.stderr[name][place])
        if not error > 0:
            self.undetermined |= error != 0
            return f"{value:.4g} ({'fixed' if error == 0 else '-'})"
        # Enough digits to show a change of a tenth of the standard error.
        digits = math.ceil(math.log10(max(abs(value) / error, 1))) + 2 if value < math.inf else 0
        return f"{value:.{min(max(digits, 4), 15)}g} ({float(f'{error:.2g}'):g})"

    def _grid(self, corner: str, titles: list[str], rows: Iterable[tuple[str, list[str]]]) -> str:
        titles = [corner, *(titles[state] for state in self.states)]
        more = {} if self.complete else {"...": "..."}
        return str(Table(dict(zip(titles, [a, *b], strict=False)) | more for a, b in rows))

    def tables(self) -> list[str]:
        chain, blocks = self.model.transitions, [self.by_state()]
        if not chain.independent:
            blocks.append(self.transitions())
        if (effects := chain.reported_effects()) and effects.pairs:
            blocks.append((self.ratios if effects.ratios else self.effects)(effects))
        return blocks

    def clusters(self) -> list[str]:
        model, blocks = self.model, []
        self.complete = len(model.clusters) <= _MOST_STATES
        for c in range(min(len(model.clusters), _MOST_STATES)):
            stderr = self.stderr and share_of(model, c, self.stderr)
            cells = _Cells(in_whole_numbering(model, c), stderr, share_of(model, c, self.boundary))
            blocks += [f"Cluster {c}, of weight {self._cell('cluster_weights', (c,))}"]
            blocks += cells.tables()
            self.undetermined |= cells.undetermined
            self.at_boundary |= cells.at_boundary
            self.abridged |= cells.abridged or not cells.complete
        return blocks

    def start_effects(self) -> str:
        (first, *others), terms = start_options(self.model), self.model.names_of("start_covariates")
        self.abridged |= len(others) > _MOST_STATES or len(terms) > _MOST_ROWS
        return str(
            Table(
                {"log-odds": term}
                | {
                    f"{option} against {first}": self._cell("start_coefs", (0, g, t))
                    for g, option in enumerate(others[:_MOST_STATES], 1)
                }
                for t, term in enumerate(terms[:_MOST_ROWS])
            )
        )

    def by_state(self) -> str:
        model = self.model
        entries = list(islice(emission_entries(model), _MOST_ROWS + 1))
        self.abridged = len(entries) > _MOST_ROWS
        of_chain = list(islice(chain_entries(model), _MOST_ROWS + 1))
        self.abridged |= len(of_chain) > _MOST_ROWS
        entries = [*entries[:_MOST_ROWS], *of_chain[:_MOST_ROWS]]
        chain = {
            "startprob": "startprob",
            "weights": "weights" if model.transitions.independent else "stationary law",
            "dwell_times": "dwell time",
        }
        entries += [Entry(label, name, ()) for name, label in chain.items() if name in self.values]
        rows = []
        for entry in entries:
            states = self.states[:1] if entry.shared else self.states
            label = entry.label + " (all states)" * entry.shared
            cells = [
                self._cell(entry.name, entry.at(state)) if has_entry(model, entry, state) else ""
                for state in states
            ]
            rows.append((label, cells))
        return self._grid("", state_titles(model), rows)

    def effects(self, effects: Effects) -> str:
        states, names = state_keys(self.model), self.model.covariate_names
        word = "against" if self.model.transitions.independent else "to"
        self.abridged |= len(effects.pairs) > _MOST_STATES or len(names) > _MOST_ROWS
        rows = [{effects.title: name} for name in names[:_MOST_ROWS]]
        for i, j in effects.pairs[:_MOST_STATES]:
            first, second = (j, i) if word == "against" else (i, j)
            for term, row in enumerate(rows):
                title = f"{states[first]} {word} {states[second]}"
                row[title] = self._cell(effects.name, (i, j, term))
        return str(Table(rows))

    def ratios(self, effects: Effects) -> str:
        states, rows = state_keys(self.model), []
        for (term, name), (i, j) in product(enumerate(self.model.covariate_names), effects.pairs):
            slope = self.values[effects.name][i, j, term]
            row = {"covariate": name, "transition": f"{states[i]} to {states[j]}"}
            with np.errstate(over="ignore"):
                row[effects.title] = np.exp(slope)
                if self.stderr is not None:
                    error = self.stderr[effects.name][i, j, term]
                    low, high = np.exp(slope + error * np.array([-_NORMAL_95, _NORMAL_95]))
                    missing = "fixed" if error == 0 else "-"
                    row["95% interval"] = f"{low:.4g} to {high:.4g}" if error > 0 else missing
            rows += [row] * (term > 0)
        self.abridged |= len(rows) > _MOST_ROWS
        return str(Table(rows[:_MOST_ROWS]))

    def transitions(self) -> str:
        states = state_keys(self.model)
        name = self.model.transitions.reported_matrix
        rows = [
            (f"from {states[i]}", [self._cell(name, (i, j)) for j in self.states])
            for i in self.states
        ]
        return self._grid(name, [f"to {state}" for state in states], rows)


class _Intervals(_Cells):
    """Writes entries as "value [lower, upper]"."""

    def __init__(self, intervals: Uncertainty) -> None:
        super().__init__(intervals.model, None, {})
        self.ends = intervals.lower, intervals.upper

    def _cell(self, name: str, place: tuple[int, ...]) -> str:
        value, low, high = (float(arrays[name][place]) for arrays in (self.values, *self.ends))
        if not low < high:
            return f"{value:.4g} ({'fixed' if low == high else '-'})"
        digits = min(math.ceil(math.log10(max(abs(value) / (high - low), 1))) + 2, 15)
        return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"
