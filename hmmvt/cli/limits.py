"""The largest sizes that a command takes on, so that a slip of the hand exhausts nothing."""

from hmmvt.cli.errors import CommandError

MOST_STATES = 1000
MOST_PARAMETERS = 10_000_000
MOST_VALUES = 100_000_000  # in a sample or a plot, which are made in memory
MOST_STARTS = 1000
MOST_THREADS = 1024


def check_size(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a `size` above `limit`. `what` has a pair of braces for the size."""
    if size > limit:
        raise CommandError(f"{what.format(f'{size:,}')}, but the limit is {limit:,}; {remedy}")
