"""The numbers that are reported about a model, and what to call each of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hmmvt.data.table import Table
from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.estimation.by_cluster import from_clusters, in_whole_numbering, share_of
from hmmvt.estimation.parameter_changes import difference
from hmmvt.estimation.parameters import layout_of
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE
from hmmvt.parameters.parametric import Arrays


class Entry(NamedTuple):
    """`quantities(model)[name][state, *rest]`; a `shared` one has no state axis.

    With `rows`, a state's entry is in the row that this gives for it.
    """

    label: str
    name: str
    rest: tuple[int, ...]
    shared: bool = False
    rows: tuple[int, ...] = ()

    def at(self, state: int) -> tuple[int, ...]:
        return self.rest if self.shared else (self.rows[state] if self.rows else state, *self.rest)


def state_titles(model: HMM) -> list[str]:
    """Give what each state is called in a heading or a legend."""
    return list(model.state_names or (f"state {k}" for k in range(model.n_states)))


def state_keys(model: HMM) -> Sequence[str | int]:
    """Give what stands for each state in a table's column of states: its name, or its number."""
    return model.state_names or range(model.n_states)


def quantities(model: HMM) -> dict[str, np.ndarray]:
    """Give the `parameters`, and the "weights", "dwell_times" and "transmat" they imply."""
    derived = {"weights": model.weights, "dwell_times": model.dwell_times}
    derived |= _typical_start(model) | from_clusters(model, lambda c: quantities(model.clusters[c]))
    derived |= model.transitions.derived_quantities()
    return {**derived, **model.parameters, "transmat": model.transmat}


def _typical_start(model: HMM) -> dict[str, np.ndarray]:
    """Give the probabilities that start covariates drive, at their means."""
    if not model.initial.n_covariates:
        return {}
    if model.initial.n_clusters > 1:
        return {"cluster_weights": model.cluster_weights}
    return {"startprob": model.startprob}


def changes(model: HMM, origin: HMM) -> dict[str, np.ndarray]:
    """Find how far each of the `quantities` of `model` is from that of `origin`."""
    new, found = quantities(model), difference(model, origin)
    for name, old in quantities(origin).items():
        if name not in found:  # an infinite stay may stay so
            found[name] = np.subtract(new[name], old, np.zeros(old.shape), where=new[name] != old)
    return found


def estimated(structure: HMM, held: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Mark the entries of `quantities` that a fit from `structure` could change."""
    marks = {}
    for name, domain in layout_of(structure).domains.items():
        value = structure.parameters[name]
        free = domain.tied(domain.free(value, held[name]))
        if domain.sums_to_one:
            free = ~held[name] & (value > 0) & free.any(axis=-1, keepdims=True)
        marks[name] = ~held[name] if domain is COVARIANCE else free
    start = {n: (v > 0) & marks["start_coefs"].any() for n, v in _typical_start(structure).items()}
    clusters = from_clusters(
        structure, lambda c: estimated(structure.clusters[c], share_of(structure, c, held))
    )
    return {**structure.transitions.influenced_quantities(marks), **start, **clusters, **marks}


def emission_entries(model: HMM) -> Iterator[Entry]:
    """Name the emission's entries by column, symbol and component."""
    rows = tuple(model.emission.of_state.tolist())
    for prefix, family, columns in () if model.emission.shows_states else leaves(model.emission):
        names = [model.columns[j] if model.columns else j for j in columns]
        for name, value in family.parameters.items():
            shared, matrix = name in family.shared, family.domains[name] is COVARIANCE
            shape = value.shape if shared else value.shape[1:]
            axes = _axis_names(family, shape, matrix, names)
            if isinstance(family, Regression) and name == "coefs":
                axes = [family.row_names(names), model.term_names(family, columns)]
            elif prefix == f"{names[0]}." or (model.columns is None and len(names) == 1):
                axes = [axis if len(axis) > 1 else [None] for axis in axes]
            for index in np.ndindex(shape):
                if not matrix or index[-2] <= index[-1]:
                    words = [axis[i] for axis, i in zip(axes, index, strict=True)]
                    inside = ", ".join(str(word) for word in words if word is not None)
                    label = prefix + name + (f"[{inside}]" if inside else "")
                    yield Entry(label, prefix + name, index, shared, rows)


def _axis_names(
    family: Emission, shape: tuple[int, ...], matrix: bool, names: Sequence[object]
) -> list[Sequence[object]]:
    if hasattr(family, "symbols") and shape == (len(family.symbols),):
        return [family.symbols]
    axes: list[Sequence[object]] = [range(size) for size in shape]
    by_component = "mixing" in family.domains and len(shape) > 2 * matrix
    if by_component and shape[0] == family.parameters["mixing"].shape[-1]:
        axes[0] = [f"component {m}" for m in axes[0]]
    for axis in range(len(shape))[-1 - matrix :]:
        if isinstance(axes[axis], range) and shape[axis] == len(names):
            axes[axis] = names
    return axes


def chain_entries(model: HMM) -> Iterator[Entry]:
    """Name the entries of the chain's own parameters. Its matrix and effects are shown apart."""
    chain, effects = model.transitions, model.transitions.reported_effects()
    apart = chain.reported_matrix, effects and effects.name
    for name, value in chain.parameters.items():
        # In a chain that varies, the first axis may well be the covariates', whatever its length.
        shared = len(value) != model.n_states or chain.varies
        shape = value.shape if shared else value.shape[1:]
        for index in np.ndindex(shape) if name not in apart else ():
            inside = f"[{', '.join(map(str, index))}]" if np.prod(shape) > 1 else ""
            yield Entry(name + inside, name, index, shared)


def has_entry(model: HMM, entry: Entry, state: int | None) -> bool:
    """Tell whether an entry means anything in a state. An exact one emits nothing."""
    exact = state in model.transitions.exact and not entry.shared
    return not (exact and entry.name in model.emission.domains)


def start_options(model: HMM) -> list[str]:
    """Name the clusters, or else the first states, among which start covariates choose."""
    if model.initial.n_clusters > 1:
        return [f"cluster {c}" for c in np.flatnonzero(model.cluster_weights)]
    return [state_titles(model)[k] for k in np.flatnonzero(model.startprob)]


Placed = tuple[Entry, int | None, tuple[int, ...]]


def parameter_entries(model: HMM) -> Iterator[Placed]:
    """List every parameter's entries with their state and place, but no forbidden transition."""
    emitted = _placed(emission_entries(model), model.n_states)
    yield from (placed for placed in emitted if has_entry(model, *placed[:2]))
    if model.initial.n_clusters == 1:
        yield from _entries_of_chain(model)
    else:
        for c, (prefix, states, *_) in enumerate(model.cluster_parts):
            for entry, state, place in _entries_of_chain(in_whole_numbering(model, c)):
                entry = entry._replace(label=prefix + entry.label, name=prefix + entry.name)
                yield entry, None if state is None else states.start + state, place
            yield Entry(f"cluster_weights[{c}]", "cluster_weights", (c,), True), None, (c,)
    if model.initial.n_covariates:
        options, terms = start_options(model), model.names_of("start_covariates")
        for g, t in product(range(1, len(options)), range(len(terms))):
            label = f"start_coefs[{options[g]}, {terms[t]}]"
            yield Entry(label, "start_coefs", (0, g, t), True), None, (0, g, t)


def _placed(entries: Iterable[Entry], n_states: int) -> Iterator[Placed]:
    for entry in entries:
        for state in [None] if entry.shared else range(n_states):
            yield entry, state, entry.at(state or 0)


def _entries_of_chain(model: HMM) -> Iterator[Placed]:
    shares = [Entry("weights", "weights", ())] * model.transitions.independent
    shares += [Entry("startprob", "startprob", ())] * (not model.stationary)
    yield from _placed((*chain_entries(model), *shares), model.n_states)
    if effects := model.transitions.reported_effects():
        terms = enumerate(model.covariate_names)
        for (source, target), (term, name) in product(effects.pairs, terms):
            label = f"{effects.name}[to {state_keys(model)[target]}, {name}]"
            yield Entry(label, effects.name, (target, term)), source, (source, target, term)
    if not model.transitions.independent:
        name = model.transitions.reported_matrix
        matrices = model.transitions.parameters | model.transitions.derived_quantities()
        for source, target in np.argwhere(matrices.get(name, model.transmat)).tolist():
            label = f"{name}[to {state_keys(model)[target]}]"
            yield Entry(label, name, (target,)), source, (source, target)


def entries_table(
    model: HMM, columns: Mapping[str, Arrays], left_out: Arrays | None = None
) -> Table:
    """Tabulate arrays like the `quantities`, with a row for each entry that is not `left_out`."""
    keys = state_keys(model)
    return Table(
        {"parameter": entry.label, "state": None if state is None else keys[state]}
        | {title: float(arrays[entry.name][place]) for title, arrays in columns.items()}
        for entry, state, place in parameter_entries(model)
        if left_out is None or not left_out[entry.name][place]
    )
