"""The limit of Viterbi training for mixtures, without simulation."""

import numpy as np

from hmmvt.corrections.base import BuiltIn, Limit, NotExact, limit_from
from hmmvt.corrections.mixture.cells import CellSums, Decoder
from hmmvt.corrections.mixture.gaussian_line import is_gaussian, sums_on_line
from hmmvt.corrections.mixture.gaussian_space import dimensions_of_cells, sums_in_space
from hmmvt.corrections.mixture.nodes import MOST_POINTS, sums_by_nodes
from hmmvt.estimation.held import Fixed
from hmmvt.model import HMM
from hmmvt.parameters.parametric import added
from hmmvt.passes.job import Statistics
from hmmvt.runtime.arguments import whole_number
from hmmvt.transitions.operators.base import log_of

_DEFAULT_LINES = 1 << 14  # what a fit to a million observations would take
# A fit's lines grow with its data, so that their error stays below the sampling error.
_FEWEST_LINES, _MOST_LINES, _STEPS_PER_LINE = 1 << 10, 1 << 17, 64
_LINES_IN_PLANE = 20  # times the cube root of the data's size


class ExactCorrection(BuiltIn):
    """Integrate the true density over the cells into which a mixture's decoder cuts the space.

    The model that decodes must be a mixture; `truth` may be any chain. The result is the same at
    every call, and `Limit.error` states its numerical error. It covers:

    - Gaussians with one feature, or with two states and one covariance, in closed form;
    - other Gaussians, exactly along parallel lines and by a fixed rule across them;
    - any continuous family with one feature, by root finding and quadrature;
    - any family of whole numbers or symbols, by summing over up to four million values.

    Parameters
    ----------
    n_lines : int, optional
        For Gaussians with several features, the lines through each state. By default a fit chooses
        by the data's size, and a call of your own takes 16,384.

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> model = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])
    >>> ExactCorrection().limit(model).model.emission.means.round(4).ravel().tolist()
    [-2.5311, 0.2106]
    """

    _name = "ExactCorrection"
    _most_points = MOST_POINTS

    def __init__(self, n_lines: int | None = None) -> None:
        self.n_lines = None if n_lines is None else whole_number("n_lines", n_lines, 256)

    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        operator = model.operator
        if not operator.independent and model.n_states > 1:
            hint = " (for two states, see TwoStateCorrection)" if model.n_states == 2 else ""
            raise NotExact(f"the model is a Markov chain, not a mixture{hint}")
        if model.stationary and truth.stationary:
            opening, mix = None, truth.weights
        else:
            weights = None if self._setting is None else self._setting.sequence_weights
            opening, mix = occupancy(truth, lengths, weights)
        # First steps have cells of their own, unless the initial law is the weights.
        steps = Decoder(model.emission, log_of(model.transmat[0]))
        nowhere = np.zeros(model.n_states)
        if opening is None or model.stationary or not opening.any():
            sums, later, error = self._sums(steps, truth, mix if opening is None else mix + opening)
            first = nowhere
        else:
            sums, first, error = self._sums(
                steps._replace(log_weights=operator.log_start), truth, opening
            )
            rest = self._sums(steps, truth, mix) if mix.any() else None
            later = nowhere if rest is None else rest.mass
            if rest is not None:
                sums, error = added(sums, rest.sums), max(error, rest.error)
        chain, visits = model.transitions.statistics(later[None]), first + later
        return limit_from(model, Statistics(sums, chain, first, visits, visits), fixed, error=error)

    def _sums(self, decoder: Decoder, truth: HMM, mix: np.ndarray) -> CellSums:
        (reader, log_weights), source = decoder, truth.emission
        if not (is_gaussian(reader) and is_gaussian(source)):
            return sums_by_nodes(decoder, source, mix, self._most_points)
        if source.n_features == 1:
            return sums_on_line(reader, log_weights, source, mix)
        n_lines = self.n_lines or _DEFAULT_LINES
        if self.n_lines is None and self._setting is not None:
            # In a plane the lines form a grid, whose error falls as their number to the power 1.5.
            n_steps, planar = self._setting.n_steps, dimensions_of_cells(reader) <= 2
            n_lines = int(
                _LINES_IN_PLANE * n_steps ** (1 / 3) if planar else n_steps / _STEPS_PER_LINE
            )
            n_lines = min(max(n_lines, _FEWEST_LINES), _MOST_LINES)
        return sums_in_space(reader, log_weights, source, mix, n_lines)


def occupancy(
    truth: HMM, lengths: np.ndarray | None, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shares (K,) of all steps that are first steps, and later steps, in each state.

    `lengths` None is one endless sequence. `weights` are the sequences'.
    """
    if lengths is None:
        return np.zeros(truth.n_states), truth.weights
    weights = np.ones(len(lengths)) if weights is None else weights
    weights = weights / (weights * lengths).sum()
    first = weights.sum() * truth.startprob
    if truth.stationary or truth.transitions.independent:
        return first, (weights * (lengths - 1)).sum() * truth.weights
    return first, truth.operator.later_visits(lengths, weights)
