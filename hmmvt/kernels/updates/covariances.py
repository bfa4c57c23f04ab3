"""Cholesky factors of a few small matrices, for which calling LAPACK costs more than the work."""

import math

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel


@inlined
def _cholesky(matrix: np.ndarray, root: np.ndarray) -> bool:
    """Fill the lower triangle of `root`, which may be `matrix`; tell whether that has a root."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j and not rest > 0.0:
                return False
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    return True


@kernel
def factorise(
    covariances: np.ndarray, roots: np.ndarray, factors: np.ndarray, peaks: np.ndarray
) -> bool:
    """Fill the zeros `roots` (K, d, d), `factors` with their inverses over sqrt(2), and `peaks`.

    The peaks (K,) are the log-densities at the means. Tells whether all matrices have roots.
    """
    for state in range(len(covariances)):
        root, inverse = roots[state], factors[state]
        if not _cholesky(covariances[state], root):
            return False
        peaks[state] = -0.5 * len(root) * math.log(2 * math.pi)
        for i in range(len(root)):
            peaks[state] -= np.log(root[i, i])
            for j in range(i + 1):
                rest = math.sqrt(0.5) * (i == j)
                for k in range(j, i):
                    rest -= root[i, k] * inverse[k, j]
                inverse[i, j] = rest / root[i, i]
    return True


@kernel
def all_exceed(matrices: np.ndarray, floors: np.ndarray, share: float, scratch: np.ndarray) -> bool:
    """Tell whether each matrix exceeds the diagonal `floors` (d,) plus `share` of its own."""
    for index in range(len(matrices)):
        for i in range(len(scratch)):
            for j in range(i + 1):
                scratch[i, j] = matrices[index, i, j]
            scratch[i, i] -= floors[i] + share * scratch[i, i] + 1e-300
        if not _cholesky(scratch, scratch):
            return False
    return True
