"""The operator of clusters: each runs its own recursions, and each sequence then weighs them."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import accumulate, pairwise, starmap

import numpy as np

from hmmvt.kernels.recursions.clusters import running_totals, weigh_clusters
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import column_of
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.composite import prefixed, within
from hmmvt.parameters.parametric import Arrays
from hmmvt.transitions.operators.base import Counts, Mode, Operator, Recursion, log_of
from hmmvt.transitions.operators.stepwise import Stepwise


def blocks_of(sizes: list[int]) -> list[slice]:
    """Give the states of each cluster, from their numbers."""
    return list(starmap(slice, pairwise(accumulate(sizes, initial=0))))


def block_diagonal(blocks: list[np.ndarray], elsewhere: float = 0.0) -> np.ndarray:
    """Put square matrices, which may have the same leading axes, along the diagonal of one."""
    places = blocks_of([block.shape[-1] for block in blocks])
    whole = np.full((*blocks[0].shape[:-2], places[-1].stop, places[-1].stop), elsewhere)
    for states, block in zip(places, blocks, strict=True):
        whole[..., states, states] = block
    return whole


class ClusterOperator(Stepwise):
    """The `markov` operators of C clusters, by the prefixes of their statistics, with `weights`.

    It is a chain with a block-diagonal matrix, and its messages are that chain's. But in one
    recursion over all the states, the unlikely clusters would underflow and force log space.
    """

    irreducible = forgets = False

    def __init__(self, parts: Mapping[str, Operator], weights: np.ndarray) -> None:
        self.prefixes, self.parts, self.weights = list(parts), list(parts.values()), weights
        self.blocks = blocks_of([part.n_states for part in self.parts])
        self.n_states = self.n_inner = self.blocks[-1].stop
        self.n_covariates = max(part.n_covariates for part in self.parts)

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        return _Clusters(self, space, entering, mode)

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        pairs = zip(self.prefixes, self.parts, strict=True)
        return prefixed(self.prefixes, (part.statistics(within(p, sums)) for p, part in pairs))

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        rows = covariates if self.n_covariates else covariates[:1]
        blocks = [part.matrices(rows[:, : part.n_covariates], logs) for part in self.parts]
        whole = block_diagonal(blocks, -np.inf if logs else 0.0)
        return np.broadcast_to(whole, (len(covariates), *whole.shape[1:]))

    def later_visits(self, lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self.weights, self.parts, strict=True)
        return np.concatenate(
            [share * part.later_visits(lengths, weights) for share, part in pairs]
        )

    def start_laws(self, covariates: np.ndarray) -> np.ndarray:
        laws = (part.start_laws(covariates[:, : part.n_covariates]) for part in self.parts)
        return np.hstack([weight * law for weight, law in zip(self.weights, laws, strict=True)])


class _Clusters(Recursion):
    """Creating one runs each cluster's forward sweep, in a workspace of its own.

    Attributes
    ----------
    totals : ndarray of shape (C, N)
        The log-probability of each cluster together with the sequence so far.
    shares : ndarray of shape (C, N)
        The weight of each cluster, given all that the tile holds of the step's sequence.
    """

    def __init__(
        self, operator: ClusterOperator, space: Workspace, entering: np.ndarray | None, mode: Mode
    ) -> None:
        self.operator, self.space, self.mode, self.viterbi = operator, space, mode, mode.viterbi
        self._total = partial(np.maximum.reduce if self.viterbi else np.logaddexp.reduce, axis=0)
        self._closing: tuple[int, np.ndarray] | None = None
        blocks, before = operator.blocks, np.zeros(len(operator.blocks))
        self._entering: list[np.ndarray | None] = [None] * len(blocks)
        if entering is not None:
            before = np.array([self._total(entering[states]) for states in blocks])
            for c in np.flatnonzero(before > -np.inf).tolist():
                self._entering[c] = entering[blocks[c]] - before[c]
        self.spaces = space.split(blocks)
        # A sweep under a matrix that varies may add to the densities, and may have to be redone.
        self._densities = {
            c: space.log_density[blocks[c]].copy()
            for c, part in enumerate(operator.parts)
            if not part.constant
        }
        self.parts = [self._forward(c) for c in range(len(blocks))]
        self.totals, self.shares = np.empty((2, len(blocks), space.mass.shape[1]))
        for c, log_weight in enumerate(log_of(operator.weights).tolist()):
            evidence = self.spaces[c].evidence
            running_totals(space.starts, evidence, before[c], log_weight, self.totals[c : c + 1])
        weigh_clusters(space.starts, self.totals, self.viterbi, self.shares, space.evidence)
        self._keep_to_core()

    def _forward(self, c: int) -> Recursion:
        recursion = self.operator.parts[c].forward(self.spaces[c], self._entering[c], self.mode)
        recursion.itemise()
        return recursion

    def _keep_to_core(self) -> None:
        """Leave in `evidence` only what the tile's own steps add, and mark any impossible ones."""
        space, evidence, (start, stop, _) = self.space, self.space.evidence[0], self.space.core
        before, first, last = (
            column_of(t, space.starts.size - 1) for t in (start - 1, start, stop - 1)
        )
        evidence[last] = self._total(self.totals[:, last])
        continued = not space.starts[first // LANES] >> first % LANES & 1
        if continued and (so_far := self._total(self.totals[:, before])) > -np.inf:
            evidence[first] -= so_far
        if evidence.min() == -np.inf:
            evidence[self.totals.max(axis=0) == -np.inf] = -np.inf

    def _log_shares(self, totals: np.ndarray) -> np.ndarray:
        """Normalise over the clusters. Where all are impossible, none is preferred."""
        total = self._total(totals)
        possible = total > -np.inf
        return np.where(possible, totals - np.where(possible, total, 0.0), 0.0)

    def forward_message(self, column: int) -> np.ndarray:
        messages = []
        for c, log_share in enumerate(self._log_shares(self.totals[:, column])):
            part = self.operator.parts[c]
            message = np.full(part.n_states, 0.0 if self.viterbi else -np.log(part.n_states))
            if log_share > -np.inf and not part.independent:
                message = self.parts[c].forward_message(column)
            messages.append(message + log_share)
        return np.concatenate(messages)

    def close(self, column: int, closing: np.ndarray) -> None:
        self._closing = column, closing

    def backward(self) -> None:
        operator, space = self.operator, self.space
        closings = self._closings()
        for c, part in enumerate(operator.parts):
            # What a sweep leaves after an impossible step is no probability, and may be NaN.
            ruled_out = self.shares[c] == 0 if self.totals[c].min() == -np.inf else None
            if ruled_out is not None and c in self._densities:
                self.spaces[c].log_density[:] = np.where(ruled_out, 0.0, self._densities[c])
                self.parts[c] = self._forward(c)
            if c in closings and not part.independent:
                self.parts[c].close(*closings[c])
            self.parts[c].backward()
            if ruled_out is not None:
                np.copyto(self.spaces[c].posterior, 0.0, where=ruled_out)
        if self.viterbi:
            space.path.fill(0.0)
            for c, states in enumerate(operator.blocks):
                np.add(self.spaces[c].path, states.start, space.path, where=self.shares[c] > 0)

    def _closings(self) -> dict[int, tuple[int, np.ndarray]]:
        """Split the closing message by cluster, and take the last sequence's shares from it."""
        if self._closing is None:
            return {}
        (column, closing), found, totals = self._closing, {}, self.totals.copy()
        for c, states in enumerate(self.operator.blocks):
            inside = states.start <= closing[0] < states.stop
            share = float(inside if self.viterbi else closing[states].sum())
            totals[c, column] = math.log(share) if share > 0 else -np.inf
            if share > 0:
                found[c] = (
                    column,
                    closing - states.start if self.viterbi else closing[states] / share,
                )
        weigh_clusters(
            self.space.starts, totals, self.viterbi, self.shares, np.empty(totals[:1].shape)
        )
        return found

    def backward_message(self, column: int) -> np.ndarray:
        shares, blocks = self.shares[:, column], self.operator.blocks
        message = np.zeros(1 if self.viterbi else self.operator.n_states)
        for c in np.flatnonzero(shares).tolist():
            part, place = self.operator.parts[c], slice(None) if self.viterbi else blocks[c]
            anywhere = 0.0 if self.viterbi else 1 / part.n_states
            inner = anywhere if part.independent else self.parts[c].backward_message(column)
            message[place] = inner + blocks[c].start if self.viterbi else inner * shares[c]
        return message

    def counts(self) -> Counts:
        for space, shares in zip(self.spaces, self.shares, strict=True):
            np.multiply(self.space.mass, shares, space.mass)
        sums, first, visits = zip(*(part.counts() for part in self.parts), strict=True)
        return Counts(prefixed(self.operator.prefixes, sums), *map(np.concatenate, (first, visits)))

    def posteriors(self) -> np.ndarray:
        for part, shares, states in zip(self.parts, self.shares, self.operator.blocks, strict=True):
            np.multiply(part.posteriors(), shares, self.space.posterior[states])
        return self.space.posterior

    def filters(self) -> np.ndarray:
        shares, everywhere = np.empty(self.totals.shape), np.full_like(self.space.starts, 255)
        weigh_clusters(everywhere, self.totals, False, shares, np.empty(shares[:1].shape))
        return self._joined((part.filters() for part in self.parts), shares, np.multiply, 0.0)

    def log_filters(self) -> np.ndarray:
        logs = self._log_shares(self.totals)
        return self._joined((part.log_filters() for part in self.parts), logs, np.add, -np.inf)

    def _joined(
        self, filters: Iterable[np.ndarray], shares: np.ndarray, times: np.ufunc, zero: float
    ) -> np.ndarray:
        """Weigh the clusters' `filters`, which mean nothing where their `shares` are `zero`."""
        self.space.filtered.fill(zero)
        for states, part, share in zip(self.operator.blocks, filters, shares, strict=True):
            times(part, share, self.space.filtered[states], where=share > zero)
        return self.space.filtered
