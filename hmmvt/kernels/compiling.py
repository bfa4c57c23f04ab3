"""The one set of compiler options, and the notice that compiling has begun."""

import gc
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba import types
from numba.core import event
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types import Type

from hmmvt.kernels.caching import KernelCache
from hmmvt.kernels.pipeline import FrontEnd, finished
from hmmvt.runtime.interrupts import interrupts_deferred

Kinds = tuple[Type, ...]  # of a function's arguments

# Kernels never allocate, so reference counting (_nrt) is off: it would run inside the loops.
# There is no fastmath: log 0 is -inf, and must stay so.
_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

if hasattr(os, "register_at_fork"):  # a child forked while a thread compiles could never compile
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _Part(CPUDispatcher):
    """A function that only compiled code can call."""

    def __init__(self, function: Callable[..., object], **options: bool) -> None:
        super().__init__(function, {}, _OPTIONS | options, pipeline_class=FrontEnd)

    def get_call_template(self, kinds: Kinds, keywords: dict[str, Type]) -> object:
        # numba would compile again for each constant argument, which LLVM folds in any case.
        return super().get_call_template([types.unliteral(kind) for kind in kinds], keywords)

    def add_overload(self, compiled: CompileResult) -> None:
        # There is no machine code to point at, so callers know it by its description.
        key = compiled.fndesc
        self.targetctx.insert_user_function(key, key, [compiled.library])
        self.overloads[tuple(compiled.signature.args)] = compiled._replace(entry_point=key)


class _Kernel(CPUDispatcher):
    """A function that Python calls. Another kernel that calls it takes in a copy of its own."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function, {}, _OPTIONS)
        self._part = _Part(function)
        self._compiler.compile = self._from_source
        with suppress(OSError):  # a frozen program has no source to hash
            self._cache = KernelCache(function)

    @property
    def _numba_type_(self) -> Type:
        return self._part._numba_type_

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    def compile(self, kinds: Kinds) -> object:
        # LLVM calls back into Python, where an interrupt is lost and leaves a kernel with no code.
        with interrupts_deferred(), global_compiler_lock:
            shared = tuple(map(_writable, kinds))
            entry_point = super().compile(shared)
            if kinds not in self.overloads:
                self._insert([kind._code for kind in kinds], entry_point, False)
                self.overloads[kinds] = self.overloads[shared]
            return entry_point

    def _from_source(self, kinds: Kinds, _: Type | None) -> CompileResult:
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and keeps most until it ends
        try:
            self._part.compile(kinds)
            return finished(self._part.overloads[kinds])
        finally:
            if collecting:
                gc.enable()


def _writable(kind: Type) -> Type:
    """Let read-only arrays share the others' code, except when numba is set to check bounds."""
    if isinstance(kind, types.BaseTuple):
        members = [_writable(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    if isinstance(kind, types.Array) and not numba.config.BOUNDSCHECK:
        return kind.copy(readonly=False)
    return kind


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk where possible."""
    return _refusal if numba.config.DISABLE_JIT else _Kernel(function)


def _refusal(*arguments: object) -> None:
    raise RuntimeError(
        "hmmvt's kernels use vector instructions that exist only in compiled code, so they cannot "
        "run with NUMBA_DISABLE_JIT=1; unset that variable"
    )


def inlined(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it."""
    return _Part(function, forceinline=True)


class _CompileNotice(event.Listener):
    """Explain the pause, once. numba raises this event only when its cache has no answer."""

    given = False

    def on_start(self, compile_event: event.Event) -> None:
        module = compile_event.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__):
            self.given = True
            logging.getLogger("hmmvt").warning(
                "hmmvt is compiling kernels for this machine; later runs reuse them"
            )

    def on_end(self, compile_event: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
