"""What the corrections that use random numbers have in common."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import TypeVar

import numpy as np

from hmmvt.corrections.base import BuiltIn, Limit, Setting, limit_from
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.parameter_changes import difference
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.runtime.threads import checked_jobs, thread_map

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Randomised(BuiltIn):
    """A correction that takes its size, seed and workers from a fit, unless it has its own."""

    def __init__(
        self,
        n_samples: int | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_samples = None if n_samples is None else whole_number("n_samples", n_samples)
        self.n_jobs = checked_jobs(n_jobs)
        self._seed = None if random_state is None else generator_for(random_state).integers(2**63)

    def _size(self, model: HMM, default: int) -> int:
        setting = self._setting
        return self.n_samples or (default if setting is None else self._size_in_fit(model, setting))

    def _size_in_fit(self, model: HMM, setting: Setting) -> int:
        return setting.n_simulated

    def _seeds(self) -> np.random.SeedSequence:
        setting, entropy = self._setting, None if self._seed is None else [int(self._seed)]
        if setting is not None:
            fit_seed = [setting.seed] if setting.seeded or entropy is None else []
            entropy = [*(entropy or []), *fit_seed, setting.stream]
        return np.random.SeedSequence(entropy)

    def _map(self, function: Callable[[_In], _Out], items: Sequence[_In]) -> list[_Out]:
        if self._setting is None:
            return thread_map(function, items, self.n_jobs)
        return self._setting.map(function, items)


def jackknife(
    model: HMM, limit: Limit, parts: Sequence[Statistics], fixed: Fixed
) -> dict[str, np.ndarray]:
    """Estimate standard errors from how the limit changes when each part is left out."""
    before, after = list(accumulate(parts)), list(accumulate(parts[::-1]))[::-1]
    others = [after[1], *(a + b for a, b in zip(before, after[2:], strict=False)), before[-2]]
    changes = [difference(limit_from(model, rest, fixed).model, limit.model) for rest in others]
    factor = np.sqrt(len(parts) - 1)
    return {
        name: factor * np.std([change[name] for change in changes], axis=0) for name in changes[0]
    }
