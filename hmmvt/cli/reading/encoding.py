"""Bytes to text."""

import codecs
import re

from hmmvt.cli.reading.request import ReadRequest

# UTF-32 goes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CODE = re.compile(r"[\x01-\x08\x0e-\x19]")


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
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
