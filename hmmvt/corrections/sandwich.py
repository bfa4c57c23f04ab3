"""Standard errors of Viterbi training and its adjustments, from the model alone.

Every adjusted trainer ends where the step on the data equals its limit. So its error is the
step's own error, divided by the slope of the limit as the truth moves. Plain Viterbi training
ends where the step stays put, so there the slope is that of the decoder less its limit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmmvt.corrections.base import Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.corrections.endless import FEWEST_SEQUENCES
from hmmvt.corrections.simulated.monte_carlo import MonteCarloCorrection
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.entries import changes, estimated
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.information import entries_of
from hmmvt.estimation.moves import decorrelated, move_between, precisions
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM

Arrays = dict[str, np.ndarray]

MOST_PARAMETERS = 500  # each takes two limits
_BATCHES = 2048  # which find a standard error to within 1.6%
_SHORTEST_BATCH, _LONGEST_BATCH, _VISITS_IN_BATCH = 1 << 10, 1 << 15, 50
_ACCURATE_FOR = 10**6  # steps of data; it sets the effort of numerical integration
_ALL_SLOPES, _FEWEST_STEPS, _MOST_STEPS = 1 << 27, 1 << 20, 1 << 23  # to simulate
_SHARE_FOR_RUNS = 4  # a run is slower, but its noise mostly cancels between neighbouring models
_STRIDE, _LONGEST_STRIDE = 0.1, 0.4  # of one observation's standard error; for a logarithm
_FLAT = 1e-6  # of the greatest slope
_INVOLVED = 0.05  # the share of an entry's move along flat directions that undetermines it


@dataclass(frozen=True)
class Sandwich:
    """Fits that hold `fixed`, to data from `truth` with these `lengths` and `setting`.

    Errors are for one step of data, in the shapes of the model's `quantities`. A held entry has 0,
    and one that the Viterbi path does not determine has NaN.
    """

    truth: HMM
    lengths: np.ndarray | None
    fixed: Fixed
    setting: Setting

    def adjusted_errors(self, resting: Mapping[str, np.ndarray] | None = None) -> Arrays:
        """Find the errors of the adjusted trainers, with the `resting` entries held."""

        def response(above: HMM, below: HMM, limit: Callable[[HMM, HMM], HMM]) -> np.ndarray:
            return move_between(limit(self.truth, above), limit(self.truth, below))

        return self._errors(self.truth, response, resting)

    def plain_errors(self, end: HMM) -> Arrays:
        """Find the errors of plain Viterbi training about its `end` on endless data."""

        def response(above: HMM, below: HMM, limit: Callable[[HMM, HMM], HMM]) -> np.ndarray:
            followed = move_between(limit(above, self.truth), limit(below, self.truth))
            return move_between(above, below) - followed

        return self._errors(end, response, None)

    def _errors(
        self,
        model: HMM,
        response: Callable[..., np.ndarray],
        resting: Mapping[str, np.ndarray] | None,
    ) -> Arrays:
        constraints = Constraints(model, self.fixed)
        chart, free = Coordinates(model, constraints.held), estimated(model, constraints.held)
        if (size := len(chart.origin)) > MOST_PARAMETERS:
            raise ValueError(
                f"the sandwich formula is used for at most {MOST_PARAMETERS} free parameters, and "
                f"this model has {size:,}; use hmmvt.analysis.bootstrap(result)"
            )
        rests = {name: np.zeros(mask.shape, bool) for name, mask in free.items()}
        rests.update(resting or {})
        if not model.stationary and (self.lengths is None or len(self.lengths) < FEWEST_SEQUENCES):
            rests["startprob"] = free["startprob"]
        left_out = chart.gathered(rests).astype(bool)

        influences, units = self._influences(model, constraints)
        strides, limit = _STRIDE * chart.units(), self._limits(max(size, 1))
        strides = np.where(chart.logarithmic, np.minimum(strides, _LONGEST_STRIDE), strides)
        slopes = np.zeros((len(units), size))
        moves = {name: np.zeros((*mask.shape, size)) for name, mask in free.items()}
        for i in np.flatnonzero(~left_out):
            stride = strides * (np.arange(size) == i)
            above, below = (chart.model_at(chart.origin + way) for way in (stride, -stride))
            if length := np.linalg.norm(decorrelated(model, move_between(above, below)) * units):
                slopes[:, i] = decorrelated(model, response(above, below, limit)) * units / length
                for name, change in changes(above, below).items():
                    moves[name][..., i] = change / length
            else:  # it belongs to a state that the path never visits
                left_out[i] = True

        outputs, gains, inputs = np.linalg.svd(slopes[:, ~left_out], full_matrices=False)
        steep = gains > _FLAT * gains.max(initial=0.0)
        roots: Any = np.linalg.qr(influences * units @ outputs[:, steep] / gains[steep], "r")
        errors, unknown = {}, entries_of(chart, left_out)
        for name, mask in free.items():
            with np.errstate(invalid="ignore"):
                own = moves[name][..., ~left_out] @ inputs.T
                error, flat, whole = (
                    np.hypot.reduce(part, axis=-1, initial=0.0)
                    for part in (own[..., steep] @ roots.T, own[..., ~steep], own)
                )
                known = (error > 0) & (error < np.inf) & (flat <= _INVOLVED * whole)
            known &= ~(unknown.get(name, np.False_) | rests[name])
            errors[name] = np.where(mask, np.where(known, error, np.nan), 0.0)
        return errors

    def _influences(self, model: HMM, constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
        """Give rows (batches, entries) whose squares sum to the step's long-run covariance.

        Also give the entries' precisions for one step.
        """
        stays = self.truth.dwell_times
        length = _VISITS_IN_BATCH * stays[stays < np.inf].max(initial=1.0)
        n_steps = _BATCHES * int(np.clip(length, _SHORTEST_BATCH, _LONGEST_BATCH))
        simulation = MonteCarloCorrection().adapted(self.setting)
        parts = simulation._batches(model, self.truth, self.lengths, n_steps, _BATCHES)[0]
        total = sum(parts[1:], parts[0])
        step = m_step(model, total, constraints).model
        steps = (m_step(model, total + part, constraints).model for part in parts)
        rows = np.array([decorrelated(model, move_between(own, step)) for own in steps])
        units = precisions(model, total * (1 / total.weight), constraints)
        return (rows - rows.mean(axis=0)) * np.sqrt(total.weight), units

    def _limits(self, n_parameters: int) -> Callable[[HMM, HMM], HMM]:
        """Make a function of the decoder and the truth that is exact enough to take slopes of."""
        complete = self.setting.missing is None and self.setting.labelled is None
        correction = default_correction(self.truth, self.lengths, complete)

        def limit(decoder: HMM, truth: HMM, n_simulated: int) -> Limit:
            setting = replace(self.setting, n_steps=_ACCURATE_FOR, n_simulated=n_simulated)
            return correction.adapted(setting).limit(decoder, truth, self.lengths, self.fixed)

        size = min(max(_ALL_SLOPES // n_parameters, _FEWEST_STEPS), _MOST_STEPS)
        if limit(self.truth, self.truth, _FEWEST_STEPS).stderr is None:
            size //= _SHARE_FOR_RUNS
        return lambda decoder, truth: limit(decoder, truth, size).model
