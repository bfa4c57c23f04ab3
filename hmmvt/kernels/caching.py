"""Machine code on disk, renewed whenever any source file that went into it has changed.

numba stamps a kernel with its own file alone, and pip leaves the cache behind in an upgrade.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(rb"^from hmmvt\.kernels\.([\w.]+) import", re.MULTILINE)


@cache
def _digest(path: Path) -> str:
    """Hash a file of kernels together with all the files of kernels that it imports."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module in _IMPORT.findall(source):
        digest.update(_digest(_FOLDER / f"{module.decode().replace('.', '/')}.py").encode())
    return digest.hexdigest()


class KernelCache(FunctionCache):
    """A cache whose damage, or a full disk, costs only the time to compile again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _digest(Path(function.__code__.co_filename))
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # numba writes the index first, which must not point at an older kernel's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
