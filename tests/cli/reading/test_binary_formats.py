import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import tracemalloc
import uuid
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hmmvt.cli.errors import CommandError

X = np.random.default_rng(0).normal(size=(1000, 3))


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def as_parquet(columns, **options):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    stream = io.BytesIO()
    parquet.write_table(arrow.table(columns), stream, **options)
    return stream.getvalue()


def as_xlsx(**sheets):
    workbook = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    workbook.save(stream)
    return stream.getvalue()


WRITERS = {
    "npy": as_npy,
    "fortran": lambda x: as_npy(np.asfortranarray(x).astype(">f8")),
    "records": lambda x: as_npy(np.rec.fromarrays(x.T, names="a,b,c")),
    "gzip": lambda x: gzip.compress(as_npy(x)),
    "parquet": lambda x: as_parquet(dict(zip("abc", x.T, strict=True))),
    "row groups": lambda x: as_parquet(dict(zip("abc", x.T, strict=True)), row_group_size=170),
}


@pytest.mark.parametrize("name", WRITERS)
def test_any_slices_in_any_order(read, name, monkeypatch):
    monkeypatch.setattr("hmmvt.cli.reading.parquet.BLOCK_ROWS", 64)
    values = read(WRITERS[name](X), ["3", "1"]).values
    assert (values.shape, values.dtype, values.ndim) == ((1000, 2), np.float64, 2)
    for start, stop in np.random.default_rng(1).integers(-50, 1100, size=(60, 2)):
        assert_array_equal(values[start:stop], X[start:stop, [2, 0]])
    assert_array_equal(np.asarray(pickle.loads(pickle.dumps(values))), X[:, [2, 0]])


@pytest.mark.parametrize("name", ["npy", "parquet"])
def test_the_rows_stay_on_disk(read, name):
    big = np.zeros((1_000_000, 3))
    content = WRITERS[name](big)
    read(WRITERS[name](X)).values[:]  # Imports are not to be counted.
    tracemalloc.start()
    values = read(content).values
    for start in range(0, len(big), 10_000):
        values[start : start + 10_000]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.nbytes / 10
    assert len(pickle.dumps(values)) < 5000


def test_parquet_nulls_ids_and_symbols(read, monkeypatch):
    monkeypatch.setattr("hmmvt.cli.reading.typed_table.BLOCK_ROWS", 2)
    content = as_parquet({"id": list("aaabb"), "n": [1, None, 3, -9, 1], "w": [*"xyx", None, "y"]})
    table = read(content, ["N"], "ID", missing=("-9",))
    assert_array_equal(table.values[:, 0], [1, np.nan, 3, np.nan, 1])
    assert (table.ids, table.lengths.tolist()) == (("a", "b"), [3, 2])
    assert_array_equal(read(content, ["w"], symbols=True).values[:, 0], [0, 1, 0, -1, 1])
    assert read(content, ["n"], symbols=True).symbols == (-9, 1, 3)
    with pytest.raises(CommandError, match=r"column w: .*not a real number"):
        read(content, ["w"])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: as_npy(np.array([{}, 1], dtype=object)), "Python objects"),
        (lambda: gzip.compress(as_npy(np.array([{}, 1], dtype=object))), "Python objects"),
        (lambda: as_npy(X)[:-8], "cut short"),
        (lambda: as_npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (lambda: as_npy(np.zeros(0)), "no rows"),
        (lambda: as_npy(np.array([1j])), "not a real number"),
        (lambda: as_npy(np.array([1, np.inf])), "row 2, column 1: the value is infinite"),
        (lambda: as_parquet({"a": [1.0]})[:-8], "not a readable Parquet"),
        (lambda: as_xlsx(one=[["x"], [1]])[:-40], "xlsx"),
    ],
)
def test_bad_files(read, write, message):
    with pytest.raises(CommandError, match=message):
        read(write()).values[:]


def test_a_sheet_is_read_like_a_text_table(read):
    rows = [["Title"], [], [None, "a", "b", "c"], [None, 1.234, "0,5", 1], [], [None, 2, None, 2]]
    content = as_xlsx(about=[["Read me"]], data=rows)
    table = read(content, ["a", "b"])
    assert_array_equal(table.values, [[1.234, 0.5], [2, np.nan]])
    assert table.place(1) == "data, row 6"
    assert "sheet 'data'" in table.notes[0]
    with pytest.raises(CommandError, match="--sheet takes one of Sheet, about, data"):
        read(content, sheet="other")


def test_formulas_without_results_are_said(read):
    table = read(as_xlsx(data=[["a", "b"], [1, 2], [3, "=A2"]]))
    assert "no saved results" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "module", "extra"),
    [(b"PK\x03\x04xl/workbook", "openpyxl", "excel"), (b"PAR1\x15", "pyarrow", "parquet")],
)
def test_a_missing_extra_is_named(read, monkeypatch, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CommandError, match=f"'{extra}' extra"):
        read(content)


@pytest.mark.parametrize("module", [bz2, gzip, lzma])
def test_damage_in_a_later_stream_is_found(read, module):
    first, second = module.compress(b"x\n1.5\n2.5\n"), module.compress(b"3.5\n4.25\n")
    assert len(read(first + second + bytes(4)).values) == 4
    for place in 1, len(second) // 2:
        damaged = bytearray(second)
        damaged[place] ^= 0x55
        with pytest.raises(CommandError, match="damaged"):
            read(first + damaged)
    with pytest.raises(CommandError, match="damaged"):
        read(first + second[:-5])


def test_a_parquet_page_that_fails_its_checksum_is_refused(read):
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    content = as_parquet({"a": X[:, 0]}, **options)
    with pytest.raises(CommandError, match="damaged"):
        read(content.replace(X[500, 0].tobytes(), bytes(8))).values[:]


def test_parquet_ids_come_out_as_their_owner_sees_them(read):
    arrow, pandas = pytest.importorskip("pyarrow"), pytest.importorskip("pandas")
    large, uuids = [10**17 + 1, 10**17 + 2], [uuid.UUID(int=1), uuid.UUID(int=2**127)]
    days, hours = ["2020-01-01", "2020-01-02"], ["2020-01-01 00:00:00", "2020-01-01 06:00:00"]
    columns = [
        (arrow.array(map(Decimal, large), arrow.decimal128(38, 0)), large),
        (arrow.array([Decimal("1.10"), Decimal("1.20")]), ["1.10", "1.20"]),
        (
            arrow.array(pandas.period_range("2020Q1", periods=2, freq="Q").array),
            ["2020Q1", "2020Q2"],
        ),
        *((arrow.array(np.array(own, "datetime64[ns]")), own) for own in (days, hours)),
    ]
    if hasattr(arrow, "uuid"):
        columns.append((arrow.array([own.bytes for own in uuids], arrow.uuid()), uuids))
    for ids, expected in columns:
        table = read(as_parquet({"id": ids, "x": [0.5, 1.5]}), ["x"], "id")
        assert table.ids == tuple(map(str, expected))
    content = as_parquet({"code": [*large, None]})
    assert read(content, symbols=True).symbols == tuple(large)


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_sheets_own_numbers_are_never_in_doubt(read, place, decimal):
    cells, expected = [1.234, 2.5], [1.234, 2.5]
    cells.insert(place, "3,5")
    expected.insert(place, 3.5)
    content = as_xlsx(data=[["id", "x"], *([1.234, cell] for cell in cells)])
    table = read(content, ["x"], "id", decimal=decimal)
    assert (table.ids, table.values[:, 0].tolist()) == (("1.234",), expected)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_many_fields_are_read(read, pack):
    records = np.ones(3, [(f"column_{j}", float) for j in range(600)])
    assert read(pack(as_npy(records)), ["column_599"]).values[:].tolist() == [[1]] * 3


def test_archives_and_other_compressions_are_named(read):
    stream, member = io.BytesIO(), tarfile.TarInfo("data.csv")
    member.size = 6
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(b"x\n1\n2\n"))
    with pytest.raises(CommandError, match="tar archive"):
        read(stream.getvalue())
    with pytest.raises(CommandError, match="zstd"):
        read(pytest.importorskip("pyarrow").compress(b"x\n1\n2\n", "zstd", asbytes=True))
