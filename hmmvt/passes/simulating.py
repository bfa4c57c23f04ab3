"""Drawing states and observations, under whatever covariates and regressors a model takes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.labels import in_states
from hmmvt.data.predictor_reader import sorted_out
from hmmvt.data.sequences import Sequences, offsets_of
from hmmvt.data.steps import holds_sequences
from hmmvt.emissions.base import Emission, Needs
from hmmvt.emissions.feedback import explodes
from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import ExplosiveWarning, warn_caller
from hmmvt.passes.design import predictors_for
from hmmvt.passes.exact import with_gaps
from hmmvt.passes.follow_up import continued_visits
from hmmvt.passes.intervals import INTERVALS, chain_inputs, with_intervals
from hmmvt.passes.model import Model
from hmmvt.transitions.initial import Draw


class Inputs(NamedTuple):
    """What a simulation of some data keeps as it was.

    Attributes
    ----------
    given : dict of ndarray of shape (m, p)
        The covariates or intervals, regressors and offset. They repeat if the data are longer.
    starts : ndarray of shape (S,)
        The rows at which sequences start.
    firsts : ndarray of shape (S, d)
        The observations there, from which an autoregression sets out.
    ended : ndarray of shape (S,), optional
        Which sequences ended in an exact state.
    """

    given: Mapping[str, np.ndarray]
    starts: np.ndarray
    firsts: np.ndarray
    ended: np.ndarray | None = None

    @classmethod
    def of(cls, data: Sequences, exact: tuple[int, ...] = ()) -> "Inputs":
        """Take them from checked data in memory, for a chain with these `exact` states."""
        starts, given = data.offsets[:-1], with_intervals(data.given, data.offsets)
        ended = in_states(data.labels[data.offsets[1:] - 1], exact) if exact else None
        return cls(given, starts, data.values[starts].astype(np.float64), ended)

    @classmethod
    def for_model(
        cls, model: Model, lengths: ArrayLike | None, given: Mapping[str, object]
    ) -> "Inputs | None":
        """Check what an HMM is `given` with no data. Without `lengths`, it is one sequence."""
        if not (model.conditional or given):
            return None
        sizes = (
            sum(map(len, values)) if holds_sequences(values) else len(values)
            for values in sorted_out((), given)[1].values()
        )
        offsets = offsets_of([next(sizes, 1)] if lengths is None else lengths)
        firsts = np.full((len(offsets) - 1, model.emission.n_features), np.nan)
        return cls(
            with_intervals(predictors_for(model, offsets, given), offsets), offsets[:-1], firsts
        )

    def at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Give the arrays at some rows."""
        return {
            role: values.take(rows % len(values), axis=0) for role, values in self.given.items()
        }

    def before(self, rows: np.ndarray, emission: Emission) -> np.ndarray:
        """Give a past (m, lags, d) for the sequences that start at these `rows`."""
        places = self.starts.searchsorted(rows).clip(max=len(self.starts) - 1)
        firsts = np.where((self.starts[places] == rows)[:, None], self.firsts[places], np.nan)
        return firsts[:, None].repeat((emission.needs or Needs()).lags, axis=1)


def draw_states(
    model: Model,
    offsets: np.ndarray,
    given: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    after: int | None = None,
    age: int = 0,
) -> np.ndarray:
    """Draw an HMM's states, as `Transitions.sample_path` does, under the `given` arrays."""
    covariates = chain_inputs(given, offsets, 0, offsets[-1])
    starting = given.get("start_covariates", covariates[:, :0])[offsets[:-1]]
    draw = Draw(offsets, covariates, starting, rng, after, age)
    return model.initial.sample_path(model.transitions, draw)


def draw_values(
    emission: Emission,
    states: np.ndarray,
    offsets: np.ndarray,
    given: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    before: np.ndarray | None = None,
) -> np.ndarray:
    """Draw encoded observations (n, d). The arguments are those of `Emission.sample_given`."""
    return np.reshape(emission.sample_given(states, rng, given, offsets, before), (len(states), -1))


class Pattern(NamedTuple):
    """The gaps (m, d), known states (m,) and terms that a simulation imitates. The masks repeat.

    If `labelled` (m, K) holds sets of states, a step's label says whether its state is in the set.
    """

    missing: np.ndarray | None = None
    labelled: np.ndarray | None = None
    terms: Inputs | None = None

    @property
    def is_plain(self) -> bool:
        return self.missing is None and self.labelled is None and self.terms is None

    def followed_up(self, lengths: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """Continue the sequences that ended in an exact state; also give the new `lengths`."""
        terms = self.terms
        if terms is None or terms.ended is None or len(terms.ended) != len(lengths):
            return self, lengths
        inputs, offsets = terms.given[INTERVALS], offsets_of(lengths)
        sequences, rows, intervals = continued_visits(inputs[:, -1], offsets, terms.ended)
        observed = (rows >= offsets[sequences]) & (rows < offsets[sequences + 1])
        # Each keeps its last covariates.
        covariates = inputs[np.where(observed, rows, offsets[sequences + 1] - 1), :-1]
        given = terms.at(rows) | {INTERVALS: np.column_stack([covariates, intervals])}
        missing, labelled = (mask if mask is None else mask[rows % len(mask)] for mask in self[:2])
        lengths = np.bincount(sequences)
        terms = Inputs(given, lengths.cumsum() - lengths, terms.firsts)
        return Pattern(missing, labelled, terms), lengths

    def hide_and_label(self, simulated: Sequences, states: np.ndarray, rows: np.ndarray) -> None:
        """Give `simulated` steps the gaps and known states of the data's `rows`."""
        if self.missing is not None:
            hidden = self.missing.take(rows % len(self.missing), axis=0)
            simulated.values, simulated.gaps = np.where(hidden, np.nan, simulated.values), True
        if self.labelled is not None:
            marks = self.labelled[rows % len(self.labelled)]
            single = marks.ndim == 1
            simulated.labels = np.where(marks, states, -1) if single else _sets(marks, states)


def _sets(sets: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Give each set (n, K) or its complement, whichever holds the state; or the state if known."""
    known = states[:, None] == np.arange(sets.shape[1])
    inside = (sets & known).any(axis=1, keepdims=True)
    return np.where(sets.sum(axis=1, keepdims=True) == 1, known, sets == inside)


def decoded(model: Model, draws: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Turn `draws` (n, d) into the caller's kind of data, with gaps in any exact states."""
    values = model.emission.decode(draws)
    if not model.transitions.exact or model.emission.shows_states:
        return values
    return with_gaps(values, model.transitions.is_exact[states])


def warn_if_explosive(emission: Emission, states: np.ndarray) -> None:
    """Point out an autoregression whose draws along this path would never settle."""
    parts = (family for _, family, _ in leaves(emission) if isinstance(family, Regression))
    if any(part.lags and explodes(part.response, part.coefs, part.lags, states) for part in parts):
        warn_caller(
            "this autoregression is explosive, so its simulated values grow without bound",
            ExplosiveWarning,
        )
