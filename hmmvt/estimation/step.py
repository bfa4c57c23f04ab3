"""The M-step: from statistics to a valid model."""

import numpy as np

from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.model import HMM
from hmmvt.parameters.parametric import checked_update
from hmmvt.passes.job import Statistics


def m_step(model: HMM, statistics: Statistics, constraints: Constraints) -> Step:
    """Fit every free parameter to `statistics`, which were gathered under `model`."""
    if constraints.prior is not None:
        statistics = constraints.prior.augmented(model, statistics)
    emission, transitions, held = model.emission, model.transitions, constraints.held
    with np.errstate(all="ignore"):
        proposed = emission.update(statistics.emission, held)
        if model.stationary:
            chain = transitions.stationary_update(statistics.transitions, statistics.first, held)
        else:
            chain = transitions.update(statistics.transitions, held)
    if not emission.trusted_update:
        proposed = checked_update(emission, proposed, held)
    if not transitions.built_in:
        chain = checked_update(transitions, chain, held)
    vector = constraints.layout.flat({**proposed, **chain, "startprob": statistics.first})
    return constraints.admit(model, vector, statistics.observed)
