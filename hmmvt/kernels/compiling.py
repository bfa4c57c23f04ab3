"""The one set of compiler options, and the notice that compiling has begun."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Kernels never allocate, so reference counting (_nrt) is off: it would run inside the loops.
# There is no fastmath: log 0 is -inf, and must stay so.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk where possible."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def template(function: Callable[..., Any]) -> Callable[..., Any]:
    """Paste `function` into its callers, so that it can take a function and still be cached."""
    return numba.njit(function, inline="always", **_OPTIONS)


class _CompileNotice(event.Listener):
    """Explain the pause, once. numba raises this event only when its cache has no answer."""

    given = False

    def on_start(self, compile_event: Any) -> None:
        module = compile_event.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__):
            self.given = True
            logging.getLogger("hmmvt").warning(
                "hmmvt is compiling kernels for this machine; later runs reuse them"
            )

    def on_end(self, compile_event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
