"""The views of the data in which default starts look for a regression's states."""

from dataclasses import replace

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.emissions.regression import Regression
from hmmvt.model import HMM
from hmmvt.passes.design import steps_for

_MOST_TILTS = 6


def views_for(pooled: HMM, data: Sequences) -> list[Sequences]:
    """Give the data with other values, from a model whose states are all the `pooled` regression.

    Residuals show states that differ in level or spread, the features themselves those that
    persist, and residuals times a term those whose slopes differ.
    """
    steps = steps_for(pooled.emission, data)
    features = steps[:, : pooled.emission.n_features]
    residuals, tilts = features.copy(), []
    for (_, family, own), inputs in zip(
        leaves(pooled.emission), inputs_of(pooled.emission), strict=True
    ):
        if isinstance(family, Regression):
            given, spread = steps[:, inputs], family.coefficient_domain.spread
            means = family.take([0]).expectations_at(given)[:, 0]
            residuals[:, own] -= np.nan_to_num(means)
            terms = (given[:, len(own) + family.offset :] - spread.centre).T
            tilts += [(own, term) for term in np.linalg.solve(spread.root.T, terms)]
    views = [residuals, features]
    for own, term in tilts[:_MOST_TILTS]:
        views += [residuals.copy()]
        views[-1][:, own] *= np.tanh(2 * term)[:, None]
    return [replace(data, values=values) for values in views]
