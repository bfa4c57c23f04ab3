"""What all the steps on one side of a step say about its state, with that step left out."""

import numpy as np

from hmmvt.kernels.compiling import kernel


@kernel
def exclusive_messages(
    log_into: np.ndarray,
    log_first: np.ndarray,
    offsets: np.ndarray,
    log_density: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (n, K) with the log-weight that earlier steps give each state, up to a constant.

    `log_into` is the log matrix as (target, source). With its transpose, and time reversed, these
    are the backward messages. The data must be possible.
    """
    n_states = log_first.size
    for sequence in range(offsets.size - 1):
        for k in range(n_states):
            out[offsets[sequence], k] = log_first[k]
        for step in range(offsets[sequence], offsets[sequence + 1] - 1):
            level = -np.inf
            for k in range(n_states):
                level = max(level, out[step, k] + log_density[step, k])
            for target in range(n_states):
                peak, total = -np.inf, 0.0
                for k in range(n_states):
                    term = out[step, k] + log_density[step, k] - level + log_into[target, k]
                    if term > peak:
                        peak, total = term, total * np.exp(peak - term) + 1.0
                    elif term > -np.inf:
                        total += np.exp(term - peak)
                out[step + 1, target] = peak + np.log(total)
