"""Telling a file's format from its content, and handing it to that format's reader."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading.delimited import read_delimited
from hmmvt.cli.reading.encoding import decode_text
from hmmvt.cli.reading.excel import read_sheet
from hmmvt.cli.reading.fasta import looks_like_fasta, read_fasta
from hmmvt.cli.reading.npy import NpyFile
from hmmvt.cli.reading.options import ReadOptions
from hmmvt.cli.reading.parquet import ParquetFile
from hmmvt.cli.reading.request import Request
from hmmvt.cli.reading.source import Source, open_source
from hmmvt.cli.reading.table import Table
from hmmvt.cli.reading.text_table import table_from_grid
from hmmvt.cli.reading.typed_table import table_from_typed

_SIGNATURES = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"PK\x03\x04": "xlsx"}
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    options: ReadOptions | None = None,
    columns: Sequence[str] | None = None,
    sequence_column: str | None = None,
    symbols: bool = False,
    known_header: Sequence[str] | None = None,
) -> Table:
    """Read the chosen columns of a data file.

    Parameters
    ----------
    path : str or path
        The file, or "-" for stdin.
    options : ReadOptions, optional
    columns : sequence of str, optional
        Names or 1-based positions. By default the obvious ones, if there are any.
    sequence_column : str, optional
        The column whose runs of equal ids are the sequences.
    symbols : bool
        Read one column as symbols. FASTA is always read so, and ignores the columns.
    known_header : sequence of str, optional
        `Table.header` of the file that `columns` were first chosen from. It matches them up
        when only one of the two files has a header.

    Raises
    ------
    CommandError
        If the file is unreadable or ambiguous, or needs an extra that is not installed.
    """
    return read_parts(path, options, [(columns, symbols)], sequence_column, known_header)[0]


def read_parts(
    path: str | os.PathLike[str],
    options: ReadOptions | None,
    parts: Sequence[tuple[Sequence[str] | None, bool]],
    sequence_column: str | None = None,
    known_header: Sequence[str] | None = None,
) -> list[Table]:
    """Read a table for each pair (columns, symbols), as `read_table` does, opening a pipe once."""
    path = os.fspath(path)
    requests = [
        Request(
            file="stdin" if path == "-" else path,
            options=options or ReadOptions(),
            columns=tuple(columns or ()),
            sequence_column=sequence_column,
            symbols=symbols,
            known_header=tuple(known_header or ()),
        )
        for columns, symbols in parts
    ]
    request = requests[0]
    if any(own.symbols and len(own.columns) > 1 for own in requests):
        raise request.error("symbols come from one column, but --columns names several")
    try:
        with _collector_paused():
            source = open_source(path, request)
            return [_read(source, own) for own in requests]
    except OSError as error:
        raise request.error(f"cannot read it: {error.strerror or error}") from error
    except ImportError as error:
        raise CommandError(str(error), request.file) from error
    except MemoryError as error:
        raise request.error(
            "too large for memory; uncompressed .npy and Parquet files are streamed"
        ) from error


def _read(source: Source, request: Request) -> Table:
    head = source.head()
    evident = (name for signature, name in _SIGNATURES.items() if head.startswith(signature))
    format = request.options.format or next(evident, None)
    if head.startswith(_OLD_OFFICE):
        raise request.error("this is an .xls or encrypted workbook; save it as xlsx or CSV")
    if format == "npy":
        return table_from_typed(NpyFile(source, request), format, request)
    if format == "parquet":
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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Keep the garbage collector from rescanning a million rows that hold no cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
