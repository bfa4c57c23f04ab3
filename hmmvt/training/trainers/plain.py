"""Baum-Welch and Viterbi training, which differ only in the weights that they give the data."""

from hmmvt.estimation.parameters import Parameters
from hmmvt.training.trainers.base import DEFAULT_TOL, Ending, Iteration, Trainer

ROUNDING = 1e-9  # of the objective: a fall this small only shows that nothing is left to gain
_SLOWEST_RATE = 0.999  # keeps Aitken's estimate finite while the gains are not shrinking


class BaumWelch(Trainer):
    """Expectation-maximisation: the weights are the posterior probabilities of the states."""

    ascends = maximises_likelihood = True

    def step(self, parameters: Parameters) -> Iteration:
        return Iteration(parameters, *self.problem.step(parameters, self.viterbi))

    def ending(self, iteration: Iteration) -> Ending | None:
        """Stop when Aitken's estimate of all the gains to come is below `tol`."""
        tol = DEFAULT_TOL if self.tol is None else self.tol
        if not tol:
            return None
        *earlier, previous, latest = self.history[-3:]
        gain = abs(latest - previous)
        if earlier and latest > previous:
            rate = gain / max(previous - earlier[0], gain)
            gain /= 1 - min(rate, _SLOWEST_RATE)
        elif 0 <= previous - latest < ROUNDING * abs(latest):
            gain = 0.0
        if gain >= tol * iteration.statistics.weight:
            return None
        reason = f"{self.objective} had less than {tol:g} per observation left to gain"
        return Ending(iteration.step, reason)


class ViterbiTraining(BaumWelch):
    """The weights are 0 and 1, from the Viterbi path."""

    objective = "the best path's log-probability"
    viterbi, maximises_likelihood = True, False
