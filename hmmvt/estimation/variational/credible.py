"""Posterior standard deviations and credible intervals."""

import numpy as np

from hmmvt.estimation.entries import quantities
from hmmvt.estimation.uncertainty import Uncertainty
from hmmvt.estimation.variational.posterior import Posterior
from hmmvt.model import HMM
from hmmvt.transitions.long_run import absorbed_shares

_DRAWS, _MOST_DRAWN_ENTRIES = 2000, 1 << 22


def credible_intervals(posterior: Posterior, model: HMM, level: float) -> Uncertainty:
    """Describe the marginal laws. Those of a chain's long-run shares come from seeded draws."""
    tails, values = ((1 - level) / 2, (1 + level) / 2), quantities(model)
    found = {name: np.array([np.zeros(own.shape), own, own]) for name, own in values.items()}
    for name, (deviation, quantile) in posterior.marginals().items():
        for row, own in zip(found[name], (deviation, *map(quantile, tails)), strict=True):
            row[...] = own.reshape(row.shape) if own.size == row.size else own
    if (law := posterior.chain.get("transmat")) is not None:
        stays = found["transmat"].diagonal(0, 1, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.where(stays[0] > 0, stays[0] * np.square(model.dwell_times), 0.0)
            found["dwell_times"] = np.array([slopes, *(1 / (1 - stays[1:]))])
        if model.transitions.independent:
            found["weights"] = stays
        else:
            count = min(_DRAWS, max(_MOST_DRAWN_ENTRIES // law.counts.size, 20))
            odds = np.random.default_rng(0).gamma(law.counts, size=(count, *law.counts.shape))
            odds = np.maximum(odds, 1e-100 * (law.counts > 0))
            shares = [
                absorbed_shares(own / own.sum(axis=1)[:, None], model.startprob) for own in odds
            ]
            found["weights"] = np.array(
                [np.std(shares, axis=0), *np.quantile(shares, tails, axis=0)]
            )
    stderr, lower, upper = ({name: own[row] for name, own in found.items()} for row in range(3))
    return Uncertainty(model, stderr, lower, upper, level, "the variational posterior")
