"""Slow, obvious twins of the kernels, on a table of log-densities (n, K)."""

import itertools
import math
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


def _log_column_sums(logs):
    largest = np.maximum(logs.max(axis=0), -1e300)  # finite, even for an impossible state
    return largest + log(np.exp(logs - largest).sum(axis=0))


def _shares(logs):
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def by_recursion(start, transmat, table):
    """Run the textbook recursions over one sequence, in logs that are kept near 0 for precision."""
    n, K = table.shape
    log_moves = log(transmat)
    alpha, delta, beta = np.zeros((3, n, K))
    score, best = [], []
    for t in range(n):
        summed = _log_column_sums(alpha[t - 1][:, None] + log_moves) if t else log(start)
        largest = (delta[t - 1][:, None] + log_moves).max(axis=0) if t else log(start)
        if (largest + table[t]).max() == -np.inf:
            return None
        for logs, ahead, parts in (alpha, summed, score), (delta, largest, best):
            logs[t] = ahead + (table[t] - table[t].max())
            parts += table[t].max(), logs[t].max()
            logs[t] -= logs[t].max()
    score.append(np.logaddexp.reduce(alpha[-1]))
    moves, path = np.zeros((K, K)), [_lowest_best(delta[-1])]
    for t in range(n - 1, 0, -1):
        onward = log_moves + (table[t] - table[t].max()) + beta[t]
        beta[t - 1] = _log_column_sums(onward.T)
        beta[t - 1] -= beta[t - 1].max()
        moves += _shares(alpha[t - 1][:, None] + onward)
        path.append(_lowest_best(delta[t - 1] + log_moves[:, path[-1]]))
    filtered, posterior = (np.array([*map(_shares, logs)]) for logs in (alpha, alpha + beta))
    return Answer(
        math.fsum(score), filtered, posterior, moves, math.fsum(best), np.array(path[::-1])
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
