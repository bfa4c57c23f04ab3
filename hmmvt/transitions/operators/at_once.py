"""Choosing the kernel that does a whole pass under a small matrix in one call."""

from collections.abc import Callable
from typing import Any

from hmmvt.kernels.recursions import serial, whole
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES

_MOST_SERIAL_ROWS = 256  # beyond this many steps in each lane, filling the lanes with steps wins


def kernel_for(
    space: Workspace, weighted: bool
) -> tuple[Callable[..., float], tuple[Any, ...]] | None:
    """Give a kernel like `serial.forward_backward`, and its arguments between start and counts."""
    n_states, rows = len(space.filtered), space.starts.size
    if n_states > LANES:
        return None
    arrays = space.starts, space.mass, space.log_density, space.filtered
    if rows <= _MOST_SERIAL_ROWS:
        return serial.forward_backward, (
            *arrays,
            space.vector_rows(serial.STEPS + 2 * LANES * rows),
        )
    if weighted:
        return None
    if space.prepared is None:
        space.prepared = whole.scratch_for(space)
    return whole.forward_backward, (*arrays, space.prepared)
