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
from pathlib import Path

from hmmvt.cli.reading.request import Request

_HEAD_BYTES = 4096
_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}


@dataclass(frozen=True)
class Source:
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


def open_source(path: str, request: Request) -> Source:
    """Open `path`, or stdin for "-"."""
    if path == "-":
        source = Source(sys.stdin.buffer.read())
    elif Path(path).is_file():
        source = Source(Path(path).absolute())
    else:  # A pipe can be read only once.
        source = Source(Path(path).read_bytes())
    head = source.head()
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, head):
            try:
                return Source(unpack(source.read()))
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise request.error(f"the compressed file is damaged ({error})") from error
    return source
