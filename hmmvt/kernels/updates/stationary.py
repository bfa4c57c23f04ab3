"""The stationary law, by the elimination of Grassmann, Taksar and Heyman (1985).

It never subtracts, so even the rarest state's share has full relative accuracy.
"""

import numpy as np

from hmmvt.kernels.compiling import kernel


@kernel
def eliminate(matrix: np.ndarray, law: np.ndarray) -> bool:
    """Fill `law` (K,), overwriting `matrix`. Tell whether the chain is irreducible."""
    n_states = law.size
    for last in range(n_states - 1, 0, -1):
        leaving = 0.0
        for j in range(last):
            leaving += matrix[last, j]
        if leaving == 0.0:
            return False
        for i in range(last):
            matrix[i, last] /= leaving
            share = matrix[i, last]
            if share > 0.0:
                for j in range(last):
                    matrix[i, j] += share * matrix[last, j]
    law[0] = 1.0
    for j in range(1, n_states):
        arriving = 0.0
        for i in range(j):
            arriving += law[i] * matrix[i, j]
        if not 0.0 < arriving < np.inf:
            return False
        law[j] = arriving
        for i in range(j + 1):
            law[i] /= 1.0 + arriving
    return True
