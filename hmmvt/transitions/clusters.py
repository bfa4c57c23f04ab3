"""Clusters of sequences: a chain for each, and a law that puts each sequence wholly in one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from hmmvt.parameters.chart import Chart
from hmmvt.parameters.coefficients import Spread
from hmmvt.parameters.composite import Composite, Part, prefixed, within
from hmmvt.parameters.parametric import Arrays, checked_update
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.initial import (
    Cluster,
    ClusterWeights,
    Draw,
    FirstStates,
    FreeLaw,
    InitialLaw,
    Options,
    StationaryLaw,
)
from hmmvt.transitions.operators.base import Operator
from hmmvt.transitions.operators.clusters import ClusterOperator, block_diagonal, blocks_of


def _by_prefix(parts: Sequence[Part]) -> dict[str, Part]:
    return {f"cluster{c}.": part for c, part in enumerate(parts)}


def _regrouped(cluster_of_state: np.ndarray, states: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Give the clusters in the order of `states`, each with its own numbers for those."""
    clusters = cluster_of_state[states]
    groups = np.split(np.asarray(states), np.flatnonzero(np.diff(clusters)) + 1)
    if len(groups) != cluster_of_state[-1] + 1:
        raise ValueError("the states of each cluster must stay together")
    return [(int(cluster_of_state[group[0]]), group - group.min()) for group in groups]


class Clusters(Composite[Transitions], Transitions):
    """Chains side by side. The parameter "transmat" of the first is "cluster0.transmat"."""

    format_version = 3
    _lasting = Transitions._lasting | {"cluster_of_state"}

    def __init__(self, chains: Sequence[Transitions]) -> None:
        for chain in chains:
            if not chain.operator(np.full(chain.n_states, 1 / chain.n_states)).markov:
                raise ValueError(
                    f"clusters need Markov chains, which a {type(chain).__name__} is not; for "
                    "stays of other lengths, use Tied states"
                )
        if len(widths := {chain.n_covariates for chain in chains} - {0}) > 1:
            raise ValueError(f"clusters share their covariates, but take {sorted(widths)} of them")
        if len({chain.timed for chain in chains}) > 1:
            raise ValueError("the clusters must all be in continuous time, or none of them")
        if chains[0].timed and len({chain.n_covariates for chain in chains}) > 1:
            raise ValueError("in continuous time, all the clusters need the same covariates")
        super().__init__(_by_prefix(chains))
        sizes, first = [chain.n_states for chain in chains], chains[0]
        self.blocks, self.cluster_of_state = blocks_of(sizes), np.arange(len(sizes)).repeat(sizes)
        self.n_covariates = max(widths, default=0)
        self.varies, self.timed = any(chain.varies for chain in chains), first.timed
        self.usual_interval, self.shortest_stay = first.usual_interval, first.shortest_stay
        pairs = zip(chains, self.blocks, strict=True)
        self.exact = tuple(states.start + k for chain, states in pairs for k in chain.exact)

    @property
    def chains(self) -> list[Transitions]:
        return list(self.parts.values())

    @property
    def n_states(self) -> int:
        return self.blocks[-1].stop

    @property
    def arguments(self) -> dict[str, object]:
        return {"chains": self.chains}

    def in_each_cluster(self, change: Callable[[Transitions], Transitions]) -> Self:
        return type(self)([change(chain) for chain in self.chains])

    def _with_blocks(self, matrix: np.ndarray) -> Iterator[tuple[Transitions, np.ndarray]]:
        return zip(self.chains, (matrix[states, states] for states in self.blocks), strict=True)

    def matrix(self) -> np.ndarray:
        return block_diagonal([chain.transmat for chain in self.chains])

    def operator(self, startprob: np.ndarray) -> Operator:
        raise NotImplementedError("clusters are joined by their initial law")

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return self.merged(chain.update(*shares) for chain, *shares in self.split(statistics, held))

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        return self.merged(chain.statistics(block) for chain, block in self._with_blocks(moves))

    def prior_statistics(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        pairs = self._with_blocks(counts)
        return self.merged(chain.prior_statistics(block) for chain, block in pairs)

    def log_probability(self, statistics: Arrays) -> float:
        return sum(chain.log_probability(sums) for chain, sums in self.split(statistics))

    def chart_gradient(self, statistics: Arrays, chart: Chart) -> dict[str, np.ndarray]:
        return self.merged(
            chain.chart_gradient(
                sums, Chart(chain.domains, {n: values[n] for n in chain.domains}, held)
            )
            for chain, sums, values, held in self.split(statistics, chart.values, chart.held)
        )

    def scales(self) -> dict[str, np.ndarray]:
        return self.merged(chain.scales() for chain in self.chains)

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        each = n_moves / len(self.parts)
        return self.merged(chain.sample_sizes(sums, each) for chain, sums in self.split(statistics))

    def take(self, states: np.ndarray) -> Self:
        order = _regrouped(self.cluster_of_state, states)
        return type(self)([self.chains[c].take(inner) for c, inner in order])

    def long_run_shares(self, startprob: np.ndarray) -> np.ndarray:
        shares = np.zeros(len(startprob))
        for chain, states in zip(self.chains, self.blocks, strict=True):
            if (weight := startprob[states].sum()) > 0:
                shares[states] = weight * chain.long_run_shares(startprob[states] / weight)
        return shares

    def mean_stays(self) -> np.ndarray:
        return np.concatenate([chain.mean_stays() for chain in self.chains])

    def stay_probabilities(self, longest: int) -> np.ndarray:
        return np.concatenate([chain.stay_probabilities(longest) for chain in self.chains])

    def unused_states(self) -> dict[str, np.ndarray]:
        return self.merged(chain.unused_states() for chain in self.chains)

    def parameter_ceilings(self, n_steps: int) -> dict[str, float]:
        return self.merged(chain.parameter_ceilings(n_steps) for chain in self.chains)

    def for_terms(self, spread: Spread) -> Self:
        return self.with_parts(chain.for_terms(spread) for chain in self.chains)

    @property
    def exact_kinds(self) -> tuple[tuple[int, ...], ...]:
        if len({len(chain.exact) for chain in self.chains}) > 1:
            return super().exact_kinds
        return tuple(map(tuple, np.reshape(self.exact, (len(self.parts), -1)).T.tolist()))

    def step_matrix(self) -> np.ndarray:
        return block_diagonal([chain.step_matrix() for chain in self.chains])

    def faster_chains(self, held: Arrays) -> Iterator[tuple[list[tuple[int, int]], Self]]:
        for c, (chain, kept) in enumerate(self.split(held)):
            first = self.blocks[c].start
            for pairs, faster in chain.faster_chains(kept):
                parts = [*self.chains[:c], faster, *self.chains[c + 1 :]]
                yield [(first + i, first + j) for i, j in pairs], self.with_parts(parts)

    def curvatures(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return self.merged(chain.curvatures(sums) for chain, sums in self.split(statistics))

    def model_title(self) -> str:
        return f"Mixture of {len(self.parts)} hidden Markov models"

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        each = [chain.influenced_quantities(marked) | marked for chain, marked in self.split(marks)]
        return {
            "transmat": block_diagonal([1.0 * marked["transmat"] for marked in each]) > 0,
            "weights": np.ones(self.n_states, bool),
            "dwell_times": np.concatenate([marked["dwell_times"] for marked in each]),
        }


class ClusterLaw(Composite[InitialLaw], InitialLaw):
    """A law for each sequence's cluster, its `membership`, and each cluster's initial law."""

    def __init__(self, membership: Options, laws: Sequence[InitialLaw], chain: Clusters) -> None:
        if membership.shares().shape != (len(laws),) or len(laws) < 2:
            raise ValueError("there must be two clusters or more, and a weight for each")
        if any(law.n_covariates for law in laws):
            raise ValueError("start covariates drive the cluster, so no cluster can have its own")
        super().__init__({"": membership, **_by_prefix(laws)})
        self.blocks, self.cluster_of_state = chain.blocks, chain.cluster_of_state
        self.n_clusters = len(laws)

    @property
    def membership(self) -> Options:
        return self.parts[""]  # type: ignore[return-value]

    @property
    def laws(self) -> list[InitialLaw]:
        return list(self.parts.values())[1:]

    @property
    def n_covariates(self) -> int:  # type: ignore[override]
        return self.membership.n_covariates

    def with_membership(self, membership: Options) -> Self:
        return self.with_parts([membership, *self.laws])

    def with_startprob(self, startprob: object) -> Self:
        """Take a law over all the states, or one for every cluster, or "stationary"."""
        if isinstance(startprob, InitialLaw):
            return startprob  # type: ignore[return-value]
        if isinstance(startprob, str):
            if startprob != "stationary":
                raise ValueError(f"startprob must be a vector or 'stationary', not {startprob!r}")
            return self.with_parts([self.membership, *(StationaryLaw() for _ in self.blocks)])
        vector = FreeLaw(startprob=startprob).shares()
        if all(vector.shape == (states.stop - states.start,) for states in self.blocks):
            same = FreeLaw(startprob=vector)
            return self.with_parts([self.membership, *[same] * self.n_clusters])
        if vector.shape != self.cluster_of_state.shape or not self._pooled(vector).all():
            raise ValueError(
                "startprob must suit every cluster, or else run over all their "
                f"{len(self.cluster_of_state)} states and give each cluster some weight"
            )
        laws = (FreeLaw(startprob=vector[states] / vector[states].sum()) for states in self.blocks)
        return self.with_parts([ClusterWeights(cluster_weights=self._pooled(vector)), *laws])

    def cluster_shares(self) -> np.ndarray:
        return self.membership.shares()

    def cluster_parts(self, chain: Transitions) -> list[Cluster]:
        assert isinstance(chain, Clusters)
        return list(map(Cluster, chain.parts, self.blocks, self.laws, chain.chains))

    def probabilities(self, chain: Transitions) -> np.ndarray:
        laws = [law.probabilities(part) for *_, law, part in self.cluster_parts(chain)]
        return self.cluster_shares()[self.cluster_of_state] * np.concatenate(laws)

    def operator(self, chain: Transitions) -> Operator:
        parts = {c.prefix: c.law.operator(c.chain) for c in self.cluster_parts(chain)}
        if not self.n_covariates:
            return ClusterOperator(parts, self.cluster_shares())
        operator = ClusterOperator(parts, np.ones(len(parts)))
        operator.initial = self
        return operator

    def _pooled(self, by_state: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_state, [states.start for states in self.blocks], axis=-1)

    def _by_part(self, first: FirstStates) -> Iterator[tuple[InitialLaw, FirstStates]]:
        yield self.membership, FirstStates(self._pooled(first.weights), first.sums)
        for law, states in zip(self.laws, self.blocks, strict=True):
            yield law, FirstStates(first.weights[states])

    def log_laws_at(self, covariates: np.ndarray) -> np.ndarray:
        return self.membership.log_laws_at(covariates)[:, self.cluster_of_state]

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.membership.statistics_at(covariates, self._pooled(weights))

    def update(self, first: FirstStates, held: Arrays) -> dict[str, np.ndarray]:
        return self.merged(law.update(share, held) for law, share in self._by_part(first))

    def gradient(self, first: FirstStates) -> dict[str, np.ndarray]:
        return self.merged(law.gradient(share) for law, share in self._by_part(first))

    def curvatures(self, first: FirstStates) -> dict[str, np.ndarray]:
        return self.merged(law.curvatures(share) for law, share in self._by_part(first))

    def log_probability(self, chain: Transitions, first: np.ndarray) -> float:
        chains = chain, *(part.chain for part in self.cluster_parts(chain))
        pairs = zip(chains, self._by_part(FirstStates(first)), strict=True)
        return sum(law.log_probability(part, share.weights) for part, (law, share) in pairs)

    def update_chain(
        self, chain: Transitions, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        fitted = []
        for prefix, states, law, part in self.cluster_parts(chain):
            kept = within(prefix, held)
            new = law.update_chain(part, within(prefix, statistics), first[states], kept)
            fitted.append(new if part.built_in else checked_update(part, new, kept))
        return prefixed(list(self.parts)[1:], fitted)

    def chain_statistics(self, chain: Transitions, statistics: Arrays, first: np.ndarray) -> Arrays:
        each = (
            law.chain_statistics(part, within(prefix, statistics), first[states])
            for prefix, states, law, part in self.cluster_parts(chain)
        )
        return prefixed(list(self.parts)[1:], each)

    def scales(self) -> dict[str, np.ndarray]:
        return self.merged(law.scales() for law in self.parts.values())

    def for_terms(self, spread: Spread) -> Self:
        return self.with_membership(self.membership.for_terms(spread))

    def take(self, states: np.ndarray) -> Self:
        order = _regrouped(self.cluster_of_state, states)
        clusters, sizes = np.array([c for c, _ in order]), [len(inner) for _, inner in order]
        laws = (self.laws[c].take(inner) for c, inner in order)
        copy = self.with_parts([self.membership.take(clusters), *laws])
        copy.blocks, copy.cluster_of_state = blocks_of(sizes), np.arange(len(sizes)).repeat(sizes)
        return copy

    def sample_path(self, chain: Transitions, draw: Draw) -> np.ndarray:
        clusters = self.membership.sample(draw)
        if draw.after is not None:
            clusters[0] = self.cluster_of_state[draw.after]
        paths = []
        for _, states, law, part in self.cluster_parts(chain):
            inside = draw.after is not None and states.start <= draw.after < states.stop
            after = draw.after - states.start if inside and draw.after is not None else None
            inputs = draw.covariates if part.varies else draw.covariates[:, :0]
            path = law.sample_path(part, draw._replace(covariates=inputs, after=after))
            paths.append(states.start + path)
        return draw.chosen(paths, clusters)

    def document(self, chain: Transitions) -> dict[str, object]:
        clusters = [law.document(part) for *_, law, part in self.cluster_parts(chain)]
        return {**self.membership.members(), "clusters": clusters}
