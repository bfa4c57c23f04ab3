import pytest
from numpy.testing import assert_array_equal

from hmmvt.cli.errors import CommandError


def spelled(table):
    return [None if code < 0 else table.symbols[code] for code in table.values[:, 0]]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("w\nsun\n rain \nNA\nsun\n", {}, ["sun", "rain", None, "sun"]),
        ("sun\nrain\nsun\n", {}, ["sun", "rain", "sun"]),
        ("sun\nrain\n", {"header": False}, ["sun", "rain"]),
        ("w\nEU\nNA\n-\n", {"not_missing": ("NA",)}, ["EU", "NA", "-"]),
        ("w\n10\n2.0\n2\n", {}, [10, 2, 2]),
        ("w\n007\n7\n", {}, ["007", "7"]),
        ("w\nA\n1\n2\n1\n\nB\n", {}, ["A", "1", "2", "1", "B"]),
        ("state 1\nstate 2\nstate 1\n", {}, ["state 1", "state 2", "state 1"]),
    ],
)
def test_symbols_come_back_as_given(read, text, options, expected):
    assert spelled(read(text, symbols=True, **options)) == expected


def test_codes_follow_a_models_alphabet(read):
    table = read("w\nb\nNA\nc\nb\n", symbols=True)
    assert_array_equal(table.codes_for(["c", "a", "b"]), [[2], [-1], [0], [2]])
    with pytest.raises(CommandError, match="data, row 4, column w: the model has no symbol 'c'"):
        table.codes_for(["a", "b"])


def test_measurements_are_refused_with_the_limit(read):
    with pytest.raises(CommandError, match=r"60 distinct real numbers.* is 50"):
        read("x\n" + "".join(f"{i}.5\n" for i in range(60)), symbols=True)


def test_fasta_records(read):
    table = read(">one first\r\nacgt\r\nNA\r\n\r\n>none\r\n>two\r\nGG")
    assert (table.format, table.ids, table.symbols) == ("fasta", ("one", "two"), tuple("ACGT"))
    assert spelled(table) == [*"ACGT", None, *"AGG"]
    assert_array_equal(table.lengths, [6, 2])
    assert table.place(6) == "data, record two, letter 1"
    assert "missing: 1 (N)" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("letters", "alphabet"),
    [("ACGUUA", "ACGU"), ("MKVLNAEQWHDX*", "ACDEFGHIKLMNPQRSTVWY"), ("HTTHHT", "HT")],
)
def test_fasta_alphabets(read, letters, alphabet):
    table = read(f">s\n{letters}\n")
    assert table.symbols == tuple(alphabet)
    assert spelled(table) == [letter if letter in alphabet else None for letter in letters]


def test_a_stray_character_in_fasta_is_located(read):
    with pytest.raises(CommandError, match="row 5, column 3: '7'"):
        read(">a\nAC\n>b\nAC\nGT7A\n")
