"""va2-joint: find the truth whose limit, under the present decoder, is what the data gave."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import movable_entries, move_between, moved, precisions
from hmmvt.estimation.probing import fits_at_once
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.training.trainers.base import State, Trainer

# Any fixed decoder gives a consistent estimate, and one this near (in units of one observation's
# standard error) gives as good an estimate as the truth would. Not so for a family that
# takes only an improving step, since the solution then leans towards the decoder.
_NEAR_ENOUGH = 0.05
_WITHIN_NOISE = 0.3  # standard errors per parameter
_SIMULATED = (1 / 4, 4)  # times the data's size: a rough solution first, then the real one
_FEWEST_SIMULATED = (1 << 16, 1 << 18)
_PROGRESS, _SLOWEST_RATE = 0.9, 0.99  # a move's length over the one before
_SAME_WAY = 0.7  # the cosine between them
_SOLVED = 0.01  # standard errors, for a correction without noise
_MOST_EVALUATIONS = 60
_PATIENCE = 5
_SECANTS = 16
# A solution is refused if this share of the first residual is left, or if a state is this much
# narrower than the data that it was given. Cutting out a state's data seldom widens them.
_UNSOLVED, _NARROWEST = 0.05, 0.25
_MOST_REFUSALS = 20


class _Solution(NamedTuple):
    step: Step
    found: bool  # whether the residual fell to within the data's noise, or almost all the way
    n_simulated: int


@dataclass
class JointState(State):
    """The last `move` in standard errors, the share of it taken, and how far is `left` to go.

    `length` is None after a step whose solution was refused.
    """

    refusals: int = 0
    move: np.ndarray | None = None
    gain: float = 1.0
    length: float | None = None
    left: float = 0.0


class Joint(Trainer[JointState]):
    """Each step is one pass over the data, and then a solve that never touches them."""

    state_type = JointState
    corrected = True

    def step(self, model: HMM) -> tuple[Step, float]:
        problem = self.problem
        statistics, objective = problem.statistics(model, viterbi=True)
        plain = m_step(model, statistics, problem.constraints)
        self.entries = movable_entries(model)
        self.units = precisions(model, statistics, problem.constraints)[self.entries]
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.weight = statistics.weight
        step, refusals = plain._replace(model=model), self.state.refusals
        for share, fewest in zip(_SIMULATED, _FEWEST_SIMULATED, strict=True):
            size = max(int(share * problem.n_steps), fewest)
            step, found, simulated = self._solve(model, plain, step, size)
            if refusals < _MOST_REFUSALS and (not found or _collapsing(step.model, plain.model)):
                # A poor decoder says too little about the truth, so VA1's step finds a better one.
                self.state.refusals, self.state.length = refusals + 1, None
                step = self._towards(plain, model, self._limit(model, model, size))
                return step.after(plain), objective
            if not simulated:
                break
            self.state.monte_carlo_error = float(np.sqrt(problem.n_steps / simulated))
        move = self._between(step.model, model)
        if (gain := self._gain(move * self.units)) < 1:
            step = self._moved(model, gain * move, plain)
        return step.after(plain), objective

    def _between(self, model: HMM, origin: HMM) -> np.ndarray:
        return move_between(model, origin)[self.entries]

    def _moved(self, model: HMM, move: np.ndarray, plain: Step) -> Step:
        whole = np.zeros(model._layout.size)
        whole[self.entries] = move
        return moved(model, whole, self.problem.constraints, plain.empty)

    def _gain(self, move: np.ndarray) -> float:
        """Choose the share of a move (in standard errors) to take, and note how far is left."""
        state = self.state
        before = 0 * move if state.move is None else np.asarray(state.move)
        length, last = float(np.linalg.norm(move)), float(np.linalg.norm(before))
        rate, gain = length / last if last else 0.0, state.gain
        onward = (move * before).sum() > _SAME_WAY * length * last
        # On small data the solution can swing from one decoder to the next; then go part way.
        if rate > _PROGRESS and not onward:
            gain /= 2
        to_come = 1 / (1 - min(rate, _SLOWEST_RATE)) if onward else 1.0
        state.move, state.gain, state.length = move, gain, gain * length
        state.left = gain * length * to_come
        return gain

    def _limit(self, decoder: HMM, truth: HMM, size: int) -> Limit:
        limit = self.problem.limit(decoder, truth, size, stream=0)
        self.state.unseen = np.flatnonzero(np.asarray(limit.share) == 0).tolist()
        return limit

    def _towards(self, plain: Step, truth: HMM, limit: Limit) -> Step:
        """Move `truth` by as much as its `limit` differs from what the data gave."""
        move = move_between(plain.model, limit.model)
        return moved(truth, move, self.problem.constraints, plain.empty)

    def _solve(self, decoder: HMM, plain: Step, step: Step, size: int) -> _Solution:
        """Solve by Anderson's method, with the same random numbers at every trial.

        SciPy's solvers cannot be kept inside the parameter space, nor told the noise's size.
        """
        problem, units = self.problem, self.units
        best, best_length, first_length, stale = step, np.inf, 0.0, 0
        before: tuple[HMM, np.ndarray] | None = None
        for _ in range(_MOST_EVALUATIONS):
            truth = step.model
            limit = self._limit(decoder, truth, size)
            simple = self._towards(plain, truth, limit)
            move = self._between(simple.model, truth)
            residual = move * units
            if before is not None:
                self.secants.append((self._between(truth, before[0]), move - before[1]))
            before = truth, move
            noise = np.sqrt(problem.n_steps / limit.n_simulated) if limit.n_simulated else 0.0
            length = np.linalg.norm(residual) / (int(np.count_nonzero(units)) or 1) ** 0.5
            first_length = first_length or length
            if length > 2 * best_length + noise:
                # The secants misled: forget them, and take a plain step from the best point.
                self.secants.clear()
                step, before, stale = best, None, stale + 1
            else:
                step = self._moved(truth, move + self._acceleration(residual, noise), plain)
                stale = 0 if length < 0.98 * best_length else stale + 1
                if length < best_length:
                    best, best_length = simple, length
                if length < max(_SOLVED, 0.3 * noise):
                    return _Solution(step, True, limit.n_simulated)
            if stale >= _PATIENCE:
                break
        found = best_length < max(1 + noise, _UNSOLVED * first_length)
        return _Solution(best, bool(found), limit.n_simulated)

    def _acceleration(self, residual: np.ndarray, noise: float) -> np.ndarray:
        """Extrapolate along the recent steps, trusting each only as far as it exceeds the noise."""
        if not self.secants:
            return np.zeros_like(residual)
        steps, changes = map(np.array, zip(*self.secants[-_SECANTS:], strict=True))
        scaled = changes * self.units
        # Curvature spoils long secants, and noise short ones.
        doubt = 1e-4 * np.square(scaled).sum(axis=1) + (0.3 * noise) ** 2 + 1e-20
        weights = np.linalg.solve(scaled @ scaled.T + np.diag(doubt), scaled @ residual)
        return -weights @ (steps + changes)

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        if (length := self.state.length) is None:
            return None
        if self.tol is not None:
            done = length < np.sqrt(2 * self.tol * self.weight)
        else:
            done = self.state.left < _WITHIN_NOISE * np.sqrt(np.count_nonzero(self.units))
            if not done and length < _NEAR_ENOUGH * np.sqrt(self.weight):
                done = fits_at_once(step.model.emission, self.problem.missing)
        reason = "decoding again with the new model would not change the estimate"
        return (step, reason) if done else None


def _collapsing(solution: HMM, plain: HMM) -> bool:
    emission, usual = solution.emission, plain.emission.scales()
    return any(
        (scale < _NARROWEST * usual[name]).any()
        for name, scale in emission.scales().items()
        if not emission.domains[name].has_zeros
    )
