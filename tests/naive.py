"""Slow, obvious twins of the kernels, on a table of log-densities (n, K)."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Answer(NamedTuple):
    score: float
    filtered: np.ndarray
    posterior: np.ndarray
    moves: np.ndarray
    best: float
    path: np.ndarray


def log(probabilities):
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def path_score(start, transmat, table, path):
    moves = log(transmat)[path[:-1], path[1:]].sum()
    return log(start)[path[0]] + moves + table[np.arange(len(path)), path].sum()


def by_enumeration(start, transmat, table):
    """Visit all K^T paths of one sequence."""
    n, K = table.shape

    def joint(steps):
        paths = np.array(list(itertools.product(range(K), repeat=steps)))
        return paths, np.array([path_score(start, transmat, table, path) for path in paths])

    def marginal(paths, scores, step):
        return np.bincount(paths[:, step], np.exp(scores - logsumexp(scores)), K)

    paths, scores = joint(n)
    if scores.max() == -np.inf:
        return None
    moves = np.zeros((K, K))
    for path, share in zip(paths, np.exp(scores - logsumexp(scores)), strict=True):
        np.add.at(moves, (path[:-1], path[1:]), share)
    # Of tied paths, the lowest last state wins, then the lowest before it, and so on.
    tied = paths[scores > scores.max() - 1e-11]
    return Answer(
        logsumexp(scores),
        np.array([marginal(*joint(step + 1), step) for step in range(n)]),
        np.array([marginal(paths, scores, step) for step in range(n)]),
        moves,
        scores.max(),
        tied[np.lexsort(tied.T)[0]],
    )


def _lowest_best(scores):
    return int(np.argmax(scores >= scores.max() - 1e-11))


def _exp(logs):
    return np.exp(logs.astype(float))  # of differences only, so no digits are lost


def _log_column_sums(logs):
    largest = np.maximum(logs.max(axis=0), -1e300)  # finite, even for an impossible state
    return largest + log(_exp(logs - largest).sum(axis=0))


def by_recursion(start, transmat, table):
    """Run the textbook recursions over one sequence, with the logs in extended precision."""
    n, K = table.shape
    table, log_moves = table.astype(np.longdouble), log(transmat.astype(np.longdouble))
    alpha, delta, beta = np.zeros((3, n, K), np.longdouble)
    alpha[0] = delta[0] = log(start) + table[0]
    for t in range(1, n):
        alpha[t] = _log_column_sums(alpha[t - 1][:, None] + log_moves) + table[t]
        delta[t] = (delta[t - 1][:, None] + log_moves).max(axis=0) + table[t]
    score = np.logaddexp.reduce(alpha[-1])
    if score == -np.inf:
        return None
    moves, path = np.zeros((K, K)), [_lowest_best(delta[-1])]
    for t in range(n - 1, 0, -1):
        onward = log_moves + table[t] + beta[t]
        beta[t - 1] = _log_column_sums(onward.T)
        moves += _exp(alpha[t - 1][:, None] + onward - score)
        path.append(_lowest_best(delta[t - 1] + log_moves[:, path[-1]]))
    filtered = np.exp(alpha - np.logaddexp.reduce(alpha, axis=1)[:, None]).astype(float)
    posterior = np.exp(alpha + beta - score).astype(float)
    return Answer(
        float(score), filtered, posterior, moves, float(delta[-1].max()), np.array(path[::-1])
    )


def over_sequences(oracle, model, table, lengths):
    """Join an oracle's answers for each sequence; None if any sequence is impossible."""
    parts = np.split(table, np.cumsum(lengths)[:-1])
    answers = [oracle(model.startprob, model.transmat, part) for part in parts]
    if any(answer is None for answer in answers):
        return None
    score, filtered, posterior, moves, best, path = zip(*answers, strict=True)
    filtered, posterior, path = map(np.concatenate, (filtered, posterior, path))
    return Answer(sum(score), filtered, posterior, sum(moves), sum(best), path)
