"""Finding out whether a family's `update` maximises, or only improves."""

import numpy as np

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.parameters.parametric import checked_update

_PROBE_STEPS = 256  # for each state, beyond two for each feature
_STILL = 1e-6  # of a parameter's scale


def _updated(emission: Emission, sums: Arrays, held: Arrays) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        proposed = emission.update(sums, held)
    return checked_update(emission, proposed, held)


def fits_at_once(emission: Emission, missing: np.ndarray | None = None) -> bool:
    """Tell whether one `update` reaches the maximum: on a trial sample, a second does not move.

    The sample takes its gaps from the mask `missing` (m, d).
    """
    if emission.needs is not None:  # only least squares does, and not with every constraint
        return False
    K = emission.n_states
    states = np.repeat(np.arange(K), _PROBE_STEPS + 2 * emission.n_features)
    X = np.asarray(emission.sample(states, np.random.default_rng(0)), np.float64)
    X, weights = X.reshape(len(states), -1), np.eye(K)[states]
    if missing is not None:
        gaps = missing[np.arange(len(X)) * len(missing) // len(X)]
        X = np.where(gaps & ~gaps.all(axis=1, keepdims=True), np.nan, X)
    held = {name: np.zeros(value.shape, bool) for name, value in emission.parameters.items()}
    try:
        once = emission.replace(**_updated(emission, emission.statistics(X, weights), held))
        twice = _updated(once, once.statistics(X, weights), held)
    except ValueError:  # the trial collapsed, so nothing is known
        return False
    scales = emission.scales()
    return all(
        (np.abs(domain.difference(twice[name], getattr(once, name))) <= _STILL * scales[name]).all()
        for name, domain in emission.domains.items()
    )
