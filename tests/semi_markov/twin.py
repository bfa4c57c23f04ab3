"""Semi-Markov inference from its definition: by enumeration, and by explicit durations."""

from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from hmmvt import HMM
from hmmvt.emissions import Categorical, Gaussian, NegativeBinomial, Poisson
from hmmvt.transitions import SemiMarkov
from tests.naive import log

JUMPS = [[0, 0.7, 0.3], [0.5, 0, 0.5], [0.9, 0.1, 0]]
LAWS = {
    "poisson": Poisson([1.5, 4.0, 0.3]),
    "negative-binomial": NegativeBinomial([2.0, 5.0, 1.0], [0.2, 3.0, 1.0]),
    "free": Categorical([[0.1, 0.0, 0.6, 0.3], [0.0, 0.5, 0.2, 0.3], [0.7, 0.1, 0.1, 0.1]]),
}
MEANS = np.array([-2.0, 0.0, 2.0])


def three_states(law, start=(0.5, 0.2, 0.3), jumps=JUMPS):
    return HMM(Gaussian(MEANS, np.ones(3)), SemiMarkov(jumps, LAWS.get(law, law)), start)


def log_densities(model, X):
    emission = model.emission
    return np.nan_to_num(stats.norm.logpdf(X, emission.means[:, 0], emission.covars[:, 0] ** 0.5))


class Laws(NamedTuple):
    """Logarithms (K, lengths from 1) that a stay ends or lasts; the same for a sequence's first."""

    ends: np.ndarray
    lasts: np.ndarray
    first_ends: np.ndarray
    first_lasts: np.ndarray


def _tails(logs):
    return np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, ::-1]


def laws_of(model, longest):
    chain, further = model.transitions, np.arange(longest + 30_000)
    dwell = chain.dwell
    if isinstance(dwell, Poisson):
        ends = stats.poisson.logpmf(further, dwell.rates)
    elif isinstance(dwell, NegativeBinomial):
        sizes = 1 / dwell.dispersions
        ends = stats.nbinom.logpmf(further, sizes, sizes / (sizes + dwell.means))
    else:
        ends = log(np.pad(dwell.probs, ((0, 0), (0, len(further)))))
    lasts = _tails(ends)
    laws = [ends, lasts, ends.copy(), lasts.copy()]
    if model.stationary:
        means = logsumexp(lasts, axis=1, keepdims=True)
        laws[2:] = lasts - means, _tails(lasts) - means
    for kind, law in enumerate(laws):
        law[~chain.jumps.any(axis=1)] = 0.0 if kind % 2 else -np.inf
    return Laws(*(law[:, :longest] for law in laws))


def start_of(model):
    if not model.stationary:
        return log(model.startprob)
    values, vectors = np.linalg.eig(model.transitions.jumps.T)
    visits = vectors[:, np.argmin(abs(values - 1))].real
    lengths = np.exp(laws_of(model, 30_000).lasts).sum(axis=1)
    return log(visits * lengths / (visits @ lengths))


def path_scores(model, table, paths):
    """Give the log-probability of each path with the data."""
    laws, start, jumps = laws_of(model, len(table)), start_of(model), log(model.transitions.jumps)
    scores = []
    for path in paths:
        runs = [(state, len(list(run))) for state, run in groupby(path)]
        score = start[path[0]] + table[np.arange(len(table)), path].sum()
        for i, (state, length) in enumerate(runs):
            last = i == len(runs) - 1
            score += laws[2 * (i == 0) + last][state, length - 1]
            score += 0.0 if last else jumps[state, runs[i + 1][0]]
        scores.append(score)
    return np.array(scores)


def all_paths(model, table):
    """Give every path (K^n, n), and its log-probability with the data."""
    paths = np.array(list(product(range(model.n_states), repeat=len(table))))
    return paths, path_scores(model, table, paths)


def marginals(paths, scores, n_states):
    weights = np.exp(scores - logsumexp(scores))
    return np.einsum("p,ptk->tk", weights, np.eye(n_states)[paths])


def by_durations(model, table, add=logsumexp):
    """Give the log-likelihood, or with `add=np.max` the best path's, and the log filter (n, K)."""
    n, laws, jumps = len(table), laws_of(model, len(table)), log(model.transitions.jumps)
    begins, present = np.full((2, *table.shape), -np.inf)
    begins[0] = start_of(model)
    for t in range(n):
        scores = begins[: t + 1] + table[t::-1].cumsum(axis=0)[::-1]
        ends, lasts = (law[:, t::-1].T.copy() for law in laws[:2])
        ends[0], lasts[0] = laws.first_ends[:, t], laws.first_lasts[:, t]
        present[t] = add(scores + lasts, axis=0)
        if t + 1 < n:
            begins[t + 1] = add(add(scores + ends, axis=0)[:, None] + jumps, axis=0)
    return add(present[-1]), present - add(present, axis=1)[:, None]
