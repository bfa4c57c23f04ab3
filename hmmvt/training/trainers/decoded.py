"""Training on the paths of a caller's decoder, and adjusting it."""

from hmmvt.estimation.constraints import Step
from hmmvt.estimation.step import m_step
from hmmvt.training.adjusted_errors import distance_from_limit
from hmmvt.training.trainers.base import DEFAULT_TOL, Ending, Iteration
from hmmvt.training.trainers.inversion import MOST_TRIALS, Inversion
from hmmvt.training.trainers.joint import Joint
from hmmvt.training.trainers.plain import ViterbiTraining

_MOST_REFUSALS, _STEPS_AFTER_REFUSAL = 3, 8  # Baum-Welch is then near enough, if it ever will be
_FARTHEST = 5  # standard errors, of the data's step and of a limit, between the two
_CHECKING_STEPS = 1 << 18  # simulated: few, since the decoder may be slow
_MOST_PASSES = 15  # a sound fit takes two to ten, and each costs up to sixty simulations


class Decoded(ViterbiTraining):
    """The plain steps. They maximise nothing, so they may end in a cycle and not at a point."""

    objective = "the log-probability of the decoder's path"
    ascends = False

    def ending(self, iteration: Iteration) -> Ending | None:
        *earlier, latest = self.history
        least = (DEFAULT_TOL if self.tol is None else self.tol) * iteration.statistics.weight
        if abs(latest - earlier[-1]) < least:
            return Ending(iteration.step, f"{self.objective} no longer changed")
        if any(abs(latest - before) < least for before in earlier):
            return Ending(iteration.step, "the decoder's paths went round in a cycle")
        return None


class Solved(Joint):
    """The adjusted methods. They solve at every pass, since VA1's own steps may diverge.

    The equation can have other roots far from the truth: a decoder that smooths sees few switches
    both in a slow chain and in a fast one. So a distant solution is not trusted at first.
    """

    @property
    def _limits_left(self) -> int:
        return MOST_TRIALS

    def _refuses(self, sound: bool, far: bool) -> bool:
        last = len(self.history) + 1 >= self.problem.max_iter
        return (far or not sound) and self.n_refusals < _MOST_REFUSALS and not last

    def _better_decoder(self, inversion: Inversion, size: int) -> Step:
        step = Step.to(inversion.decoder)
        for _ in range(_STEPS_AFTER_REFUSAL):
            step = self.problem.step(step.parameters, viterbi=False)[0]
        return step

    def ending(self, iteration: Iteration) -> Ending | None:
        ending = super().ending(iteration)
        if ending is None and (self.tol == 0 or len(self.history) < _MOST_PASSES):
            return None
        if not self._explains(iteration):
            reason = "no model was found on whose data the decoder does as it does on these"
            return Ending(iteration.step, reason, converged=False)
        return ending or Ending(iteration.step, "the solutions did not settle", converged=False)

    def _explains(self, iteration: Iteration) -> bool:
        """Check the solution, since a solve also stops where the parameter space ends."""
        origin, problem = iteration.origin, self.problem
        plain = m_step(origin, iteration.statistics, problem.constraints).parameters
        limit = self.va1.limit(origin, iteration.step.parameters, _CHECKING_STEPS, 1)
        units = self.precisions(iteration)
        return distance_from_limit(plain, limit, units, problem.n_steps) < _FARTHEST
