"""The passes of one fit. Data that fill a single tile are packed once, for all of them."""

from hmmvt.emissions.base import Emission
from hmmvt.passes.block import fits_one_tile
from hmmvt.passes.job import Job, Outcome, Want
from hmmvt.passes.source import Source
from hmmvt.passes.tile import Tile
from hmmvt.transitions.operators.base import Operator


class Plan:
    """A checked source, and how to pass over it. Its models must all encode data alike."""

    def __init__(self, source: Source, log_space: bool = False, n_jobs: int | None = None) -> None:
        self.source, self.log_space, self.n_jobs = source, log_space, n_jobs
        self._tiles: list[Tile] = []  # a thread takes one out while it uses it

    def run(
        self, emission: Emission, operator: Operator, want: Want, viterbi: bool = False
    ) -> Outcome:
        """Pass over the data, for a total or for statistics."""
        job, data = (
            Job(emission, operator, want, viterbi, self.log_space, self.n_jobs),
            self.source.data,
        )
        try:
            tile = self._tiles.pop()
        except IndexError:
            if data.gaps is None or not fits_one_tile(job, data, data.n_steps):
                return self.source.run(job)
            tile = Tile(job, data, 0, data.n_steps)
        outcome = job.finished(tile.run(job))
        self._tiles.append(tile)
        return outcome

    def release(self) -> None:
        """Give back the memory that the packed data take."""
        while self._tiles:
            self._tiles.pop().release()
