"""The arrays of one tile. They are reused, since fresh memory costs more than the recursions."""

import numpy as np

from hmmvt.kernels.recursions.packing import GROUP, padded
from hmmvt.kernels.simd.lanes import CHUNK
from hmmvt.kernels.simd.vector import LANES

_KEPT_BYTES = 1 << 27


def aligned(height: int, width: int) -> np.ndarray:
    """Make an empty array whose vectors each fill one cache line."""
    room = np.empty(height * width + LANES)
    first = -room.ctypes.data // 8 % LANES
    return room[first : first + height * width].reshape(height, width)


class Workspace:
    """Views of one buffer, laid out as `simd/lanes.py` describes."""

    def __init__(self) -> None:
        self.buffer = np.empty(0)
        self.shape = (0, 0, 0)
        self.core = (0, 0, 0)  # where the tile's own steps start and stop, and all the steps
        self._rows = np.empty((0, LANES))
        self.prepared: tuple[object, ...] | None = (
            None  # a kernel's arguments, while the shape lasts
        )
        self.parts: list[Workspace] = []

    def arrange(self, n_states: int, n_features: int, rows: int) -> None:
        """Lay the arrays out for a tile. Their contents are undefined."""
        if self.shape == (n_states, n_features, rows):
            return
        n_columns = (rows + 1) * LANES
        shapes = [(n_states + padded(n_states), LANES), (GROUP, CHUNK), (n_features, n_columns)]
        shapes += [(3, n_columns)] + [(n_states, n_columns)] * 3
        spare_states = -n_states % LANES
        needed = sum(height * width for height, width in shapes) + spare_states * n_columns
        if self.buffer.size < needed:
            self.buffer = aligned(1, needed + needed // 8)[0]
        views, used = [], 0
        for height, width in shapes:
            views.append(self.buffer[used : used + height * width].reshape(height, width))
            used += height * width
        self.vectors, self.ratios, self.columns, self.per_step = views[:4]
        self.log_density, self.filtered, self.predicted = views[4:]
        self.state, self.scratch = self.vectors[:n_states], self.vectors[n_states:]
        self.mass, self.evidence, self.path = self.per_step[:, None]
        # The backward pass needs no densities, so its results take their place.
        self.posterior = self.log_density
        # Only one recursion runs at a time, so theirs can share memory too.
        self.gains, self.totals = self.predicted, self.path
        # Used before `predicted` is, with the states padded to whole vectors.
        by_step = self.buffer[used - self.predicted.size : used + spare_states * n_columns]
        self.by_step = by_step.reshape(n_columns, -1)
        self.first_row = self.filtered[:, :LANES]
        self.starts = np.empty(rows + 1, np.uint8)
        self.shape, self.prepared = (n_states, n_features, rows), None

    def split(self, blocks: list[slice]) -> "list[Workspace]":
        """Give a workspace for each block of states, with the same steps, columns and densities."""
        self.parts += [Workspace() for _ in blocks[len(self.parts) :]]
        for part, states in zip(self.parts, blocks, strict=False):
            part.arrange(states.stop - states.start, 0, self.shape[2])
            part.columns, part.starts, part.core = self.columns, self.starts, self.core
            part.log_density = part.posterior = self.log_density[states]
            part.mass[:] = self.mass
        return self.parts[: len(blocks)]

    def vector_rows(self, count: int) -> np.ndarray:
        """Give scratch for at least `count` vectors, apart from all else."""
        if len(self._rows) < count:
            self._rows = aligned(count, LANES)
        return self._rows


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
    if workspace.buffer.nbytes * (1 + bool(workspace.parts)) <= _KEPT_BYTES:
        _spare.append(workspace)
