"""The operator of independent steps, for which the filter is the posterior."""

import numpy as np

from hmmvt.kernels.recursions import mixture
from hmmvt.kernels.recursions.counts import count_visits, indicate, weigh
from hmmvt.kernels.recursions.packing import unrolled_size
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.parameters.parametric import cached
from hmmvt.transitions.operators.base import Counts, Mode, Recursion, log_of
from hmmvt.transitions.operators.matrix import MatrixOperator

_MOST_SERIAL_ROWS = 128


class IndependentOperator(MatrixOperator):
    """A matrix whose rows are identical."""

    independent = True

    @cached
    def log_row(self) -> np.ndarray:
        """The logarithms of the one row."""
        return log_of(self.matrix[0])

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        return Steps(self, space, mode)

    def count_at_once(
        self, space: Workspace, backward: bool, weighted: bool
    ) -> tuple[float, Counts | None] | None:
        """On the smallest data, one call that treats it as any matrix beats several short ones."""
        small = space.starts.size <= _MOST_SERIAL_ROWS
        return super().count_at_once(space, backward, weighted) if small else None


class Steps(Recursion):
    """Creating one weighs the states at each step by itself."""

    def __init__(self, chain: IndependentOperator, space: Workspace, mode: Mode) -> None:
        self.chain, self.space, self.viterbi = chain, space, mode.viterbi
        kernel = mixture.classify if self.viterbi else mixture.apportion
        out = space.path if self.viterbi else space.posterior
        arrays = space.starts, space.log_density, out, space.evidence, space.state
        kernel(unrolled_size(chain.n_states, mode.n_steps), chain.log_row, chain.log_start, *arrays)

    def backward(self) -> None:
        pass

    def counts(self) -> Counts:
        space = self.space
        if self.viterbi:
            indicate(space.path, space.mass, space.posterior)
        else:
            weigh(space.mass, space.posterior)
        first, later = np.empty((2, len(space.posterior)))
        count_visits(space.starts, space.posterior, first)
        count_visits(~space.starts, space.posterior, later)
        return Counts({"moves": later[None]}, first, first + later)

    def filters(self) -> np.ndarray:
        return self.space.posterior

    def log_filters(self) -> np.ndarray:
        if not self.viterbi:
            return super().log_filters()
        chain, s = self.chain, self.space
        firsts = np.unpackbits(s.starts, bitorder="little")
        laws = np.where(firsts, chain.log_start[:, None], chain.log_row[:, None])
        return s.log_density + laws - np.where(s.evidence > -np.inf, s.evidence, 0.0)
