"""Baum-Welch and Viterbi training, which differ only in the weights that they give the data."""

from dataclasses import dataclass

from hmmvt.estimation.constraints import Step
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.training.trainers.base import State, Trainer

_DEFAULT_TOL = 1e-12
_ROUNDING = 1e-9  # of the objective: a fall this small only shows that nothing is left to gain
_SLOWEST_RATE = 0.999


@dataclass
class AscentState(State):
    """The data's total weight, of which `tol` is a share."""

    weight: float = 0.0


class BaumWelch(Trainer[AscentState]):
    """Expectation-maximisation: the weights are the posteriors."""

    state_type = AscentState
    maximises_likelihood = True
    ascends = True
    objective = "the log-likelihood"

    def step(self, model: HMM) -> tuple[Step, float]:
        step, objective, statistics = self._plain_step(model)
        self.state.weight = self.state.weight or statistics.weight
        return step, objective

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        tol = _DEFAULT_TOL if self.tol is None else self.tol
        *earlier, previous, latest = self.history[-3:]
        gain = abs(latest - previous)
        if earlier and latest > previous:
            # Gains shrink geometrically, so slow progress has much more still to come.
            rate = gain / max(previous - earlier[0], gain)
            gain /= 1 - min(rate, _SLOWEST_RATE)
        elif 0 <= previous - latest < _ROUNDING * abs(latest):
            gain = 0.0
        if gain < tol * self.state.weight:
            return step, f"{self.objective} had less than {tol:g} per observation left to gain"
        return None


class ViterbiTraining(BaumWelch):
    """The weights are 0 and 1, from the Viterbi path."""

    maximises_likelihood = False
    objective = "the best path's log-probability"

    def step(self, model: HMM) -> tuple[Step, float]:
        statistics, objective = self.problem.statistics(model, viterbi=True)
        self.state.weight = statistics.weight
        return m_step(model, statistics, self.problem.constraints), objective
