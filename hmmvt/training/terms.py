"""Telling a fit's model where its terms lie, and checking that the data determine them."""

import numbers
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import each_leaf, inputs_of, leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import ArgumentError, DataError
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.model import HMM
from hmmvt.parameters.coefficients import Coefficients, Spread
from hmmvt.passes.design import check_predictors, steps_for, widths_of
from hmmvt.passes.encoding import check_features, encoded
from hmmvt.passes.source import Block, Source

_STEPS_AT_ONCE = 1 << 15  # bounds the memory of the lagged columns
_COLLINEAR = 1e-12  # of a term's variance: what the terms before it may leave unexplained
_CONSTANT = 1e-14  # of a term's size: its standard deviation


class _Moments(NamedTuple):
    """The number of rows, their mean, their scatter about it, and their extremes."""

    n_rows: int
    mean: np.ndarray
    scatter: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "_Moments":
        columns = np.array(rows.T, np.float64, order="C")
        low, high = columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)
        mean = columns.sum(axis=1) / max(len(rows), 1)
        columns -= mean[:, None]
        return cls(len(rows), mean, np.einsum("in,jn->ij", columns, columns), low, high)

    def joined(self, other: "_Moments") -> "_Moments":
        count, gap = self.n_rows + other.n_rows, other.mean - self.mean
        share = other.n_rows / max(count, 1)
        scatter = self.scatter + other.scatter + self.n_rows * share * np.outer(gap, gap)
        extremes = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Moments(count, self.mean + share * gap, scatter, *extremes)

    def spread(self, labels: list[str], needed: Callable[[], bool]) -> Spread:
        """Describe the columns. If they are `needed`, none may follow from the others."""
        centre, low, high = self.mean, self.low, self.high
        left = self.scatter / max(self.n_rows, 1)
        variances, root = left.diagonal().copy(), np.zeros(left.shape)
        for j, label in enumerate(labels):
            constant = low[j] >= high[j] or variances[j] <= (_CONSTANT * centre[j]) ** 2
            if constant or left[j, j] <= _COLLINEAR * variances[j]:
                if not needed():
                    return Spread.standard(centre)
                fault = "is constant" if constant else "is collinear with the columns before it"
                remedy = "Leave it out; the model has an intercept of its own"
                if "[T." in label:
                    remedy = "Drop any level that no observation has, or a factor that repeats one"
                raise DataError(
                    f"{label} {fault} among the steps that are fitted, so its coefficient cannot "
                    f"be estimated. {remedy}"
                )
            root[j, j:] = left[j, j:] / np.sqrt(left[j, j])
            left -= np.outer(root[j], root[j])
        farthest = np.maximum(high - centre, centre - low) ** 2 / variances
        return Spread(centre, root, float(np.sqrt(farthest.sum())))


def _moments_in(emission: Emission, block: Block, _: object) -> list[list[_Moments]]:
    """Describe the covariates, the start covariates, and each regression's terms where it is seen.

    There is a list of these for each piece of the block.
    """
    data, found = block.window, []
    lags = emission.needs.lags if emission.needs else 0
    for low in range(block.start, block.stop, _STEPS_AT_ONCE):
        high, known = min(low + _STEPS_AT_ONCE, block.stop), min(low, lags)
        piece = encoded(data.window(low - known, high), emission)
        arrays = {} if piece.predictors is None else piece.predictors.arrays
        steps = steps_for(emission, piece, known)
        covariates = arrays.get("covariates", steps[:, :0])[known:]
        if piece.predictors is not None and "covariates" in piece.predictors.filled:
            covariates = covariates[~piece.predictors.filled["covariates"][known:]]
        firsts = piece.offsets[(piece.offsets >= known) & (piece.offsets < piece.n_steps)]
        starting = arrays.get("start_covariates", piece.values[:, :0])[firsts]
        found.append([_Moments.of(covariates), _Moments.of(starting)])
        for (_, family, features), inputs in zip(
            leaves(emission), inputs_of(emission), strict=True
        ):
            if isinstance(family, Regression):
                terms = steps[:, inputs[len(features) + family.offset :]]
                unseen = np.isnan(steps[:, features]).all(axis=1)
                found[-1].append(_Moments.of(terms[~unseen] if unseen.any() else terms))
    return found


def fitted_to_terms(
    model: HMM, source: Source, listed: list[str | int], fixed: Fixed, prior: object
) -> HMM:
    """Tell a model where the data's terms lie, and which of them (`listed`) its states share."""
    emission, chain, data = model.emission, model.transitions, source.data
    initial = model.initial
    check_predictors(data, widths_of(model))
    if emission.needs is None and listed:
        raise ArgumentError("shared", "names terms of a regression, so give regressors or lags")
    slopes = [name for name, domain in chain.domains.items() if isinstance(domain, Coefficients)]
    if emission.needs is None and not (slopes or initial.n_covariates):
        return model
    if slopes and model.stationary and np.any(getattr(prior, "startprob", 0)):
        raise ArgumentError("prior", "can have no startprob, since covariates set the start law")
    check_features((data.n_steps, source.n_features), emission)
    pieces = [
        moments for block in source.survey(partial(_moments_in, emission)) for moments in block
    ]
    covariates, starting, *terms = (
        reduce(_Moments.joined, moments) for moments in zip(*pieces, strict=True)
    )
    if emission.needs and emission.needs.lags and not all(moments.n_rows for moments in terms):
        raise DataError(f"no step has its {emission.needs.lags} lags, so none can be fitted")

    def labels_of(role: str, width: int) -> list[str]:
        return [data.predictors.label(role, j) for j in range(width)] if data.predictors else []

    def is_free(*names: str) -> bool:
        held = held_entries(model, fixed)
        return not all(held[name].all() for name in names)

    if slopes:
        labels = labels_of("covariates", chain.n_covariates)
        chain = chain.for_terms(covariates.spread(labels, partial(is_free, *slopes)))
    if initial.n_covariates:
        labels = labels_of("start_covariates", initial.n_covariates)
        initial = initial.for_terms(starting.spread(labels, partial(is_free, "start_coefs")))
    parts, unknown = iter(leaves(emission)), list(listed)

    def prepared(family: Emission) -> Emission:
        prefix, _, features = next(parts)
        if not isinstance(family, Regression):
            return family
        names, p = model.term_names(family, features), family.needs.n_regressors
        labels = labels_of("regressors", p) + [f"the term {name!r}" for name in names[1 + p :]]
        spread = terms.pop(0).spread(labels, partial(is_free, f"{prefix}coefs"))
        marks = [_marked(term, names, p) for term in listed]
        unknown[:] = [
            t for t, marked in zip(listed, marks, strict=True) if t in unknown and not any(marked)
        ]
        choices.update(dict.fromkeys(names))
        return family.for_terms(spread, np.sum([[False] * len(names), *marks], axis=0) > 0)

    choices: dict[str, None] = {}
    emission = each_leaf(emission, prepared)
    if unknown:
        raise ArgumentError(
            "shared",
            f"has {unknown[0]!r}, which is none of this model's terms. They are {list(choices)}; "
            "give their names or positions, or 'regressors' or 'lags'",
        )
    return model.replace(emission=emission, transmat=chain, startprob=initial.argument)


def _marked(term: str | int, names: list[str], n_regressors: int) -> list[bool]:
    """Mark the coefficients that one entry of `shared` stands for."""
    places = range(len(names))
    if isinstance(term, numbers.Integral):
        return [term in (j, j - len(names)) for j in places]
    if term in names:
        return [name == term for name in names]
    if term in ("regressors", "lags"):
        return [j > 0 and (j <= n_regressors) == (term == "regressors") for j in places]
    # A formula's factor, such as C(sex), has a term for each level.
    return [name.startswith((f"{term}[", f"{term}.", f"C({term})[")) for name in names]
