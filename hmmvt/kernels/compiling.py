"""The one set of compiler options, and the notice that compiling has begun."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from hmmvt.kernels.caching import KernelCache
from hmmvt.runtime.interrupts import interrupts_deferred

# Kernels never allocate, so reference counting (_nrt) is off: it would run inside the loops.
# There is no fastmath: log 0 is -inf, and must stay so.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

if hasattr(os, "register_at_fork"):  # a child forked while a thread compiles could never compile
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _Kernel(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        # LLVM calls back into Python, where an interrupt is lost and leaves a kernel with no code.
        with interrupts_deferred():
            return super().compile(signature)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk where possible."""
    if numba.config.DISABLE_JIT:
        return _refusal
    compiled = _Kernel(function, {}, {"nopython": True, **_OPTIONS})
    with suppress(OSError):  # a frozen program has no source to hash
        compiled._cache = KernelCache(function)
    return compiled


def _refusal(*arguments: Any) -> None:
    raise RuntimeError(
        "hmmvt's kernels use vector instructions that exist only in compiled code, so they cannot "
        "run with NUMBA_DISABLE_JIT=1; unset that variable"
    )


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
