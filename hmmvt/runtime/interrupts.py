"""Holding back Ctrl-C."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hand a Ctrl-C that comes during the block to its usual handler when the block ends."""
    handler, received = None, []
    if callable(signal.getsignal(signal.SIGINT)):
        with suppress(ValueError):  # only the main thread is interrupted, or may set a handler
            handler = signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
            if received:
                handler(*received[0])
