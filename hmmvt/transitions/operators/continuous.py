"""The compiled operator of a chain in continuous time."""

import numpy as np

from hmmvt.kernels.recursions import continuous
from hmmvt.kernels.recursions.continuous import Generator
from hmmvt.kernels.recursions.packing import Size
from hmmvt.kernels.recursions.varying import GIVEN
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import added
from hmmvt.transitions import long_run
from hmmvt.transitions.operators.base import Counts, Mode, Recursion, log_of
from hmmvt.transitions.operators.varying import VaryingOperator, start_columns


def _in_lanes(rows: np.ndarray) -> np.ndarray:
    """Transpose `rows` (m, d), with a vector of zeros before them and padding after."""
    columns = np.zeros((rows.shape[1], (1 - -len(rows) // LANES) * LANES))
    columns[:, LANES : LANES + len(rows)] = rows.T
    return columns


class ContinuousOperator(VaryingOperator):
    """A `generator`, with the interval as the last of each step's inputs.

    Without a `startprob`, each sequence begins from the stationary law at its first covariates.
    """

    def __init__(self, generator: Generator, startprob: np.ndarray | None) -> None:
        self.generator, self.matrix, self.stationary = generator, generator.reach, startprob is None
        self.n_states = self.n_inner = len(self.matrix)
        self.n_covariates = len(generator.centre) + 1
        self.irreducible = self.forgets = bool(self.matrix.all())
        self.startprob = np.zeros(0) if startprob is None else startprob

    def _work(self) -> continuous.Work:
        return continuous.work_for(self.n_states, self.n_covariates - 1)

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        generator = self.generator if logs else self.generator._replace(exact=np.zeros(0))
        K, columns = self.n_states, _in_lanes(covariates)
        table = np.empty((K * K, columns.shape[1]))
        nowhere = np.zeros(columns.shape[1] // LANES, np.uint8)
        continuous.fill_table(generator, self._work(), columns, nowhere, logs, table)
        return table.T[LANES : LANES + len(covariates)].reshape(-1, K, K)

    def rates_at(self, inputs: np.ndarray) -> np.ndarray:
        """Give the rates (m, K, K), with zero diagonals, under the covariates among `inputs`."""
        rates, coefs, centre, *_ = self.generator
        if not len(centre):
            return np.broadcast_to(rates, (len(inputs), *rates.shape))
        logs = np.einsum("ma,ija->mij", inputs[:, : len(centre)] - centre, coefs[..., 1:])
        limit = continuous.LARGEST_LOG
        return np.exp(np.clip(logs + coefs[..., 0], -limit, limit)) * (rates > 0)

    def start_laws(self, covariates: np.ndarray) -> np.ndarray:
        if not self.stationary:
            return super().start_laws(covariates)
        laws = long_run.equilibria(
            self.rates_at(covariates[: None if self.n_covariates > 1 else 1])
        )
        return np.broadcast_to(laws, (len(covariates), self.n_states))

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        # Scaling fails once a state is out of reach, which is usual in a model with exact ones.
        log_space = mode.log_space or len(self.generator.exact) > 0
        return super().forward(space, entering, mode._replace(log_space=log_space))

    def add_start_laws(self, space: Workspace) -> None:
        if not self.stationary:
            super().add_start_laws(space)
            return
        columns = start_columns(space.starts)
        laws = self.start_laws(self._covariates(space)[:, columns].T)
        space.log_density[:, columns] += log_of(laws.T)

    def fill_table(
        self, size: Size, covariates: np.ndarray, starts: np.ndarray, logs: bool, table: np.ndarray
    ) -> None:
        continuous.fill_table(self.generator, self._work(), covariates, starts, logs, table)

    def _sums(
        self, inputs: np.ndarray, kind: int, table: np.ndarray, arrays: tuple[np.ndarray, ...]
    ) -> dict[str, np.ndarray]:
        K, T, work = self.n_states, self.n_covariates, self._work()
        heights = K * K * T, K, K * K * T * T if T > 1 else work.powers.size
        jumps, stays, sums = (np.zeros((height, LANES)) for height in heights)
        continuous.add_sums(self.generator, work, inputs, kind, table, arrays, jumps, stays, sums)
        found = {"jumps": jumps.sum(axis=1).reshape(K, K, T), "stays": stays.sum(axis=1)}
        if T > 1:
            expected = sums.sum(axis=1).reshape(K, K, T, T)
            return {**found, "expected": expected, "imagined": np.zeros((2, K, K))}
        return {**found, "exposure": found["stays"][:, None].repeat(K, axis=1)}

    def transition_sums(
        self, space: Workspace, size: Size, kind: int, table: np.ndarray, starts: np.ndarray
    ) -> dict[str, np.ndarray]:
        arrays = space.filtered, space.predicted, space.posterior, space.path, starts, space.mass
        return self._sums(self._covariates(space), kind, table, arrays)

    def sums_at(self, inputs: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum the statistics of steps with these `inputs` and `weights` (m, K, K)."""
        table = _in_lanes(weights.reshape(len(weights), self.n_states**2))
        starts, mass = np.zeros(table.shape[1] // LANES, np.uint8), np.ones((1, table.shape[1]))
        return self._sums(_in_lanes(inputs), GIVEN, table, (*[mass] * 4, starts, mass))

    def counts(self, space: Workspace, sums: dict[str, np.ndarray]) -> Counts:
        if self.stationary:
            columns = start_columns(space.starts)
            inputs, first = self._covariates(space)[:, columns].T, space.posterior[:, columns].T
            if self.n_covariates == 1:
                inputs, first = np.zeros((1, 1)), first.sum(axis=0, keepdims=True)
            sums = added(sums, self._start_sums(inputs, first))
        counts = super().counts(space, sums)
        # As in `step_matrix`, a state has one chance for each step and each jump out of it.
        counts.sums["moves"] = sums["jumps"][..., 0] + np.diag(counts.visits)
        return counts

    def _start_sums(self, inputs: np.ndarray, first: np.ndarray) -> dict[str, np.ndarray]:
        """Give sums that stand for first states with the weights `first` (m, K)."""
        rates, stays = self.rates_at(inputs), np.zeros(self.n_states)
        jumps, expected = long_run.equilibrium_counts(rates, first)
        if self.n_covariates == 1:
            exposure = expected[0] / np.where(rates[0] > 0, rates[0], 1.0)
            return {"jumps": jumps[0, ..., None], "stays": stays, "exposure": exposure}
        terms = np.column_stack([np.ones(len(inputs)), inputs[:, :-1] - self.generator.centre])
        return {
            "jumps": np.einsum("mij,ma->ija", jumps, terms),
            "stays": stays,
            "imagined": np.zeros((2, *rates.shape[1:])),
            "expected": np.einsum("mij,mab->ijab", expected, terms[:, None] * terms[..., None]),
        }
