"""The arrays of one tile. They are reused, since fresh memory costs more than the recursions."""

import numpy as np

from hmmvt.kernels.counts import CHUNK
from hmmvt.kernels.transitions import GROUP, padded
from hmmvt.kernels.vector import LANES

_KEPT_BYTES = 1 << 27


class Workspace:
    """Views of one buffer, laid out as `kernels.lanes` describes."""

    def __init__(self) -> None:
        self.buffer = np.empty(0)
        self.shape = (0, 0, 0)

    def arrange(self, n_states: int, n_features: int, rows: int) -> None:
        """Lay the arrays out for a tile. Their contents are undefined."""
        if self.shape == (n_states, n_features, rows):
            return
        n_columns = (rows + 1) * LANES
        shapes = [(padded(n_states), LANES)] * 2 + [(GROUP, CHUNK), (n_features, n_columns)]
        shapes += [(1, n_columns)] * 3 + [(n_states, n_columns)] * 3
        needed = sum(height * width for height, width in shapes) + LANES
        if self.buffer.size < needed:
            self.buffer = np.empty(needed + needed // 8)
            self.first = -self.buffer.ctypes.data // 8 % LANES  # a vector fills one cache line
        views, used = [], self.first
        for height, width in shapes:
            views.append(self.buffer[used : used + height * width].reshape(height, width))
            used += height * width
        self.state, self.scratch, self.ratios, self.columns = views[:4]
        self.mass, self.evidence, self.path = views[4:7]
        self.log_density, self.filtered, self.predicted = views[7:]
        # The backward pass needs no densities, so its results take their place.
        self.posterior = self.log_density
        self.starts = np.empty(rows + 1, np.uint8)
        self.shape = (n_states, n_features, rows)


_spare: list[Workspace] = []


def borrow(n_states: int, n_features: int, rows: int) -> Workspace:
    """Take a workspace that no other thread is using."""
    try:
        workspace = _spare.pop()
    except IndexError:
        workspace = Workspace()
    workspace.arrange(n_states, n_features, rows)
    return workspace


def give_back(workspace: Workspace) -> None:
    """Keep a workspace for the next tile, unless it is huge."""
    if workspace.buffer.nbytes <= _KEPT_BYTES:
        _spare.append(workspace)
