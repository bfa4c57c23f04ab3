"""Choosing the most exact correction that applies."""

import math
from contextlib import suppress
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.corrections.base import BuiltIn, Correction, Limit, NotExact, Setting
from hmmvt.corrections.mixture.exact import ExactCorrection
from hmmvt.corrections.mixture.gaussian_line import is_gaussian
from hmmvt.corrections.mixture.gaussian_space import dimensions_of_cells
from hmmvt.corrections.population.correction import PopulationCorrection
from hmmvt.corrections.population.strata import Sampler, even_sampler
from hmmvt.corrections.simulated.monte_carlo import MonteCarloCorrection
from hmmvt.corrections.two_state.correction import TwoStateCorrection
from hmmvt.emissions import Emission, GaussianMixture
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.estimation.probing import fits_at_once
from hmmvt.model import HMM

# Beyond these sizes, a simulation that is accurate enough for the fit costs much less than lines,
# quadrature, sums over whole numbers, or populations do.
_MOST_STATES_BY_DIMENSIONS = {2: 6, 3: 3}
_MOST_STATES_BY_QUADRATURE, _MOST_DISCRETE_COLUMNS = 16, 12
_MOST_POPULATIONS, _MOST_EVEN_FEATURES = 10, 8
_FEW = 1 << 12  # observations; on fewer, quadrature over a state's components costs ten short runs
_MOST_STEPS_FOR_SOBOL = 1 << 23  # its lines grow no further, so its error would outgrow the data's
_FEWEST_POINTS, _POINTS_PER_STEP = 1 << 13, 8  # to sum over: no more than a simulation would draw
# Below this many observations, a model whose `simulation_cost` over all states exceeds the second
# number simulates proportionally less than a fit asks, but at least this share.
_SMALL_DATA, _CHEAP_STEP, _LEAST_SHARE = 1 << 15, 8, 1 / 128
_LEAST_POPULATION_WORK = 1 << 15  # observations for each state, below which a run is quicker


class _AffordableExact(ExactCorrection):
    _most_points = 1 << 18

    def adapted(self, setting: Setting) -> Self:
        adapted = super().adapted(setting)
        worthwhile = max(_POINTS_PER_STEP * setting.n_steps, _FEWEST_POINTS)
        adapted._most_points = min(self._most_points, worthwhile)
        return adapted


class _CautiousTwoState(TwoStateCorrection):
    _most_points = 1 << 14
    _most_end_bias = 0.25


def _affordable_size(model: HMM, setting: Setting) -> int:
    """Fits ask for far more steps than small data need, which pays only while steps are cheap."""
    cost = model.n_states * model.emission.simulation_cost()
    share = max(setting.n_steps / _SMALL_DATA, _CHEAP_STEP / cost, _LEAST_SHARE)
    return math.ceil(setting.n_simulated * min(share, 1))


class _AffordableSimulation(MonteCarloCorrection):
    _size_in_fit = staticmethod(_affordable_size)


class _WorthwhilePopulations(PopulationCorrection):
    """Populations are refused wherever a simulated run is quicker."""

    _most_end_bias = 0.25
    _size_in_fit = staticmethod(_affordable_size)

    def _check(self, model: HMM, truth: HMM, lengths: np.ndarray | None) -> None:
        if self._setting is not None:
            size = _affordable_size(model, self._setting)
            if size < _LEAST_POPULATION_WORK * model.n_states:
                raise NotExact("a short run is exact enough")
        super()._check(model, truth, lengths)

    def _sampler(self, truth: HMM) -> Sampler:
        if (sampler := even_sampler(truth.emission)) is None:
            raise NotExact("the family's quantiles are not known")
        return sampler


class _OneState(BuiltIn):
    """The only path is the true one, so Viterbi training is EM and has no bias."""

    _takes_decoder = True

    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        source, reader = truth.emission, model.emission
        held = held_entries(model, fixed)
        alike = source.n_states == 1 and reader.encodes_like(source)
        if not alike or any(
            (value != source.parameters[name])[held[name]].any()
            for name, value in reader.parameters.items()
        ):
            raise NotExact("the truth is not among the models that the step can reach")
        if source != reader and not fits_at_once(reader):
            raise NotExact("one step goes only part of the way to the truth")
        return Limit(model.replace(emission=source), np.ones(1))


class _ElseSimulated(BuiltIn):
    """Simulates wherever the fit takes the model beyond what the `preferred` corrections cover."""

    _takes_decoder = True

    def __init__(self, *preferred: Correction) -> None:
        self.preferred = preferred

    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        for correction in self.preferred:
            with suppress(NotExact):
                return self._ready(correction).limit(model, truth, lengths, fixed)
        return self._ready(_AffordableSimulation()).limit(model, truth, lengths, fixed)

    def _ready(self, correction: Correction) -> Correction:
        return correction if self._setting is None else correction.adapted(self._setting)


def default_correction(
    model: HMM, lengths: ArrayLike | None = None, complete: bool = True
) -> Correction:
    """Choose for `model`. `complete` is as in `Setting`.

    Whether `lengths` are long enough depends on the parameters, so each limit checks that itself.
    """
    emission = model.emission
    if model.conditional or emission.has_ties:
        return _AffordableSimulation()
    if model.n_states == 1:
        exact = [_AffordableExact()] * (complete and _integrating_pays(emission, lengths))
        return _ElseSimulated(_OneState(), *exact)
    if isinstance(emission, GaussianMixture) and lengths is not None and np.sum(lengths) < _FEW:
        return _AffordableSimulation()
    if complete and model.transitions.independent and _integrating_pays(emission, lengths):
        return _ElseSimulated(_AffordableExact())
    if complete and model.n_states == 2 and emission.n_features == 1 and emission.support:
        return _ElseSimulated(_CautiousTwoState())
    few = model.n_states <= _MOST_POPULATIONS and emission.n_features <= _MOST_EVEN_FEATURES
    if complete and few and emission.support and not model.transitions.independent:
        return _ElseSimulated(_WorthwhilePopulations())
    return _AffordableSimulation()


def _integrating_pays(emission: Emission, lengths: ArrayLike | None) -> bool:
    K, d, support = emission.n_states, emission.n_features, emission.support
    if support is None:
        return False
    if support.integer:
        return d <= _MOST_DISCRETE_COLUMNS
    if not is_gaussian(emission):
        return d == 1 and K <= _MOST_STATES_BY_QUADRATURE
    dimensions = dimensions_of_cells(emission)
    if dimensions > 2 and lengths is not None and np.sum(lengths) > _MOST_STEPS_FOR_SOBOL:
        return False
    return dimensions == 1 or _MOST_STATES_BY_DIMENSIONS.get(dimensions, 0) >= K
