"""A file, a pipe or stdin, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hmmvt.cli.reading.request import ReadRequest

_HEAD_BYTES = 4096


def _every_stream(decompressor: Callable[[], Any], data: bytes) -> bytes:
    """Unpack joined streams. The standard functions take a damaged later one for padding."""
    parts = []
    while data := data.lstrip(b"\0"):
        stream = decompressor()
        parts.append(stream.decompress(data))
        if not stream.eof:
            raise EOFError("it is cut short")
        data = stream.unused_data
    return b"".join(parts)


_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d(1AY&SY|\x17rE8P)": partial(_every_stream, bz2.BZ2Decompressor),
    rb"\xfd7zXZ\x00": partial(_every_stream, lzma.LZMADecompressor),
}


@dataclass(frozen=True)
class FileContent:
    """A path where the file can be read in place; otherwise its bytes."""

    content: Path | bytes

    def head(self) -> bytes:
        if isinstance(self.content, bytes):
            return self.content[:_HEAD_BYTES]
        with self.content.open("rb") as stream:
            return stream.read(_HEAD_BYTES)

    def read(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else self.content.read_bytes()

    def path_or_stream(self) -> Path | io.BytesIO:
        return io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content


def open_content(path: str, request: ReadRequest) -> FileContent:
    """Open `path`, or stdin for "-"."""
    if path == "-":
        source = FileContent(sys.stdin.buffer.read())
    elif Path(path).is_file():
        source = FileContent(Path(path).absolute())
    else:  # A pipe can be read only once.
        source = FileContent(Path(path).read_bytes())
    head = source.head()
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, head):
            try:
                return FileContent(unpack(source.read()))
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise request.error(f"the compressed file is damaged ({error})") from error
    return source
