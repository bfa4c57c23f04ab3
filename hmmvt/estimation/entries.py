"""The numbers that are reported about a model, and what to call each of them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.estimation.parameter_changes import difference
from hmmvt.estimation.parameters import layout_of
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE


class Entry(NamedTuple):
    """`quantities(model)[name][state, *rest]`; a `shared` one has no state axis."""

    label: str
    name: str
    rest: tuple[int, ...]
    shared: bool = False

    def at(self, state: int) -> tuple[int, ...]:
        return self.rest if self.shared else (state, *self.rest)


def state_titles(model: HMM) -> list[str]:
    """Give what each state is called in a heading or a legend."""
    return list(model.state_names or (f"state {k}" for k in range(model.n_states)))


def state_keys(model: HMM) -> Sequence[Any]:
    """Give what stands for each state in a table's column of states: its name, or its number."""
    return model.state_names or range(model.n_states)


def quantities(model: HMM) -> dict[str, np.ndarray]:
    """Give the `parameters`, and the "weights", "dwell_times" and "transmat" they imply."""
    derived = {"weights": model.weights, "dwell_times": model.dwell_times}
    return {**derived, **model.parameters, "transmat": model.transmat}


def changes(model: HMM, origin: HMM) -> dict[str, np.ndarray]:
    """Find how far each of the `quantities` of `model` is from that of `origin`."""
    new, old = model.dwell_times, origin.dwell_times
    return {
        "weights": model.weights - origin.weights,
        "dwell_times": np.subtract(new, old, np.zeros(len(new)), where=new != old),
        **difference(model, origin),
        "transmat": model.transmat - origin.transmat,
    }


def estimated(structure: HMM, held: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Mark the entries of `quantities` that a fit from `structure` could change."""
    marks = {}
    for name, domain in layout_of(structure).domains.items():
        value = structure.parameters[name]
        free = domain.tied(domain.free(value, held[name]))
        if domain.sums_to_one:
            free = ~held[name] & (value > 0) & free.any(axis=-1, keepdims=True)
        marks[name] = ~held[name] if domain is COVARIANCE else free
    return {**structure.transitions.influenced_quantities(marks), **marks}


def emission_entries(model: HMM) -> Iterator[Entry]:
    """Name the emission's entries by column, symbol and component."""
    for prefix, family, columns in leaves(model.emission):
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
                    yield Entry(label, prefix + name, index, shared)


def _axis_names(family: Any, shape: tuple[int, ...], matrix: bool, names: list[Any]) -> list[Any]:
    if hasattr(family, "symbols") and shape == (len(family.symbols),):
        return [family.symbols]
    axes: list[Any] = [range(size) for size in shape]
    by_component = "mixing" in family.domains and len(shape) > 2 * matrix
    if by_component and shape[0] == family.mixing.shape[-1]:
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


def parameter_entries(model: HMM) -> Iterator[tuple[Entry, int | None, tuple[int, ...]]]:
    """List every parameter's entries with their state and place, but no forbidden transition."""
    states = range(model.n_states)
    own = [Entry("weights", "weights", ())] * model.transitions.independent
    own += [Entry("startprob", "startprob", ())] * (not model.stationary)
    for entry in (*emission_entries(model), *chain_entries(model), *own):
        for state in [None] if entry.shared else states:
            yield entry, state, entry.at(state or 0)
    if effects := model.transitions.reported_effects():
        for (source, target), (term, name) in product(
            effects.pairs, enumerate(model.covariate_names)
        ):
            label = f"{effects.name}[to {state_keys(model)[target]}, {name}]"
            yield Entry(label, effects.name, (target, term)), source, (source, target, term)
    if not model.transitions.independent:
        name = model.transitions.reported_matrix
        for source, target in np.argwhere(getattr(model.transitions, name)).tolist():
            yield (
                Entry(f"{name}[to {state_keys(model)[target]}]", name, (target,)),
                source,
                (source, target),
            )
