"""A family's part of a tile, with gaps and known states handled here for every family."""

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.kernels.recursions.counts import impose_labels
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import as_lanes, fill_columns
from hmmvt.parameters.parametric import added


class Densities:
    """Fills a workspace's log-densities, and later sums the family's statistics.

    `columns` are those of the workspace that the family takes.

    Every step goes through the family's block methods, a step with gaps as a valid stand-in. Its
    results are then cleared, and if some features were seen, redone by the plain methods.
    """

    __slots__ = (
        "columns",
        "incomplete",
        "labels",
        "partial",
        "partial_values",
        "ruled_out",
        "space",
    )

    def __init__(
        self,
        emission: Emission,
        space: Workspace,
        columns: np.ndarray,
        gaps: bool | None,
        labels: np.ndarray | None,
    ) -> None:
        self.space, self.labels, self.ruled_out = space, labels, None
        if labels is not None and labels.ndim == 2:
            self.labels, self.ruled_out = None, np.empty(space.log_density.shape)
            as_lanes(np.where(labels, 0.0, -np.inf), self.ruled_out)
        self.incomplete = self.partial = None
        self.columns = columns
        if gaps:
            features = columns if emission.needs is None else columns[: emission.n_features]
            n_missing = np.isnan(features).sum(axis=0, dtype=np.int32)
            self.incomplete = np.flatnonzero(n_missing)
            partial = self.incomplete[n_missing[self.incomplete] < len(features)]
            if partial.size:
                self.partial, self.partial_values = partial, columns[:, partial].T
            fill_columns(self.incomplete, np.array(emission.filler), features)

    def fill(self, emission: Emission) -> None:
        """Compute the log-densities, which are -inf in the states that a step's label rules out."""
        space = self.space
        emission.block_log_density(self.columns, space.log_density)
        if self.incomplete is not None:
            fill_columns(self.incomplete, np.zeros(len(space.log_density)), space.log_density)
        if self.partial is not None:
            space.log_density[:, self.partial] = emission.log_density(self.partial_values).T
        if self.labels is not None:
            as_lanes(self.labels[:, None], space.path)
            impose_labels(space.path, space.log_density)
        if self.ruled_out is not None:
            space.log_density += self.ruled_out

    def statistics(
        self, emission: Emission, visits: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Sum the statistics, using up the posteriors; also give each state's observed weight."""
        weights = self.space.posterior
        if self.incomplete is None:
            return emission.block_statistics(self.columns, weights), visits
        partial_weights = None if self.partial is None else weights[:, self.partial].T
        fill_columns(self.incomplete, np.zeros(len(weights)), weights)
        sums = emission.block_statistics(self.columns, weights)
        observed = weights.sum(axis=1)
        if partial_weights is not None:
            sums = added(sums, emission.statistics(self.partial_values, partial_weights))
            observed += partial_weights.sum(axis=0)
        return sums, observed
