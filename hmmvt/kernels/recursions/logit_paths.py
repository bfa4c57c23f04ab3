"""What `messages` and `walk` do step by step, under log-odds `coefs` and `terms` (n, p)."""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel


@inlined
def _log_total(logs: np.ndarray) -> float:
    peak, total = -np.inf, 0.0
    for value in logs:
        peak = max(peak, value)
    for value in logs:
        total += np.exp(value - peak)
    return peak + np.log(total) if peak > -np.inf else peak


@inlined
def _log_matrix(coefs: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(coefs)):
        for j in range(len(coefs)):
            out[i, j] = coefs[i, j, 0]
            for a in range(terms.size):
                out[i, j] += coefs[i, j, a + 1] * terms[a]
        total = _log_total(out[i])
        for j in range(len(coefs)):
            out[i, j] -= total


@kernel
def exclusive_messages(
    coefs: np.ndarray,
    terms: np.ndarray,
    offsets: np.ndarray,
    log_density: np.ndarray,
    forwards: bool,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (n, K) from each sequence's first row, or from its last. `work` is (K + 1, K)."""
    K = len(coefs)
    for sequence in range(offsets.size - 1):
        low, high = offsets[sequence], offsets[sequence + 1]
        for index in range(1, high - low):
            step = low + index if forwards else high - 1 - index
            known = step - 1 if forwards else step + 1
            _log_matrix(coefs, terms[max(step, known)], work)
            for j in range(K):
                for i in range(K):
                    move = work[i, j] if forwards else work[j, i]
                    work[K, i] = out[known, i] + log_density[known, i] + move
                out[step, j] = _log_total(work[K])
            total = _log_total(out[step])
            for j in range(K):
                out[step, j] -= total


@kernel
def walk_back(
    coefs: np.ndarray,
    terms: np.ndarray,
    log_filtered: np.ndarray,
    offsets: np.ndarray,
    uniforms: np.ndarray,
    work: np.ndarray,
    path: np.ndarray,
) -> None:
    """Fill `path` (n,) with a draw from the posterior. `work` is (K + 1, K)."""
    K = len(coefs)
    for sequence in range(offsets.size - 1):
        last = offsets[sequence + 1] - 1
        for step in range(last, offsets[sequence] - 1, -1):
            if step < last:
                _log_matrix(coefs, terms[step + 1], work)
            for k in range(K):
                work[K, k] = log_filtered[step, k] + (work[k, path[step + 1]] if step < last else 0)
            total, left = _log_total(work[K]), uniforms[step]
            for k in range(K):
                if left >= 0 and work[K, k] > -np.inf:
                    path[step], left = k, left - np.exp(work[K, k] - total)
