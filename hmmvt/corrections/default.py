"""Choosing the most exact correction that applies."""

from typing import Any

from hmmvt.corrections.base import Correction, Limit
from hmmvt.corrections.cells import NotExact
from hmmvt.corrections.exact import ExactCorrection
from hmmvt.corrections.gaussian_line import is_gaussian
from hmmvt.corrections.monte_carlo import MonteCarloCorrection
from hmmvt.estimation.held import Fixed
from hmmvt.model import HMM

# Beyond these, a simulation that is accurate enough for the fit costs much less.
_MOST_DIMENSIONS = 3
_MOST_STATES_IN_SPACE = 6
_MOST_STATES_BY_QUADRATURE = 16
_MOST_DISCRETE_COLUMNS = 12


class _ExactWherePossible(ExactCorrection):
    """Simulates if a family proves, only when it is tried, too wide or impossible to integrate."""

    _most_points = 1 << 18

    def limit(
        self, model: HMM, truth: HMM | None = None, lengths: Any = None, fixed: Fixed = ()
    ) -> Limit:
        try:
            return super().limit(model, truth, lengths, fixed)
        except NotExact:
            simulation = MonteCarloCorrection()
        if self._setting is not None:
            simulation = simulation.adapted(self._setting)
        return simulation.limit(model, truth, lengths, fixed)


def default_correction(model: HMM, lengths: Any = None, complete: bool = True) -> Correction:
    """Choose for `model`. Data are `complete` if they have no gaps and no known states."""
    if complete and model.chain == "iid" and _integrating_pays(model.emission):
        return _ExactWherePossible()
    return MonteCarloCorrection()


def _integrating_pays(emission: Any) -> bool:
    K, d, support = emission.n_states, emission.n_features, emission.support
    if support is None:
        return False
    if support.integer:
        return d <= _MOST_DISCRETE_COLUMNS
    if not is_gaussian(emission):
        return d == 1 and K <= _MOST_STATES_BY_QUADRATURE
    dimensions = min(d, K - 1) if emission.covariance_type == "tied" else d
    return d == 1 or (dimensions <= _MOST_DIMENSIONS and K <= _MOST_STATES_IN_SPACE)
