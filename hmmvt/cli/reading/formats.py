"""Telling a file's format from its content, and handing it to that format's reader."""

import gc
import re
from collections.abc import Sequence

from hmmvt.cli.reading.content import HEAD_BYTES, FileContent, decode_text, open_content
from hmmvt.cli.reading.delimited import read_delimited
from hmmvt.cli.reading.excel import read_sheet
from hmmvt.cli.reading.fasta import looks_like_fasta, read_fasta
from hmmvt.cli.reading.file_columns import FileColumns
from hmmvt.cli.reading.npy import NpyFile
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.cli.reading.text_table import table_from_grid
from hmmvt.cli.reading.typed_table import table_from_typed
from hmmvt.runtime.extras import require

_SIGNATURES = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"PK\x03\x04": "xlsx"}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook; save it as xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18": "compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it, or use gzip, bzip2 or xz",
    rb"(?s).{257}ustar(\x0000|  \x00)": "a tar archive; unpack it, and give one of its files",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it, and give one of its files",
    rb"\x89HDF\r\n": "an HDF5 file; save the table as Parquet or CSV",
    rb"ARROW1\x00": "a Feather file; save the table as Parquet or CSV",
}


def read_parts(path: str, requests: Sequence[ReadRequest]) -> list[FileColumns]:
    """Answer each request about a file, or about stdin for "-", which is opened only once.

    Raises
    ------
    CommandError
        If the file is unreadable or ambiguous, or needs an extra that is not installed.
    """
    request = requests[0]
    collecting = gc.isenabled()
    gc.disable()  # or it would rescan a million rows that hold no cycles
    try:
        source = open_content(path, request)
        return [_read(source, each) for each in requests]
    except OSError as error:
        raise request.error(f"cannot read it: {error.strerror or error}") from error
    except ImportError as error:
        raise request.error(str(error)) from error
    except MemoryError as error:
        raise request.error(
            "too large for memory; uncompressed .npy and Parquet files are streamed"
        ) from error
    finally:
        if collecting:
            gc.enable()


def _read(source: FileContent, request: ReadRequest) -> FileColumns:
    head = source.read(HEAD_BYTES)
    evident = (name for signature, name in _SIGNATURES.items() if head.startswith(signature))
    format = request.options.format or next(evident, None)
    for signature, what in _NOT_READ.items():
        if re.match(signature, head):
            raise request.error(f"this is {what}")
    if format == "npy":
        return table_from_typed(NpyFile(source, request), format, request)
    if format == "parquet":
        require("pyarrow", "parquet", "Reading a Parquet file")
        from hmmvt.cli.reading.parquet import ParquetFile

        return table_from_typed(ParquetFile(source, request), format, request)
    if format == "xlsx":
        data = source.read()
        if b"xl/workbook" not in data:
            raise request.error(
                "this is not a whole xlsx workbook; unpack a zip or .npz archive, "
                "and save other spreadsheets as xlsx or CSV"
            )
        return table_from_grid(read_sheet(data, request), format, request)
    text = decode_text(source.read(), request)
    if format == "fasta" or (format is None and looks_like_fasta(text)):
        return read_fasta(text, request)
    return table_from_grid(read_delimited(text, request), "csv", request)
