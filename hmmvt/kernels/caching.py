"""Machine code on disk, which any number of processes can share.

Each compiled kernel is one file, named by a hash of all that went into it. There is no index, so
no order of writes can pair a name with other code. numba's own cache has an index, and looks for
changes in a kernel's own file alone.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba
from numba import config
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.types import Type
from numba.misc.appdirs import AppDirs

from hmmvt.runtime.atomic import atomic_write

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(rb"^from hmmvt\.kernels\.([\w.]+) import", re.MULTILINE)
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
_CHECKSUM_BYTES = 32
_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse4.2 xsave"
# For each kind of machine: LLVM's name of the level, and the features that it relies on.
_LEVELS = {
    **dict.fromkeys(["x86_64", "amd64"], ("x86-64-v3", _X86_64_V3.split())),
    **dict.fromkeys(["aarch64", "arm64"], ("generic", ["neon"])),
}


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _digest(path: Path) -> str:
    """Hash a file of kernels together with all the files of kernels that it imports."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module in _IMPORT.findall(source):
        digest.update(_digest(_FOLDER / f"{module.decode().replace('.', '/')}.py").encode())
    return digest.hexdigest()


def _toolchain() -> tuple[object, ...]:
    """Describe all that shapes machine code, apart from the source and the processor."""
    python = sys.implementation.cache_tag, bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
    compiler = numba.__version__, llvmlite.__version__, llvmlite.binding.llvm_version_info
    return python, compiler, [getattr(numba.config, name, None) for name in _SETTINGS]


@cache
def _folders() -> list[Path]:
    """List the folders to read. The search ends at the first that can be written."""
    name = f"hmmvt-{_hash(str(_FOLDER))[:16]}"  # two installs must not clear each other's files
    user = AppDirs(appname="numba", appauthor=False).user_cache_dir
    folders = [Path(numba.config.CACHE_DIR, name)] if numba.config.CACHE_DIR else []
    folders += [_FOLDER / "__pycache__", Path(user, name)]
    for count, folder in enumerate(folders, 1):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            probe = folder / os.urandom(8).hex()  # on Windows, tempfile retries when it is refused
            probe.touch()
            probe.unlink()
            return folders[:count]
    return folders


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


class KernelCache(NullCache):
    """A cache whose damage, or a full disk, costs only the time to compile again."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._kernel = f"{function.__module__.removeprefix('hmmvt.kernels.')}.{function.__name__}"
        self._stamp = _digest(Path(function.__code__.co_filename))

    def _name(self, signature: tuple[Type, ...], target: tuple[str, ...]) -> str:
        key = _hash(self._stamp, [str(kind) for kind in signature], target, _toolchain())
        return f"{self._kernel}-{self._stamp[:8]}-{key[:24]}.nbc"

    def _paths(self, signature: tuple[Type, ...], target: tuple[str, ...]) -> Iterator[Path]:
        """The wheel's code comes first, so that what else is cached never changes a result."""
        if level := portable_level():
            yield _FOLDER / "machine_code" / self._name(signature, (target[0], *level))
        for folder in _folders():
            yield folder / self._name(signature, target)

    def load_overload(
        self, signature: tuple[Type, ...], context: BaseContext
    ) -> CompileResult | None:
        for path in self._paths(signature, context.codegen().magic_tuple()):
            with suppress(Exception):  # unpickling can raise anything
                content = path.read_bytes()
                code = content[_CHECKSUM_BYTES:]
                if content[:_CHECKSUM_BYTES] == _checksum(path.name, code):
                    if b"NRT_" in code:  # numba's runtime is slow to start, and seldom needed
                        context.refresh()
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: tuple[Type, ...], compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        name, folder = self._name(signature, compiled.codegen.magic_tuple()), _folders()[-1]
        code = dumps(compiled._reduce())
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(folder / name, "wb") as file:
                file.write(_checksum(name, code) + code)
            for path in folder.glob(f"{self._kernel}-*.nbc"):
                if path.name.split("-")[1] != self._stamp[:8]:
                    path.unlink()


@cache
def portable_level() -> tuple[str, str] | None:
    """Give the level as numba's CPU name and features, if it can run here and no other is set."""
    level = _LEVELS.get(platform.machine().lower())
    if level is None or config.CPU_NAME is not None or config.CPU_FEATURES is not None:
        return None
    name, needed = level
    if name != "generic" and not (config.ENABLE_AVX and _host_has(needed)):
        return None
    return name, ",".join(f"+{feature}" for feature in needed)


def _host_has(features: list[str]) -> bool:
    try:
        return all(map(llvmlite.binding.get_host_cpu_features().get, features))
    except RuntimeError:  # LLVM cannot tell
        return False
