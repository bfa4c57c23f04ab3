"""Standard errors of Viterbi training and its adjustments, from the model alone.

Every adjusted trainer ends where the step on the data equals its limit. So its error is the
step's own error, divided by the slope of the limit as the truth moves. Plain Viterbi training
ends where the step stays put, so there the slope is that of the decoder less its limit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmmvt.corrections.base import Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.corrections.endless import FEWEST_SEQUENCES
from hmmvt.corrections.identification import Unidentified, identified_slopes
from hmmvt.corrections.simulated.monte_carlo import MonteCarloCorrection
from hmmvt.emissions.base import Emission
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.entries import changes, estimated
from hmmvt.estimation.gradient import gathering_family, gradient_from
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.information import delta_method, entries_of
from hmmvt.estimation.parameter_changes import (
    change_between,
    decorrelated,
    decorrelated_change,
    precisions,
)
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.estimation.uncertainty import Arrays
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics

MOST_PARAMETERS = 500  # well below the number of batches
_BATCHES = 2048  # which find a standard error to within 1.6%
# A batch spans many visits, so that batches are nearly independent, within bounds on the time.
_SHORTEST_BATCH, _LONGEST_BATCH, _VISITS_IN_BATCH = 1 << 10, 1 << 15, 50
_ACCURATE_FOR = 10**6  # steps of data; it sets the effort of numerical integration
# Observations to simulate: for all slopes, which takes some seconds, and the bounds for each one.
_ALL_SLOPES, _FEWEST_STEPS, _MOST_STEPS = 1 << 27, 1 << 20, 1 << 23
_SHARE_FOR_RUNS = 4  # a run is slower, but its noise mostly cancels between neighbouring models
_WIDTH, _WIDEST = 0.1, 0.4  # of one observation's standard error; for a logarithm
_NARROW_WIDTH = 1e-3  # where there is no noise to stand out from
_FLAT = 1e-6  # of the greatest slope; anything flatter is rounding
_FEW_BATCHES = 512  # for a look at whether a decoder's path identifies a small model
# Along a direction on which the path says little: half the width of a difference, in one
# observation's standard errors, and the noise that is aimed at, in correlation.
_WEAK_WIDTH, _WEAK_NOISE = 0.07, 0.007
_RARE = 0.005  # any path may pass over so unlikely an event, which only costs that one its error
_INVOLVED = 0.05  # the share of an entry's change along flat directions that undetermines it


class Slope(NamedTuple):
    """The `widths` of central differences, and the equation's `response(offset, above, below)`."""

    widths: np.ndarray
    response: Callable[[np.ndarray, Parameters, Parameters], np.ndarray]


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
        return self._errors(self.truth, self._slope_in_truth, resting)

    def plain_errors(self, end: HMM) -> Arrays:
        """Find the errors of plain Viterbi training about its `end` on endless data."""
        return self._errors(end, self._slope_in_decoder, None)

    def identifies(self, resting: Mapping[str, np.ndarray] | None = None) -> bool:
        """Tell whether the path bears on all but the `resting` entries, unless they are many."""
        constraints = Constraints(self.truth, self.fixed)
        chart = Coordinates(self.truth, constraints.held)
        if len(chart.origin) > MOST_PARAMETERS:
            return True
        moving = ~chart.gathered(self._resting(self.truth, constraints, resting)).astype(bool)

        n_batches = _FEW_BATCHES if 16 * len(chart.origin) < _FEW_BATCHES else _BATCHES
        influences, _, n_steps = self._influences(self.truth, constraints, n_batches)
        try:
            self._decoder_slopes(chart, influences, n_steps, moving)
        except Unidentified:
            return False
        return True

    def _decoder_slopes(
        self, chart: Coordinates, influences: np.ndarray, n_steps: float, moving: np.ndarray
    ) -> np.ndarray:
        """Find the slopes for a caller's decoder, some of which may be too small for batches."""
        rare = {n: chart.domains[n].sums_to_one & (v < _RARE) for n, v in chart.values.items()}
        moving = moving & ~chart.gathered(rare).astype(bool)
        widest = np.where(chart.logarithmic, _WIDEST, 2 * _WIDTH * chart.units())

        def derivative(direction: np.ndarray) -> np.ndarray:
            offset = np.zeros(len(moving))
            offset[moving] = direction
            width = min(_WEAK_WIDTH, 1 / np.abs(offset / widest).max())
            size = np.clip(0.5 / (_WEAK_NOISE * width) ** 2, _FEWEST_STEPS, _MOST_STEPS)
            simulation = MonteCarloCorrection(int(size)).adapted(self.setting)
            truths = (chart.parameters_at(chart.origin + way * offset) for way in (width, -width))
            above, below = (
                simulation.limit(self.truth, truth.model, self.lengths, self.fixed).model
                for truth in truths
            )
            change = change_between(above, chart.centre) - change_between(below, chart.centre)
            return decorrelated(chart.centre, change) / (2 * width)

        scores = self._scores(chart, len(influences))
        slopes = influences.T @ scores
        slopes[:, moving] = identified_slopes(influences, scores[:, moving], n_steps, derivative)
        return slopes

    def _scores(self, chart: Coordinates, n_batches: int) -> np.ndarray:
        family = gathering_family(chart, self.truth, chart.origin)
        parts = self._batches(self.truth, n_batches, family)
        return np.array([gradient_from(part, chart, self.truth) for part in parts])

    def _slope_in_truth(
        self, chart: Coordinates, influences: np.ndarray, n_steps: float, moving: np.ndarray
    ) -> Slope:
        """By the likelihood-ratio identity it is the covariance of the step and the score.

        Differences of limits would need far more simulation, above all for rare transitions.
        """
        if self.setting.decoder is not None:
            slopes = self._decoder_slopes(chart, influences, n_steps, moving)
        else:
            slopes = influences.T @ self._scores(chart, _BATCHES)
        # Inverting a covariance that is estimated from the batches overstates the errors so much.
        slopes *= (1 - (len(chart.origin) + 1) / _BATCHES) ** -0.5
        return Slope(chart.differences(_NARROW_WIDTH), lambda offset, *_: 2 * slopes @ offset)

    def _slope_in_decoder(self, chart: Coordinates, *_: object) -> Slope:
        widths, limit = _WIDTH * chart.units(), self._limits(max(len(chart.origin), 1))

        def response(offset: np.ndarray, above: Parameters, below: Parameters) -> np.ndarray:
            followed = change_between(limit(above.model), Parameters.of(limit(below.model)))
            return decorrelated(chart.centre, change_between(above, below) - followed)

        return Slope(np.where(chart.logarithmic, np.minimum(widths, _WIDEST), widths), response)

    def _errors(
        self,
        model: HMM,
        slope: Callable[[Coordinates, np.ndarray, float, np.ndarray], Slope],
        resting: Mapping[str, np.ndarray] | None,
    ) -> Arrays:
        constraints = Constraints(model, self.fixed)
        chart, free = Coordinates(model, constraints.held), estimated(model, constraints.held)
        if (size := len(chart.origin)) > MOST_PARAMETERS:
            raise ValueError(
                f"the sandwich formula is used for at most {MOST_PARAMETERS} free parameters, and "
                f"this model has {size:,}; use hmmvt.analysis.bootstrap(result)"
            )
        rests = self._resting(model, constraints, resting)
        left_out = chart.gathered(rests).astype(bool)

        influences, units, n_steps = self._influences(model, constraints, _BATCHES)
        if self.setting.decoder is not None:
            # Its path can start where the law all but forbids, and that would swamp the rest.
            for name in model.initial.domains:
                units[chart.centre.layout.places[name]][rests[name].ravel()] = 0
        widths, response = slope(chart, influences, n_steps, ~left_out)
        influences *= units * np.sqrt(n_steps)
        slopes = np.zeros((len(units), size))
        derivatives = {name: np.zeros((*mask.shape, size)) for name, mask in free.items()}
        for i in np.flatnonzero(~left_out):
            offset = widths * (np.arange(size) == i)
            above, below = (chart.parameters_at(chart.origin + way) for way in (offset, -offset))
            if length := np.linalg.norm(decorrelated_change(above, below) * units):
                slopes[:, i] = response(offset, above, below) * units / length
                for name, change in changes(above.model, below.model).items():
                    derivatives[name][..., i] = change / length
            else:  # it belongs to a state that the path never visits
                left_out[i] = True

        outputs, gains, inputs = np.linalg.svd(slopes[:, ~left_out], full_matrices=False)
        steep = gains > _FLAT * gains.max(initial=0.0)
        factor = np.asarray(np.linalg.qr(influences @ outputs[:, steep] / gains[steep], "r"))
        root, flat = (factor @ inputs[steep]).T, inputs[~steep].T
        errors, unknown = {}, entries_of(chart, left_out)
        for name, mask in free.items():
            error = delta_method(derivatives[name][..., ~left_out], root, flat, _INVOLVED)
            error = np.where(unknown.get(name, np.False_) | rests[name], np.nan, error)
            errors[name] = np.where(mask, error, 0.0)
        return errors

    def _resting(
        self, model: HMM, constraints: Constraints, given: Mapping[str, np.ndarray] | None
    ) -> Arrays:
        """Mark the entries that get no errors: those `given`, and a law with few sequences."""
        free = estimated(model, constraints.held)
        rests = {name: np.zeros(mask.shape, bool) for name, mask in free.items()}
        rests.update(given or {})
        if self.lengths is None or len(self.lengths) < FEWEST_SEQUENCES:
            rests |= {name: free[name] for name in model.initial.domains if "startprob" in name}
        return rests

    def _batches(
        self, model: HMM, n_batches: int, family: Emission | None = None
    ) -> tuple[Statistics, ...]:
        """Pass over simulated batches, which are the same at every call."""
        stays = self.truth.dwell_times / self.truth.transitions.usual_interval
        length = _VISITS_IN_BATCH * stays[stays < np.inf].max(initial=1.0)
        n_steps = n_batches * int(np.clip(length, _SHORTEST_BATCH, _LONGEST_BATCH))
        simulation = MonteCarloCorrection().adapted(self.setting)
        return simulation.batches(model, self.truth, self.lengths, n_steps, n_batches, family)[0]

    def _influences(
        self, model: HMM, constraints: Constraints, n_batches: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Find how far each batch moves the step on them all, as (batches, entries).

        Also give the entries' precisions for one step of data, and the number of steps.
        """
        parts = self._batches(model, n_batches)
        total = sum(parts[1:], parts[0])
        flat = Parameters.of(model)
        step = m_step(flat, total, constraints).parameters
        steps = (m_step(flat, total + part, constraints).parameters for part in parts)
        rows = np.array([decorrelated_change(other, step) for other in steps])
        units = precisions(flat, total * (1 / total.weight), constraints)
        return rows - rows.mean(axis=0), units, total.weight

    def _limits(self, n_parameters: int) -> Callable[[HMM], HMM]:
        """Make a function of the decoder that is exact enough to take slopes of."""
        correction = default_correction(self.truth, self.lengths, self.setting.complete)

        def limit(decoder: HMM, n_simulated: int) -> Limit:
            setting = replace(self.setting, n_steps=_ACCURATE_FOR, n_simulated=n_simulated)
            return correction.adapted(setting).limit(decoder, self.truth, self.lengths, self.fixed)

        size = min(max(_ALL_SLOPES // n_parameters, _FEWEST_STEPS), _MOST_STEPS)
        if self.setting.decoder is not None:  # it may be slow
            size = _FEWEST_STEPS // _SHARE_FOR_RUNS
        elif limit(self.truth, _FEWEST_STEPS).stderr is None:
            size //= _SHARE_FOR_RUNS
        return lambda decoder: limit(decoder, size).model
