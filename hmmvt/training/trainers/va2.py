"""The paper's VA2: invert each mean's limit, among the means that give the present boundary.

Two Gaussians of known variance, with the weights p and q, meet at one point. In standard units,
the means that keep it lie (g + c / g) / 2 below it and (g - c / g) / 2 above it, where
c = 2 log(p / q) and their gap g is any positive number. So each inverse is a root in g.
"""

import math

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.corrections.mixture.gaussian_line import is_gaussian
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.training.trainers.adjusted import Adjusted

# The search for a bracket, in log g. Short strides keep it from leaping over the nearest root.
_FIRST_STRIDE, _STRIDE_GROWTH, _FURTHEST = 0.05, 1.25, 8.0
_FEWEST_STEPS_IN_SEQUENCE = 100  # with fewer, first steps and their own boundary would matter


class Inverted(Adjusted):
    """VA2. The weights, and a mean whose equation has no root, take the VA1 step."""

    def check(self, model: HMM) -> None:
        if obstacle := self._obstacle(model):
            raise ValueError(
                "method='va2' is defined for a mixture of two one-dimensional Gaussians with "
                f"equal, fixed variances and free means, but {obstacle}. Use method='va2-joint', "
                "which works for any model."
            )

    def _obstacle(self, model: HMM) -> str | None:
        emission, problem, held = model.emission, self.problem, self.problem.constraints.held
        if not model.transitions.independent:
            return "this is a Markov chain"
        if model.transitions.varies:
            return "the weights depend on covariates"
        if not is_gaussian(emission):
            return f"the family is {type(emission).__name__}"
        if emission.means.shape != (2, 1):
            return f"the means have the shape {emission.means.shape}"
        if not held["covars"].all():
            return "the variances are learned (fixed='covars' holds them)"
        if np.ptp(emission.variances):
            return "the variances differ"
        if held["means"].any():
            return "a mean is fixed"
        if problem.labelled is not None:
            return "some states are known"
        if not model.stationary and problem.lengths.mean() < _FEWEST_STEPS_IN_SEQUENCE:
            return "short sequences begin with a startprob of their own"
        return None

    def adjusted(self, parameters: Parameters, plain: Step, limit: Limit) -> Step:
        step = super().adjusted(parameters, plain, limit)
        means = parameters.named["means"][:, 0].tolist()
        spread = math.sqrt(parameters.named["covars"].flat[0])
        lower, upper = (0, 1) if means[0] <= means[1] else (1, 0)
        gap, weights = (means[upper] - means[lower]) / spread, parameters.weights.tolist()
        if plain.empty.any() or gap == 0 or min(weights) == 0:
            return step
        odds = 2 * math.log(weights[lower] / weights[upper])
        below = (gap + odds / gap) / 2
        seen = ((plain.parameters.named["means"][:, 0] - means[lower]) / spread - below).tolist()
        # Begun from the cells' own means, the search depends on nothing but the boundary.
        guess = seen[upper] - seen[lower]
        vector = step.parameters.vector.copy()
        inverted = parameters.layout.named(vector)["means"]
        for state, other, side in (lower, upper, -1), (upper, lower, 1):
            distance = _inverse(side * seen[state], weights[state], weights[other], guess)
            if distance is not None:
                inverted[state] = means[lower] + spread * (below + side * distance)
        return step._replace(parameters=step.parameters.at(vector))


def _distance(gap: float, weight: float, other: float) -> float:
    """Find how far a mean with this `weight` lies from the boundary, into its own cell."""
    return gap / 2 + math.log(weight / other) / gap


def _cell_mean(gap: float, weight: float, other: float) -> float:
    """Find how far from the boundary the mixture's mean on that component's cell lies."""
    mass = moment = 0.0
    inside = _distance(gap, weight, other)
    for prior, mean in (weight, inside), (other, inside - gap):
        share = math.erfc(-mean / math.sqrt(2)) / 2
        mass += prior * share
        moment += prior * (mean * share + math.exp(-mean * mean / 2) / math.sqrt(2 * math.pi))
    return moment / mass if mass > 1e-290 else 0.0


def _inverse(seen: float, weight: float, other: float, guess: float) -> float | None:
    """Find the mean's distance for which its cell's mean is `seen`, at the gap nearest `guess`."""
    from scipy.optimize import brentq

    def excess(log_ratio: float) -> float:
        return _cell_mean(guess * math.exp(log_ratio), weight, other) - seen

    if not guess > 0:  # a prior can put the cells' means out of order
        return None
    near, stride, above = 0.0, _FIRST_STRIDE, excess(0.0) > 0
    while near < _FURTHEST:
        for way in 1, -1:
            if (excess(way * (near + stride)) > 0) != above:
                root = brentq(excess, way * near, way * (near + stride), xtol=1e-14)
                return _distance(guess * math.exp(root), weight, other)
        near, stride = near + stride, stride * _STRIDE_GROWTH
    return None
