"""One law for all of a model's parameters: independent laws for its parts."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import leaves
from hmmvt.estimation.entries import quantities
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.uncertainty import Uncertainty
from hmmvt.estimation.variational.base import Expected, Law, Marginal, handed_over
from hmmvt.estimation.variational.shares import Dirichlet
from hmmvt.model import HMM
from hmmvt.parameters.composite import prefixed, within
from hmmvt.parameters.domains import as_parameter, frozen
from hmmvt.passes.job import Statistics
from hmmvt.passes.model import Model
from hmmvt.transitions.long_run import absorbed_shares
from hmmvt.transitions.operators.base import Operator
from hmmvt.transitions.operators.independent import IndependentOperator
from hmmvt.transitions.operators.matrix import MatrixOperator

_DRAWS, _MOST_DRAWN_ENTRIES = 2000, 1 << 22


@dataclass
class Posterior:
    """A prior, or a posterior. A part of the model that has no law here is held at its values.

    Attributes
    ----------
    emission : dict of Law
        By the prefix of each family's parameters in a product.
    chain : dict of Dirichlet
        For "transmat", which has one row in a mixture, and for "startprob".
    """

    emission: dict[str, Law[Emission]]
    chain: dict[str, Dirichlet]

    def restored(self, saved: dict[str, Any]) -> "Posterior":
        """Make one with laws of the same kinds as these, from what a checkpoint holds."""

        def law_like(law: Any, arrays: dict[str, Any]) -> Any:
            values = {f.name: as_parameter(f.name, arrays[f.name]) for f in fields(law)}
            if any(value.shape != np.shape(getattr(law, n)) for n, value in values.items()):
                raise ValueError("its posterior has the wrong shape")
            return type(law)(**values)

        emission = {
            name: law_like(law, saved["emission"][name]) for name, law in self.emission.items()
        }
        chain = {name: law_like(law, saved["chain"][name]) for name, law in self.chain.items()}
        return Posterior(emission, chain)

    def _parts(
        self, emission: Emission
    ) -> Iterator[tuple[str, Law[Emission], Emission, list[int]]]:
        for prefix, family, columns in leaves(emission):
            if prefix in self.emission:
                yield prefix, self.emission[prefix], family, columns

    def updated(self, emission: Emission, statistics: Statistics) -> "Posterior":
        """Give the posterior of this prior, after `statistics` that `emission` gathered."""
        laws = {
            prefix: law.updated(family, within(prefix, statistics.emission))
            for prefix, law, family, _ in self._parts(emission)
        }
        counts = {"transmat": statistics.transitions["moves"], "startprob": statistics.first}
        return Posterior(laws, {name: law.plus(counts[name]) for name, law in self.chain.items()})

    def near(self, model: Model, n_steps: float, n_sequences: int) -> "Posterior":
        """Give the posterior of this prior after data that are just as `model` expects."""
        even = np.full(model.n_states, 1 / model.n_states)
        visits = n_steps * (model.weights if model.transmat.all() else even)
        parts = self._parts(model.emission)
        sums = prefixed(
            self.emission, (law.expected_sums(f, visits[:, None]) for _, law, f, _ in parts)
        )
        moves = model.transitions.statistics(visits[:, None] * model.transmat)
        imagined = Statistics(sums, moves, n_sequences * model.startprob, visits, visits)
        return self.updated(model.emission, imagined)

    def merged(
        self, emission: Emission, statistics: Statistics, kept: int, emptied: int
    ) -> "Posterior":
        """Do as `updated` does, with the steps of one state handed to another."""
        each = (
            law.pooled(family, within(prefix, statistics.emission), kept, emptied)
            for prefix, law, family, _ in self._parts(emission)
        )
        sums = prefixed(self.emission, each)
        moves = handed_over(statistics.transitions["moves"].T, kept, emptied).T
        moves = moves if len(moves) == 1 else handed_over(moves, kept, emptied)
        first = handed_over(statistics.first, kept, emptied)
        visits = handed_over(statistics.visits, kept, emptied)
        return self.updated(emission, Statistics(sums, {"moves": moves}, first, visits, visits))

    def mean(self, like: Parameters) -> Parameters:
        """Give the model at the mean, with the structure and the held values of `like`."""
        layout, vector = like.layout, like.vector.copy()
        for prefix, law in self.emission.items():
            for name, value in law.mean().items():
                vector[layout.places[prefix + name]] = value.ravel()
        for name, rows in self.chain.items():
            vector[layout.places[name]].reshape(-1, like.n_states)[:] = rows.shares()
        return like.at(vector)

    def centred_on(self, model: Parameters) -> "Posterior":
        """Give the posterior of the same strength whose mean is `model`."""
        values = model.named
        return Posterior(
            {p: law.centred_on(within(p, values)) for p, law in self.emission.items()},
            {n: law.with_shares(values[n][: len(law.counts)]) for n, law in self.chain.items()},
        )

    def expected(self, like: Model) -> tuple[Any, Operator]:
        """Give the emission and the chain whose logarithms are the expected ones."""
        emission, values, terms = like.emission, like.emission.parameters, []
        for prefix, law, family, columns in self._parts(emission):
            terms.append((columns, law.typical(family)))
            values |= {prefix + name: frozen(array) for name, array in terms[-1][1].values.items()}
        chain, weights = like.transitions, {name: law.weights() for name, law in self.chain.items()}
        matrix = weights.get("transmat", like.transmat)
        start = matrix[0] if like.stationary else weights.get("startprob", like.startprob)
        if chain.independent:
            matrix = matrix[:1].repeat(like.n_states, axis=0)
        kind = IndependentOperator if chain.independent else MatrixOperator
        operator = kind(frozen(matrix), frozen(start), chain.statistics)
        return Expected(emission.with_values(values), terms), operator

    def divergence(self, prior: "Posterior") -> float:
        """Compute the Kullback-Leibler divergence from `prior`."""
        total = sum(law.divergence(prior.emission[name]) for name, law in self.emission.items())
        return total + sum(law.divergence(prior.chain[name]) for name, law in self.chain.items())

    def marginals(self) -> dict[str, Marginal]:
        """Describe the entries of each parameter that has a law."""
        found = {name: law.marginal() for name, law in self.chain.items()}
        return found | prefixed(self.emission, (law.marginals() for law in self.emission.values()))


def credible_intervals(posterior: Posterior, model: HMM, level: float) -> Uncertainty:
    """Describe the marginal laws. Those of a chain's long-run shares come from seeded draws."""
    tails, values = ((1 - level) / 2, (1 + level) / 2), quantities(model)
    found = {name: np.array([np.zeros(v.shape), v, v]) for name, v in values.items()}
    for name, (deviation, quantile) in posterior.marginals().items():
        for row, array in zip(found[name], (deviation, *map(quantile, tails)), strict=True):
            row[...] = array.reshape(row.shape) if array.size == row.size else array
    if (law := posterior.chain.get("transmat")) is not None:
        stays = found["transmat"].diagonal(0, 1, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.where(stays[0] > 0, stays[0] * np.square(model.dwell_times), 0.0)
            found["dwell_times"] = np.array([slopes, *(1 / (1 - stays[1:]))])
        if model.transitions.independent:
            found["weights"] = stays
        else:
            count = min(_DRAWS, max(_MOST_DRAWN_ENTRIES // law.counts.size, 20))
            odds = np.random.default_rng(0).gamma(law.counts, size=(count, *law.counts.shape))
            odds = np.maximum(odds, 1e-100 * (law.counts > 0))
            shares = [
                absorbed_shares(array / array.sum(axis=1)[:, None], model.startprob)
                for array in odds
            ]
            found["weights"] = np.array(
                [np.std(shares, axis=0), *np.quantile(shares, tails, axis=0)]
            )
    stderr, lower, upper = ({name: array[row] for name, array in found.items()} for row in range(3))
    return Uncertainty(model, stderr, lower, upper, level, "the variational posterior")
