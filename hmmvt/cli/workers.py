"""Handing the data to this process's threads, or to the caller's Dask cluster."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.cli.data import Data
from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading.file_columns import LazyRows
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    from distributed import Client

_VALUES_IN_CHUNK = 1 << 22
_FEWEST_STEPS_IN_CHUNK = 1 << 14
_SECONDS_TO_CONNECT = 10


@contextmanager
def working_on(data: Data, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Give the library's arguments that say what the data are and where to work on them."""
    values = data.table.values
    common = {"lengths": data.table.lengths, "n_jobs": args.jobs, **data.terms}
    with data.placing_errors():
        if args.scheduler is None:
            yield {"X": values, **common}
            return
        with _connected(args.scheduler) as client:
            try:
                yield {"X": _spread(values, client), "client": client, **common}
            except KeyboardInterrupt:
                logging.getLogger("asyncio").disabled = True  # it would report the abandoned wait
                raise


def _connected(address: str) -> "Client":
    distributed = require("distributed", "dask", "--scheduler")
    if not address.strip():  # Dask would start a cluster of its own
        raise CommandError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CommandError(f"cannot reach the Dask scheduler at {address}: {error}") from error


def _spread(values: np.ndarray | LazyRows, client: "Client") -> object:
    """Make a Dask array. Workers keep what was in memory, and read a streamed file themselves."""
    array = require("dask.array", "dask", "--scheduler")
    n_steps, width = values.shape
    share = max(-(-n_steps // max(sum(client.nthreads().values()), 1)), _FEWEST_STEPS_IN_CHUNK)
    chunks = min(share, max(_VALUES_IN_CHUNK // width, 1)), width
    meta = np.empty((0, width), values.dtype)
    spread = array.from_array(values, chunks, name=False, fancy=False, meta=meta)
    return client.persist(spread) if isinstance(values, np.ndarray) else spread
