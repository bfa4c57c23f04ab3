"""Forecasts, posterior paths and leave-one-out laws for any chain with a matrix at each step."""

from collections.abc import Iterator, Sequence

import numpy as np

from hmmvt.kernels.recursions import stepwise
from hmmvt.kernels.recursions.walk import cumulate, draw
from hmmvt.transitions.operators.base import Evidence, Operator, log_of, openings

_CHUNK_ENTRIES = 1 << 17  # of the matrices that are held at once: a megabyte, which stays in cache


class Stepwise(Operator):
    """A Markov chain on the K states that emit. It need only give its `matrices`."""

    markov = True

    def _chunks(
        self, covariates: np.ndarray, logs: bool, backwards: bool = False
    ) -> Iterator[tuple[np.ndarray, int]]:
        """Give the matrices of all steps but the first, in runs, and the step that begins each."""
        size = len(covariates) if self.constant else max(_CHUNK_ENTRIES // self.n_states**2, 8)
        for low in range(1, len(covariates), size)[:: -1 if backwards else 1]:
            yield self.matrices(covariates[low : low + size], logs), low

    def predict(self, messages: Sequence[np.ndarray], covariates: np.ndarray) -> np.ndarray:
        laws, ahead = np.exp(messages), np.empty((*covariates.shape[:2], self.n_states))
        for step in range(ahead.shape[1]):
            ahead[:, step] = laws = self._advance(laws, covariates[:, step])
        return ahead

    def _advance(self, laws: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return np.einsum("si,sij->sj", laws, self.matrices(covariates))

    def sample_ahead(
        self, message: np.ndarray, covariates: np.ndarray, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        matrices, paths = self.matrices(covariates), np.zeros((len(covariates), n_paths), np.int64)
        for step, matrix in enumerate(matrices):
            laws = matrix if step else np.exp(message)[None] @ matrix
            draw(cumulate(laws), paths[max(step - 1, 0)].copy(), rng.random(n_paths), paths[step])
        return np.ascontiguousarray(paths.T)

    def sample(
        self,
        offsets: np.ndarray,
        covariates: np.ndarray,
        rng: np.random.Generator,
        after: int | None,
    ) -> np.ndarray:
        """Do as `Transitions.sample_path_given` does."""
        firsts, path = offsets[:-1], np.empty(offsets[-1], np.int64)
        laws, uniforms = np.array(self.start_laws(covariates[firsts])), rng.random(len(path))
        if after is not None:
            laws[0] = self.matrices(covariates[:1])[0, after]
        path[firsts] = (cumulate(laws)[:, :-1] <= uniforms[firsts, None]).sum(axis=1)
        opens, scratch = openings(offsets), np.empty(self.n_states)
        for matrices, low in self._chunks(covariates, False):
            stepwise.walk(matrices, low, opens, uniforms, scratch, path)
        return path

    def sample_posterior(
        self, evidence: Evidence, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Filter forwards and sample backwards."""
        log_filter, opens = evidence.log_filter(), openings(evidence.offsets)
        uniforms, scratch = rng.random((n_paths, len(log_filter))), np.empty(self.n_states)
        paths, last = np.empty(uniforms.shape, np.int64), cumulate(np.exp(log_filter[-1:]))[0]
        paths[:, -1] = last.searchsorted(uniforms[:, -1], "right")
        for matrices, low in self._chunks(evidence.covariates(), True, backwards=True):
            for path, row in zip(paths, uniforms, strict=True):
                stepwise.walk_back(matrices, low, opens, log_filter, row, scratch, path)
        return paths

    def leave_one_out(self, evidence: Evidence, both_sides: bool) -> np.ndarray:
        (densities, labels), covariates = evidence.log_densities(), evidence.covariates()
        table, firsts, opens = densities + labels, evidence.offsets[:-1], openings(evidence.offsets)
        earlier = np.empty(table.shape)
        earlier[firsts] = log_of(self.start_laws(covariates[firsts]))
        for matrices, low in self._chunks(covariates, True):
            stepwise.pass_messages(matrices, low, opens, table, True, earlier)
        if both_sides:
            later = np.zeros(table.shape)
            for matrices, low in self._chunks(covariates, True, backwards=True):
                stepwise.pass_messages(matrices.mT, low, opens, table, False, later)
            earlier += later
        return earlier + labels
