"""Naming a model's states after labels that came as text."""

from collections.abc import Sequence

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Emission
from hmmvt.emissions.nested import seen_log_density
from hmmvt.passes.design import steps_for
from hmmvt.training.starts.sample import Sample

_IMPOSSIBLE = -1e100  # stands for log 0, which no assignment could compare


def state_names_for(sample: Sample, emission: Emission, given: bool) -> tuple[str, ...] | None:
    """Give the states' names, if the labels have any; a state that no label names gets a number.

    If the `emission` was `given`, each name goes to the state that fits its steps best, and the
    labels are renumbered to match.
    """
    data, K = sample.source.data, emission.n_states
    if (names := data.context.state_names) is None:
        return None
    if len(names) > K:
        shown = f"{list(names[:10])}{' and more' * (len(names) > 10)}"
        raise ValueError(f"the labels name {len(names)} states, {shown}, but the model has {K}")
    return assign_names(data, _best_states(sample, emission, len(names)) if given else None, K)


def assign_names(data: Sequences, states: Sequence[int] | None, K: int) -> tuple[str, ...]:
    """Give the labels' names to these `states`, or else to the first; list all K names."""
    names = data.context.state_names or ()
    if states is not None:  # in place, since a sample's windows are views of this copy
        data.labels[:] = np.append(states, -1)[data.labels]
    named = dict(zip(states or range(len(names)), names, strict=True))
    return tuple(named.get(k) or f"state {k}" + "*" * (f"state {k}" in names) for k in range(K))


def _best_states(sample: Sample, emission: Emission, n_names: int) -> list[int]:
    from scipy.optimize import linear_sum_assignment

    data = sample.data(emission)
    with np.errstate(divide="ignore"):
        logs = np.maximum(seen_log_density(emission, steps_for(emission, data)), _IMPOSSIBLE)
    fits = [logs[data.labels == code].sum(axis=0) for code in range(n_names)]
    return linear_sum_assignment(fits, maximize=True)[1].tolist()
