"""The passes of one fit. Data that fill a single tile are packed once, for all of them."""

import math

from hmmvt.emissions.base import Emission
from hmmvt.parameters.parametric import cached
from hmmvt.passes.block import fits_one_tile
from hmmvt.passes.job import Job, Outcome, Want
from hmmvt.passes.repeats import without_repeats
from hmmvt.passes.source import Source
from hmmvt.passes.tile import Tile
from hmmvt.transitions.operators.base import Operator


class Plan:
    """A checked source, and how to pass over it. Its models must all encode data alike."""

    def __init__(self, source: Source, log_space: bool = False, n_jobs: int | None = None) -> None:
        self.source, self.log_space, self.n_jobs = source, log_space, n_jobs
        self._tiles: list[Tile] = []  # a thread takes one out while it uses it
        self._reserved: list[Tile] = []

    def run(
        self, emission: Emission, operator: Operator, want: Want, viterbi: bool = False
    ) -> Outcome:
        """Pass over the data, for a total or for statistics."""
        summing = want is Want.STATISTICS and not (viterbi or self.log_space)
        if summing and (quicker := operator.speculative) is not None:
            outcome = self.source.run(Job(emission, quicker, want, n_jobs=self.n_jobs))
            if outcome.statistics is not None and not math.isnan(outcome.statistics.weight):
                return outcome
        job = Job(emission, operator, want, viterbi, self.log_space, self.n_jobs)
        if (tile := self._take(job)) is None:
            outcome = self._distinct.run(job)
        else:
            outcome = job.finished(tile.run(job))
            self._tiles.append(tile)
        if outcome.impossible is not None and self._distinct is not self.source:
            return self.source.run(job)  # which tells the place among the caller's rows
        return outcome

    @cached
    def _distinct(self) -> Source:
        """The source, with each sequence that repeats held only once."""
        data = self.source.data
        if len(data.offsets) == 2 or data.gaps is None or not self.source.in_memory:
            return self.source
        return self.source if (distinct := without_repeats(data)) is None else Source(distinct)

    def _take(self, job: Job) -> Tile | None:
        try:
            return self._tiles.pop()
        except IndexError:
            data = self._distinct.data
            if data.gaps is None or not fits_one_tile(job, data, data.n_steps):
                return None
            return Tile(job, data, 0, data.n_steps)

    def reserve(self, emission: Emission, operator: Operator) -> Tile | None:
        """Give the caller a tile of all the data, if they fit, until the plan is released."""
        if self._distinct is not self.source:
            return None
        if (tile := self._take(Job(emission, operator, Want.STATISTICS))) is not None:
            self._reserved.append(tile)
        return tile

    def release(self) -> None:
        """Give back the memory that the packed data take."""
        for tiles in self._tiles, self._reserved:
            while tiles:
                tiles.pop().release()
