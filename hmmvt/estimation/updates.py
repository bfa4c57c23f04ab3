"""Calling a family's `update`, which may be a user's own, and finding out what kind it is."""

import numpy as np

from hmmvt.emissions.base import Arrays, Emission

_PROBE_STEPS = 256  # for each state, beyond two for each feature
_STILL = 1e-6  # of a parameter's scale


def updated(emission: Emission, sums: Arrays, held: Arrays) -> dict[str, np.ndarray]:
    """Give each of the family's new parameters in its full shape, with NaN for no answer."""
    with np.errstate(all="ignore"):
        proposed = emission.update(sums, held)
    family, result = type(emission).__name__, {}
    for name, current in emission.parameters.items():
        if name not in proposed and not held[name].all():
            raise ValueError(
                f"{family}.update gave {list(proposed)}, but no {name!r}. Return it, or hold it "
                f"with fixed={name!r}"
            )
        value = np.asarray(proposed.get(name, current), np.float64)
        if value.size != current.size:
            raise ValueError(
                f"{family}.update gave {name} the shape {value.shape}, but it has the shape "
                f"{current.shape}"
            )
        result[name] = np.where(np.isfinite(value), value, np.nan).reshape(current.shape)
    return result


def fits_at_once(emission: Emission, missing: np.ndarray | None = None) -> bool:
    """Tell whether one `update` reaches the maximum: on a trial sample, a second does not move.

    The sample takes its gaps from the mask `missing` (m, d).
    """
    K = emission.n_states
    states = np.repeat(np.arange(K), _PROBE_STEPS + 2 * emission.n_features)
    X = np.asarray(emission.sample(states, np.random.default_rng(0)), np.float64)
    X, weights = X.reshape(len(states), -1), np.eye(K)[states]
    if missing is not None:
        gaps = missing[np.arange(len(X)) * len(missing) // len(X)]
        X = np.where(gaps & ~gaps.all(axis=1, keepdims=True), np.nan, X)
    held = {name: np.zeros(value.shape, bool) for name, value in emission.parameters.items()}
    try:
        once = emission.replace(**updated(emission, emission.statistics(X, weights), held))
        twice = updated(once, once.statistics(X, weights), held)
    except ValueError:  # the trial collapsed, so nothing is known
        return False
    scales = emission.scales()
    return all(
        (np.abs(domain.difference(twice[name], getattr(once, name))) <= _STILL * scales[name]).all()
        for name, domain in emission.domains.items()
    )
