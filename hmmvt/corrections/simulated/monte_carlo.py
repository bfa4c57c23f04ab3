"""The limit of Viterbi training for any model, by simulation."""

import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from hmmvt.corrections.base import Correction, Limit, Setting, checked_truth, limit_from
from hmmvt.corrections.simulated.simulation import plan_for, simulate
from hmmvt.data.sequences import offsets_of
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.moves import difference
from hmmvt.model import HMM, RandomState, generator_for, whole_number
from hmmvt.passes.job import Statistics
from hmmvt.runtime.threads import checked_jobs, thread_map

_DEFAULT_STEPS = 1 << 20
_BATCHES = 48  # enough that two standard errors cover 95% of the time
_STEPS_IN_BATCH = 1 << 17
_MOST_BATCHES = 256
# From fewer first states than this, a correction to the start law would be mostly noise.
_FEWEST_SEQUENCES = 100


class MonteCarloCorrection(Correction):
    """Simulate from `truth`, decode with `model`, and take the Viterbi training step.

    It works for any chain and family. In a fit it imitates the data's sequence lengths, weights,
    gaps and known states, and draws fresh points at each step.

    Parameters
    ----------
    n_samples : int, optional
        Steps to simulate for one limit. By default a fit chooses and grows the number, and a
        call of your own takes about a million.
    random_state : int or numpy.random.Generator, optional
        With a seed, every call uses the same random numbers. The default is the fit's seed.
    n_jobs : int, optional
        Threads, outside a fit. The result does not depend on it.
    """

    def __init__(
        self,
        n_samples: int | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_samples = None if n_samples is None else whole_number("n_samples", n_samples)
        self.n_jobs = checked_jobs(n_jobs)
        self._seed = None if random_state is None else generator_for(random_state).integers(2**63)
        self._setting: Setting | None = None

    def adapted(self, setting: Setting) -> "MonteCarloCorrection":
        adapted = copy.copy(self)
        adapted._setting = setting
        return adapted

    def _size_in_fit(self, model: HMM, setting: Setting) -> int:
        return setting.n_simulated

    def limit(
        self, model: HMM, truth: HMM | None = None, lengths: Any = None, fixed: Fixed = ()
    ) -> Limit:
        truth = checked_truth(model, truth)
        setting, entropy = self._setting, None if self._seed is None else [int(self._seed)]
        if setting is None:
            n_steps, n_batches = self.n_samples or _DEFAULT_STEPS, _BATCHES
            spread: Any = partial(thread_map, n_jobs=self.n_jobs)
            pattern: tuple[Any, Any, Any] = (None, None, None)
        else:
            n_steps, spread = self.n_samples or self._size_in_fit(model, setting), setting.map
            n_batches = min(2 * -(-n_steps // (2 * _STEPS_IN_BATCH)), _MOST_BATCHES)
            pattern = (setting.sequence_weights, setting.missing, setting.labelled)
            fit_seed = [setting.seed] if setting.seeded or entropy is None else []
            entropy = [*(entropy or []), *fit_seed, setting.stream]
        plan = plan_for(truth, None if lengths is None else offsets_of(lengths), *pattern)
        seeds = np.random.SeedSequence(entropy).spawn(n_batches)
        batches = [(-(-n_steps // n_batches), seed) for seed in seeds]
        parts, sizes = zip(*spread(partial(simulate, model, truth, plan), batches), strict=True)
        if not model.stationary and sum(part.first.sum() for part in parts) < _FEWEST_SEQUENCES:
            parts = tuple(replace(p, first=0 * p.first) for p in parts)
        limit = limit_from(model, sum(parts[1:], parts[0]), fixed, n_simulated=sum(sizes))
        # A fit reads the noise off its own steps, which costs nothing.
        return limit if setting else replace(limit, stderr=_jackknife(model, limit, parts, fixed))


def _jackknife(
    model: HMM, limit: Limit, parts: tuple[Statistics, ...], fixed: Fixed
) -> dict[str, np.ndarray]:
    """Estimate standard errors from how the limit moves when each batch is left out."""
    before, after = list(accumulate(parts)), list(accumulate(parts[::-1]))[::-1]
    others = [after[1], *(a + b for a, b in zip(before, after[2:], strict=False)), before[-2]]
    moves = [difference(limit_from(model, rest, fixed).model, limit.model) for rest in others]
    factor = np.sqrt(len(parts) - 1)
    return {name: factor * np.std([move[name] for move in moves], axis=0) for name in moves[0]}
