"""NumPy's .npy files, memory-mapped and never unpickled."""

from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from hmmvt.cli.reading.content import FileContent
from hmmvt.cli.reading.request import ReadRequest

_LONGEST_HEADER = 1 << 20  # NumPy's own limit allows only some hundreds of fields
_MAPPED_PAST_THE_END = 8  # Windows words this error as a lack of memory


class NpyFile:
    """An array of shape (n,) or (n, d), or a flat array of records."""

    def __init__(self, source: FileContent, request: ReadRequest) -> None:
        self._source, self._request = source, request
        try:
            array = self._array = self._open()
        except (ValueError, EOFError, SyntaxError, TokenError) as error:
            if "max_header_size" in str(error):
                raise request.error("the array has too many fields; save fewer") from error
            if "object" in str(error).lower():
                raise request.error(
                    "the array holds Python objects, which are never loaded; save it as numbers"
                ) from error
            raise request.error("this .npy file is damaged or cut short") from error
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)):
            raise request.error(
                f"the array has shape {array.shape}; save it as (steps,) or (steps, columns)"
            )
        if array.ndim == 2 and len(array) == 1 < array.shape[1]:
            request.note(f"shape {array.shape} is read as one step; rows are steps")
        self.names = list(fields) if fields else None
        self.n_rows = len(array)
        if fields:
            types = [array.dtype[name] for name in fields]
        else:
            types = [array.dtype] * (array.shape[1] if array.ndim == 2 else 1)
        if any(dtype.kind == "V" for dtype in types):
            raise request.error("the array's records are nested; save one value a field")
        self.numeric = [dtype.kind in "biuf" for dtype in types]

    def read(self, positions: Sequence[int], start: int, stop: int) -> list[np.ndarray]:
        block = np.asarray(self._array[start:stop])
        if self.names:
            return [block[self.names[position]] for position in positions]
        return [block.reshape(len(block), -1)[:, position] for position in positions]

    written = read

    def _open(self) -> np.ndarray:
        content = self._source.path_or_stream()
        if isinstance(content, Path):
            try:
                return np.lib.format.open_memmap(content, "r", max_header_size=_LONGEST_HEADER)
            except OSError as error:
                if getattr(error, "winerror", None) == _MAPPED_PAST_THE_END:
                    raise EOFError from error
                raise
        return np.lib.format.read_array(
            content, allow_pickle=False, max_header_size=_LONGEST_HEADER
        )

    # Another process gets the path and maps the file itself, not a copy of the array.
    def __reduce__(self) -> tuple[type, tuple[FileContent, ReadRequest]]:
        return NpyFile, (self._source, self._request)
