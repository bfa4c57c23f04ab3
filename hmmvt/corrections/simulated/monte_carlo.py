"""The limit of Viterbi training for any model, by simulation."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmmvt.corrections.base import Correction, Limit, limit_from
from hmmvt.corrections.endless import FEWEST_SEQUENCES
from hmmvt.corrections.simulated.randomised import Randomised, jackknife
from hmmvt.corrections.simulated.simulation import plan_for, simulate
from hmmvt.emissions.base import Emission
from hmmvt.estimation.held import Fixed
from hmmvt.model import HMM
from hmmvt.passes.decoders import Decoder, check_decoder
from hmmvt.passes.job import Statistics
from hmmvt.runtime.arguments import RandomState

_DEFAULT_STEPS = 1 << 20  # gives about three digits, in a fraction of a second
_BATCHES = 48  # enough that two standard errors cover 95% of the time
# In a fit, batches only share out the work: long enough to hide Python's costs, and not too many.
_STEPS_IN_BATCH, _MOST_BATCHES = 1 << 17, 256


class MonteCarloCorrection(Randomised):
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
    decoder : callable, optional
        ``decoder(model, X, lengths) -> path`` takes the place of the Viterbi algorithm, as in
        `fit`. A fit with this correction trains on that decoder's paths too.
    """

    _takes_terms = _takes_decoder = True
    decoder: Decoder | None = None  # released pickles have none

    def __init__(
        self,
        n_samples: int | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        *,
        decoder: Decoder | None = None,
    ) -> None:
        super().__init__(n_samples, random_state, n_jobs)
        check_decoder(decoder)
        self.decoder = decoder

    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        n_steps, in_fit = self._size(model, _DEFAULT_STEPS), self._setting is not None
        n_batches = min(2 * -(-n_steps // (2 * _STEPS_IN_BATCH)), _MOST_BATCHES)
        parts, n_simulated = self.batches(
            model, truth, lengths, n_steps, n_batches if in_fit else _BATCHES
        )
        limit = limit_from(model, sum(parts[1:], parts[0]), fixed)
        # A fit reads the noise off its own steps, which costs nothing.
        stderr = None if in_fit else jackknife(model, limit, parts, fixed)
        return replace(limit, stderr=stderr, n_simulated=n_simulated)

    def batches(
        self,
        model: HMM,
        truth: HMM,
        lengths: np.ndarray | None,
        n_steps: int,
        n_batches: int,
        family: Emission | None = None,
    ) -> tuple[tuple[Statistics, ...], int]:
        """Give the statistics of independent batches of about `n_steps` in all, and their steps."""
        plan = plan_for(truth, lengths, self._setting)
        batches = [(-(-n_steps // n_batches), seed) for seed in self._seeds().spawn(n_batches)]
        decoder = self.decoder or (self._setting.decoder if self._setting else None)
        work = partial(simulate, model, truth, plan, family=family, decoder=decoder)
        parts, sizes = zip(*self._map(work, batches), strict=True)
        if not model.stationary and sum(part.first.sum() for part in parts) < FEWEST_SEQUENCES:
            parts = tuple(replace(p, first=0 * p.first, initial=None) for p in parts)
        return parts, sum(sizes)


def agreed_decoder(decoder: Decoder | None, correction: Correction | None) -> Decoder | None:
    """Give the decoder that either argument names."""
    check_decoder(decoder)
    if isinstance(correction, MonteCarloCorrection) and correction.decoder is not None:
        if decoder is not None and decoder != correction.decoder:
            raise ValueError("the correction has another decoder; give it in one place only")
        return correction.decoder
    return decoder
