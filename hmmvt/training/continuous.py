"""Turning the arguments of a fit with times into a chain in continuous time."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.data.labels import known_states
from hmmvt.data.sequences import Sequences
from hmmvt.data.times import lack_digits, spell_dates
from hmmvt.errors import ArgumentError, DataWarning, FitWarning, warn_caller
from hmmvt.model import HMM
from hmmvt.passes.intervals import inputs_of_all
from hmmvt.training.naming import assign_names
from hmmvt.training.starts.sample import Sample
from hmmvt.training.starts.topology import allowed_transitions
from hmmvt.transitions import ContinuousTime, Transitions


def timed_chain(
    chain: Any,
    topology: Any,
    exact: Any,
    n_states: int,
    data: Sequences,
    names: tuple[str, ...] | None,
    first: bool = True,
) -> Transitions:
    """Give the chain for data with times: the caller's `chain`, or else one with unit rates.

    `names` are the states' own, if they have any yet. Labels that are text may name them here,
    if this is the `first` or only cluster.
    """
    if chain not in (None, "markov") and not getattr(chain, "timed", False):
        raise ArgumentError(
            "times", "need a chain in continuous time, so start from a ContinuousTime, or from none"
        )
    given = isinstance(chain, Transitions)
    if given and topology is not None:
        raise ValueError("chain has its own allowed moves, so leave topology out")
    allowed = chain.transmat > 0 if given else allowed_transitions(topology, n_states, staying=True)
    allowed &= ~np.eye(n_states, dtype=bool)
    if given and exact is not None and chain.in_each_cluster(lambda own: own) is not chain:
        if set(_listed(exact)) - set(chain.exact):
            raise ArgumentError("exact", f"is {exact}, but the start's are {list(chain.exact)}")
        exact = None
    wanted = _listed(chain.exact if given and exact is None else exact)
    labelled = names is None and data.context.state_names is not None
    if labelled and wanted:
        names = _name_the_states(data, wanted, allowed) if first else data.context.state_names
    states = [_number_of(state, names) for state in wanted]
    if labelled and not first and len(names or ()) != n_states and str in map(type, wanted):
        states = _ends(allowed, len(wanted))
    if given:
        return chain if tuple(states) == chain.exact else chain.replace(exact=states)
    leaving = np.isin(np.arange(n_states), states) & allowed.any(axis=1)
    if np.ndim(topology) == 2 and leaving.any() and allowed.sum() < n_states * (n_states - 1):
        order = f" The states are, in order, {list(names)}." if names else ""
        raise ValueError(
            f"an exact state is absorbing, but state {leaving.argmax()} (counted from 0) has "
            f"transitions out of it.{order}"
        )
    return ContinuousTime(allowed & ~leaving[:, None], exact=states)


def _listed(exact: Any) -> list[int | str]:
    single = isinstance(exact, str) or not isinstance(exact, Iterable)
    return [] if exact is None else [exact] if single else list(exact)


def _number_of(state: int | str, names: tuple[str, ...] | None) -> int:
    if isinstance(state, bool | np.bool_):
        raise ArgumentError("exact", f"must list states by name or number, not {state}")
    if not isinstance(state, str):
        return state
    if names is None or state not in names:
        known = f"the states are {list(names)}" if names else "the states have no names"
        raise ArgumentError("exact", f"names {state!r}, but {known}")
    return names.index(state)


def _ends(allowed: np.ndarray, count: int) -> list[int]:
    """Choose so many states to be exact: those that nothing leaves, or else the last."""
    absorbing, K = np.flatnonzero(~allowed.any(axis=1)).tolist(), len(allowed)
    return absorbing if len(absorbing) == count else list(range(K - count, K))


def with_exact_names(model: HMM, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Name each later cluster's exact states after the first's, as "1:dead", if no label has."""
    if names is None:
        return None
    named = list(names)
    for first, *others in model.transitions.exact_kinds:
        for cluster, state in enumerate(others, 1):
            if named[state] == f"state {state}" and named[first] != f"state {first}":
                named[state] = f"{cluster}:{named[first]}"
    return tuple(named)


def _name_the_states(
    data: Sequences, exact: list[int | str], allowed: np.ndarray
) -> tuple[str, ...]:
    """Where labels name only some states, put the exact ones last, or where nothing leaves."""
    names, K = data.context.state_names or (), len(allowed)
    if len(names) >= K:
        return names
    if len(names) == len(exact) == 1 and exact[0] in range(K):
        places = {names[0]: int(exact[0])}
    elif all(state in names for state in exact):
        places = dict(zip(map(str, exact), _ends(allowed, len(exact)), strict=True))
    else:
        raise ArgumentError("exact", f"must name some of the labels {list(names)}, not {exact}")
    free = (k for k in range(K) if k not in places.values())
    numbers = [places[name] if name in places else next(free) for name in names]
    full = assign_names(data, numbers, K)
    data.context = replace(data.context, state_names=full)
    return full


def check_exact_labels(model: HMM, sample: Sample) -> None:
    """Point out labels that cannot mean what the caller thinks, such as "alive" and "dead"."""
    if sample.source.data.labels is None:
        message = "only a label puts a row in an exact state, so without labels none is entered"
        warn_caller(f"{message}. Mark those rows with labels=", FitWarning)
        return
    labels = [known_states(part.labels) for part in sample.parts if part.labels is not None]
    found = set(np.unique(np.concatenate(labels)).tolist()) if labels else set()
    others = sorted(found - set(model.transitions.exact))
    n_living = model.n_states - len(model.transitions.exact)
    if others and others[0] >= 0 and n_living > 1:
        entered = len(found) > len(others)
        if len(others) == 1 or not entered:
            names = [model.state_names[k] if model.state_names else k for k in others]
            warn_caller(
                f"a label is a known state, and these put every row in {names}"
                f"{' or an exact state' if entered else ', and none in an exact state'}. Label "
                "the rows that enter an exact state with its name or number, and leave the label "
                "missing where the state is hidden.",
                FitWarning,
            )


def fitted_to_intervals(model: HMM, sample: Sample, rough: bool) -> HMM:
    """Tell a model how long the data's intervals are. A `rough` one gets rates to suit them."""
    sample.set_exact(model.schema.exact)
    data: Any = sample.data(model.emission)
    intervals = inputs_of_all(data)[:, -1]
    if spell_dates(data.predictors.arrays["times"]):
        warn_caller(
            "the times look like dates, as 20210822 does, but are subtracted as the numbers that "
            "they are. If they are dates, convert them.",
            DataWarning,
        )
    if lack_digits(data.predictors.arrays["times"], intervals):
        warn_caller(
            "the times have too few digits for their intervals, so rounding shows in those. Keep "
            "them as float64 from the beginning, or subtract an origin before converting them.",
            DataWarning,
        )
    if not intervals.any() and model.n_states > 1:
        warn_caller(
            "no time passes within any sequence, so the data say nothing of the rates. Check the "
            "times, and where each sequence begins.",
            FitWarning,
        )
    usual = float(np.median(intervals[intervals > 0])) if intervals.any() else 1.0

    def prepared(chain: Any) -> Transitions:
        chain, slower = chain.for_intervals(usual), usual * chain.n_states
        return chain.replace(intensities=chain.intensities / slower) if rough else chain

    return model.replace(transmat=model.transitions.in_each_cluster(prepared))
