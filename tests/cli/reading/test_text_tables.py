import bz2
import gzip
import io
import lzma
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading import ReadOptions, ReadRequest, read_parts

NAN = np.nan
CLEAN = "a,b\n80,4.25\n71,-2.5\n57,1234.5\n"
VALUES = [[80, 4.25], [71, -2.5], [57, 1234.5]]
BODY = CLEAN.removeprefix("a,b\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME_TABLE = {
    **{repr(sep): CLEAN.replace(",", sep) for sep in [",", ";", "\t", "|", " ", "   ", " , "]},
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", ",\n", "\n\n"]},
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{packer.__name__: packer.compress(CLEAN.encode()) for packer in [bz2, lzma]},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows": ("Größe\n" + CLEAN).encode("cp1252"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "quoted decimal comma": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "quotes after spaces": re.sub(r"([^,\n]+)", r'"\1"', CLEAN).replace(",", ", "),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "brackets": CLEAN.replace("-2.5", "(2.5)"),
    "trailing minus": CLEAN.replace("-2.5", "2.5-"),
    "title": "Report 2020,\n,\n" + CLEAN,
    "settings": "Rate,100\nSite,north\n\n" + CLEAN,
    "comments": "# Exported: today\n# Source: us\n" + CLEAN,
    "numpy header": "# " + CLEAN.replace(",", " "),
    "excel hint": "sep=;\n" + GERMAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "units": "a,b\nmin,km/h\n" + BODY,
    "dashes": "a,b\n-,-\n" + BODY,
    "two header rows": "Values,\n" + CLEAN,
    "total": CLEAN + "Total,1236.25\n",
    "footnote": CLEAN + "\nSource: survey of 2020\n",
    "bare separators": CLEAN + ",\n,\n",
    "no header": BODY,
    "title and no header": "My data\n\n" + BODY,
    "case and spaces": " A ,B \n" + BODY,
    "no final line end": CLEAN.rstrip(),
    "remarks": 'a,b,note\n80,4.25,"two\nlines"\n71,-2.5,x;y\n57,1234.5,\n',
    "pandas index": ",a,b\n0,80,4.25\n1,71,-2.5\n2,57,1234.5\n",
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_values(read, name):
    assert_array_equal(read(SAME_TABLE[name], ["a", "b"]).values, VALUES)
    if name != "pandas index":
        assert_array_equal(read(SAME_TABLE[name]).values, VALUES)


def test_a_clean_file_needs_no_notes_and_is_exact(read):
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    table = read("x\n" + "\n".join(map(repr, values.tolist())))
    assert_array_equal(table.values[:, 0], values)
    assert table.notes == []


def test_stdin(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    table = read_parts("-", [ReadRequest("stdin", ReadOptions())])[0]
    assert_array_equal(table.values, VALUES)
    assert table.place(1, 1) == "stdin, row 3, column b"


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ("x\n1\n\n2\n\n", {}, [1, 2], "--blank-lines missing"),
        ("x\n1\n\n2\n\n", {"blank_lines": "missing"}, [1, NAN, 2], "row 3"),
        ('x\n1\n""\n2\n', {}, [1, NAN, 2], "row 3"),
        ("x\nNA\n1\n#N/A\n.\n-\n2\n", {}, [NAN, 1, NAN, NAN, NAN, 2], "row 2 and 3 more"),
        ("NA\n1\n2\n", {}, [NAN, 1, 2], "no header"),
        ("x\n1\n-999.0\n2\n", {"missing": ("-999",)}, [1, NAN, 2], "row 3"),
        ("x\n-\n1\n2\n", {}, [1, 2], "--missing=-"),
        ("x\n-\n1\n2\n", {"missing": ("-",)}, [NAN, 1, 2], "row 2"),
        ("x\n1,5\n2,25\n", {}, [1.5, 2.25], "as 1.5"),
        ("1,5\n2,05\n3,125\n", {}, [1.5, 2.05, 3.125], "as 1.5"),
        ("x\n1 234\n2 345\n", {}, [1234, 2345], "as 1234"),
        ("x\n1.234\n987\n", {}, [1.234, 987], "--decimal comma"),
        ("Title\n\nx\n1\n2\n", {}, [1, 2], "--skip-rows"),
        ("year,x\n" + "".join(f"{1900 + i},7\n" for i in range(6)), {}, [7] * 6, "not year"),
    ],
)
def test_the_reading_taken_is_said(read, text, options, expected, note):
    table = read(text, **options)
    assert_array_equal(table.values, np.array(expected)[:, None])
    assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("x\n1,234\n2,345\n", "row 2, column x.*--decimal", {"decimal": "."}, [[1234], [2345]]),
        ("x\n1,234\n2,345\n", "--decimal comma", {"decimal": ","}, [[1.234], [2.345]]),
        ("a;b\n1.234;5\n", "row 2, column a.*--decimal", {"decimal": ","}, [[1234, 5]]),
        ("1,5\n2,7\n", "row 1.*--separator none", {"separator": ""}, [[1.5], [2.7]]),
        ("1,5\n2,7\n", "--separator comma", {"separator": ","}, [[1, 5], [2, 7]]),
        ("0,1\n1.5,2\n2.5,3\n", "--header", {"header": True}, [[1.5, 2], [2.5, 3]]),
        ("x\n3\n1\n4\n1\n5\n14\n", "row 7.*sum", {"skip_footer": 1}, [[3], [1], [4], [1], [5]]),
        ("2020\n\nx\n1\n2\n3\n", "row 3.*--skip-rows", {"skip_rows": 2}, [[1], [2], [3]]),
        ("x\n#REF!\n2\n", "row 2, column x.*--missing", {"missing": ("#REF!",)}, [[NAN], [2]]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, text, message, options, expected):
    with pytest.raises(CommandError, match=message):
        read(text)
    assert_array_equal(read(text, **options).values, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("x\nabout 3\n1\n2\n", "row 2, column x: 'about 3' is not a number"),
        ("x\n1\n2\noops\n", "row 4, column x"),
        ("x\n1\ninf\n", "row 3, column x.*not finite"),
        ("x\n1\n1e999\n", "row 3, column x.*not finite"),
        ("x\n1\n2\n1_0\n", "row 4, column x"),
        ("x\n1\n2\n10²\n", "row 4, column x"),
        ("x\n5 km\n6 km\n", "row 2, column x.*unit"),
        ("a;b\n1,5;1\n2.5;1\n", "row 3, column a.*--decimal"),
        ("t,x\n1,2,5\n2,3,5\n3,1,2\n", "row 2: the row has 3 cells"),
        ('a,b\n1,2.5\n3,"4\n5,6\n', "row 3: a quote"),
        ('a,b,c\n1,2,"\n3,4,x\n5,6,"\n7,8,y\n', "row 2, column 3: a quote"),
        ("id,a,b\nx,1,2\nx,3,1\n", "--columns, from: id, a, b"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (bytes(range(256)) * 4, "neither text"),
    ],
)
def test_bad_input_gets_one_line(read, content, message):
    with pytest.raises(CommandError, match=message) as caught:
        read(content)
    assert str(caught.value).startswith("data")
    assert "\n" not in str(caught.value)


def test_an_absent_file(tmp_path):
    with pytest.raises(CommandError, match=r"absent\.csv: cannot read it"):
        read_parts(str(tmp_path / "absent.csv"), [ReadRequest("absent.csv", ReadOptions())])


def test_other_columns_settle_the_decimal_mark(read):
    assert_array_equal(read("a;b\n769.928;0,5\n1.000;2\n", ["a"]).values, [[769928], [1000]])


def test_a_named_encoding(read):
    assert read(("длина" + "\n1\n2\n").encode("cp1251"), ["ДЛИНА"], encoding="cp1251").columns == (
        "длина",
    )


def test_steps_map_back_to_rows(read):
    table = read("Title\n\nx\n1\n\n2\n")
    assert [table.place(step, 0) for step in (0, 1)] == [
        "data, row 4, column x",
        "data, row 6, column x",
    ]


@pytest.mark.parametrize(
    "cell", ["seen at 1,2\nand 3,4,5", "see\nrows 3,4,5", "1,2,3,4\n5,6,7,8", "a, 1\nb, 2\nc, 3"]
)
def test_a_closed_cell_may_hold_commas_and_line_breaks(read, cell):
    for line in "{},{},{}", "{2},{0},{1}", "{0},{2},{1}":
        rows = [("a", "b", "note"), (1, 2, f'"{cell}"'), (3, 4, "x"), (5, 7, "y")]
        table = read("\n".join(line.format(*row) for row in rows), ["a", "b"])
        assert table.values.tolist() == [[1, 2], [3, 4], [5, 7]]


def test_ids_that_look_alike(read):
    table = read("id,x\nelk 1,1\nelk\N{NO-BREAK SPACE}1,5\nelk 1,2\n", ["x"], "id")
    assert (table.ids, table.notes) == (("elk 1",), [])
    for other in "Elk 1", "elk  1", "elk1":
        table = read(f"id,x\nelk 1,1\n{other},5\n", ["x"], "id")
        assert len(table.ids) == 2 and "differ only in case or spacing" in table.notes[0]
    with pytest.raises(CommandError, match=r"returns after another.*\(row 3\) differ only in case"):
        read("id,x\nelk,1\nElk,5\nelk,2\n", ["x"], "id")
