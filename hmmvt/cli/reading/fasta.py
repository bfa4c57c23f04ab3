"""FASTA files: each record is a sequence of letters."""

import re
import string

import numpy as np

from hmmvt.cli.reading.file_columns import MISSING_CODE, FileColumns
from hmmvt.cli.reading.request import ReadRequest

_COLUMN = "letter"
_NUCLEOTIDE_CODES = "ACGTUNRYSWKMBDHV"
_AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"
_GAPS = "-.*?"
_NOT_A_LETTER = re.compile(rf"[^A-Za-z{re.escape(_GAPS)} \t\n]")
_START = re.compile(r"\s*(?:[;#].*\n\s*)*>")


def looks_like_fasta(text: str) -> bool:
    """Whether the first line, comments aside, opens a record."""
    return bool(_START.match(text))


def read_fasta(text: str, request: ReadRequest) -> FileColumns:
    """Read every record as a sequence of symbols, whatever the letters' case."""
    ids, records = _records(text, request)
    letters = np.frombuffer(b"".join(records), dtype=np.uint8)
    counts = np.bincount(letters, minlength=128)
    present = {chr(code): int(counts[code]) for code in np.flatnonzero(counts)}
    alphabet = _alphabet(present, request)
    lookup = np.full(128, MISSING_CODE, dtype=np.int8)
    lookup[[ord(letter) for letter in alphabet]] = np.arange(len(alphabet))
    outside = {letter: count for letter, count in present.items() if letter not in alphabet}
    if len(outside) == len(present):
        raise request.error(f"every letter is a missing value ({', '.join(outside)})")
    if outside:
        request.note(
            f"letters outside {''.join(alphabet)} are read as missing: {sum(outside.values()):,} "
            f"({', '.join(outside)}); --not-missing LETTER keeps one as a symbol"
        )
    if len(set(ids)) < len(ids):
        request.note("some records share an id; each is still its own sequence")
    return FileColumns(
        file=request.file,
        format="fasta",
        columns=(_COLUMN,),
        header=(_COLUMN,),
        values=lookup[letters][:, None],
        lengths=np.array([len(record) for record in records]),
        symbols=tuple(alphabet),
        ids=tuple(ids),
        notes=request.notes,
    )


def _records(text: str, request: ReadRequest) -> tuple[list[str], list[bytes]]:
    start = _START.match(text)
    # With --format fasta, bare letters are one record.
    chunks = text[start.end() :].split("\n>") if start else ["\n" + text]
    row = text.count("\n", 0, start.end()) + 1 if start else 0
    ids, records, empty = [], [], []
    for number, chunk in enumerate(chunks, 1):
        title, _, body = chunk.partition("\n")
        name = title.split()[0] if title.strip() else str(number)
        if ";" in body:
            body = re.sub(r"(?m)^;.*", "", body)
        if stray := _NOT_A_LETTER.search(body):
            raise request.error(
                f"{stray[0]!r} is not a letter of a sequence; if this is a table, give "
                "--format csv",
                row + 1 + body.count("\n", 0, stray.start()),
                str(stray.start() - body.rfind("\n", 0, stray.start())),
            )
        row += chunk.count("\n") + 1
        if letters := body.encode("ascii").upper().translate(None, b" \t\n"):
            ids.append(name)
            records.append(letters)
        else:
            empty.append(name)
    if not records:
        raise request.error("no record has any letters")
    if empty:
        request.note(f"skipped records with no letters: {len(empty):,}, the first {empty[0]}")
    return ids, records


def _alphabet(present: dict[str, int], request: ReadRequest) -> list[str]:
    """Return the four bases for DNA or RNA, the amino acids for a protein, else what occurs."""
    letters = {letter: count for letter, count in present.items() if letter not in _GAPS + "X"}
    bases = sum(letters.get(letter, 0) for letter in "ACGTUN") / max(sum(letters.values()), 1)
    if bases >= 0.9 or (bases > 0.7 and set(letters) <= set(_NUCLEOTIDE_CODES)):
        alphabet = set("ACG") | ({"T", "U"} & set(letters) or {"T"})
    elif len(set(letters) & set(_AMINO_ACIDS)) >= 10:
        alphabet = set(_AMINO_ACIDS)
    else:
        alphabet = set(letters)
    kept = {text.upper() for text in request.options.not_missing}
    alphabet |= kept & set(string.ascii_uppercase + _GAPS)
    return sorted(alphabet - {text.upper() for text in request.options.missing})
