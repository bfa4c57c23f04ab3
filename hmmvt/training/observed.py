"""Settling the states of a fit in which they are observed."""

from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import guess_for
from hmmvt.errors import ImpossibleDataError
from hmmvt.model import HMM
from hmmvt.passes.encoding import encoded
from hmmvt.passes.intervals import inputs_of_all, row_error
from hmmvt.training.naming import assign_names
from hmmvt.training.starts.sample import Sample


def observed_family(emission: Any, n_states: int | None, topology: Any, sample: Sample) -> Emission:
    """Make the family. By default it has as many states as the topology, or else as the data."""
    data = sample.source.data
    if isinstance(emission, Emission):
        if n_states not in (None, emission.n_states):
            raise ValueError(f"{emission.n_states} states are observed, not {n_states}")
        n_states = emission.n_states
    elif n_states is None and not isinstance(topology, str) and np.ndim(topology) > 1:
        n_states = np.shape(topology)[-1]
    elif n_states is None and sample.source.n_features == 1:
        shown = sample.guess(guess_for("categorical", None, data.context.categories), 1)
        n_states = shown.parameters["probs"].shape[1]
    family = sample.guess(guess_for(emission, None, data.context.categories), n_states or 1)
    if (found := data.context.state_names) is not None:  # labels that are text name those states
        names = names_shown(family) or ()
        if unknown := [name for name in found if name not in names]:
            raise ValueError(f"the label {unknown[0]!r} is not among the observed states")
        assign_names(data, [*map(names.index, found)], len(names))
        data.context = replace(data.context, state_names=None)
    return family


def check_changes(model: HMM, sample: Sample) -> None:
    """Name a first observed state, or a change, that a chain in continuous time cannot make."""
    emission = model.emission
    reach = emission.pooled(emission.pooled(model.transmat).T).T > 0
    for data in (encoded(part, emission) for part in sample.parts):
        steps = np.flatnonzero(~np.isnan(data.values[:, 0]))
        states, sequences = (
            data.values[steps, 0].astype(int),
            data.offsets.searchsorted(steps, "right"),
        )
        opening = np.isin(steps, data.offsets) & model.transitions.is_exact[states]
        if (opening := opening & (emission.pooled(model.startprob)[states] == 0)).any():
            fault = "the sequence begins in an exact state, so it says nothing of the rates"
            raise row_error(data, int(steps[opening][0]), fault, "Drop it", ImpossibleDataError)
        passing = np.diff(np.cumsum(inputs_of_all(data)[:, -1] > 0)[steps]) > 0
        sources, targets = states[:-1], states[1:]
        sudden = ~passing & (sources != targets) & ~model.transitions.is_exact[targets]
        if (wrong := (np.diff(sequences) == 0) & (sudden | ~reach[sources, targets])).any():
            first = int(wrong.argmax())
            pair = "from {!r} to {!r}".format(*emission.decode(states[first : first + 2]).tolist())
            why = "in no time" if sudden[first] else "in a way that the transitions do not allow"
            remedy = "Mend the row, or if states can be misread, use emission='categorical'"
            fault, step = f"the state changes {why}", int(steps[first + 1])
            error = row_error(data, step, f"{fault}, {pair}", remedy, ImpossibleDataError)
            error.cause = f"{fault}. {remedy}"  # the command's values are only codes
            raise error


def names_shown(family: object) -> tuple[str, ...] | None:
    """Name observed states by their values, unless those are the states' numbers."""
    if not (isinstance(family, Emission) and family.shows_states and not family.has_ties):
        return None
    symbols = family.settings["states"]
    return None if symbols == tuple(range(len(symbols))) else tuple(map(str, symbols))
