"""A file, a pipe or stdin: unpacked if it is compressed, and decoded if it is text."""

import bz2
import codecs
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

from hmmvt.cli.reading.request import ReadRequest

HEAD_BYTES = 4096  # enough to tell a format or an encoding
# UTF-32 goes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CODE = re.compile(r"[\x01-\x08\x0e-\x19]")


def _every_stream(
    decompressor: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor], data: bytes
) -> bytes:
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

    def read(self, n_bytes: int | None = None) -> bytes:
        """Give the first bytes, or all of them."""
        if isinstance(self.content, bytes):
            return self.content[:n_bytes]
        with self.content.open("rb") as stream:
            return stream.read(n_bytes)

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
    head = source.read(HEAD_BYTES)
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, head):
            try:
                return FileContent(unpack(source.read()))
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise request.error(f"the compressed file is damaged ({error})") from error
    return source


def decode_text(data: bytes, request: ReadRequest) -> str:
    """Decode a file, and end all its lines with a line feed alone."""
    encoding = request.options.encoding or _evident_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise request.error(f"--encoding {encoding} is not a known text encoding") from error
    except UnicodeError as error:
        if encoding:
            before = data[: getattr(error, "start", 0)]
            raise request.error(
                f"the text is not valid {encoding}; name the right one with --encoding",
                before.count(b"\n") + 1,
            ) from error
        # Bytes that Windows-1252 leaves out stay distinct, so distinct ids do too.
        text, guessed = data.decode("cp1252", errors="backslashreplace"), True
    if len(_CONTROL_CODE.findall(text[:4096])) > max(2, len(text[:4096]) // 50):
        raise request.error(
            "this is neither text nor xlsx, Parquet or .npy; if it is text, give --encoding"
        )
    if guessed:
        request.note("not UTF-8, so read as Windows-1252; --encoding names another")
    # Padding and marks that no editor shows; joined files carry byte-order marks inside.
    for invisible in "\ufeff\u200b\x00\x1a":
        text = text.replace(invisible, "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, one byte of each digit and separator is zero, always on the same side.
    head = data[:HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
