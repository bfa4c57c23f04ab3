"""The caller's frames, with each row's state added."""

import numpy as np

from hmmvt.data.frames import Frame, frames_in


def frames_of(X: object) -> list[Frame]:
    """Refuse data that have no columns to add to."""
    if (frames := frames_in(X)) is None:
        raise TypeError(
            f"annotate adds columns to a data frame or a series, but X is a {type(X).__name__}; "
            "for arrays, use decode and smooth"
        )
    return frames


def state_columns(
    path: np.ndarray, posteriors: np.ndarray, state_names: tuple[str, ...] | None
) -> dict[str, np.ndarray]:
    """Name the path (n,) and the posteriors (n, K)."""
    added = {"state": path if state_names is None else np.array(state_names)[path]}
    for state, column in enumerate(posteriors.T):
        added[f"p{state}" if state_names is None else f"p_{state_names[state]}"] = column
    return added


def cluster_columns(probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Name the likeliest cluster, and the `probabilities` (n, C)."""
    shares = {f"p_cluster{c}": column for c, column in enumerate(probabilities.T)}
    return {"cluster": probabilities.argmax(axis=1), **shares}


def annotated(frames: list[Frame], added: dict[str, np.ndarray], prefix: str) -> list[object]:
    """Give frames the `added` columns, in which their rows lie end to end."""
    added = {prefix + name: values for name, values in added.items()}
    results, low = [], 0
    for frame in frames:
        tops = [label[0] if isinstance(label, tuple) else label for label in frame.names]
        if taken := [name for name in added if name in tops]:
            raise ValueError(
                f"X has a column {taken[0]!r} already; drop it, or name the new columns apart, "
                "as with prefix='hmm_'"
            )
        high = low + len(frame)
        results.append(frame.with_columns({n: values[low:high] for n, values in added.items()}))
        low = high
    return results
