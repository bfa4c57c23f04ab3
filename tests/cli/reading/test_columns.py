import argparse

import pytest
from numpy.testing import assert_array_equal

from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading import ReadOptions, add_read_arguments

BODY = "e,1.5,2,7\ne,3.5,4,1\nf,5.5,6,3\n"
HEADED = "ID,Step Km,b,c\n" + BODY


def test_names_positions_and_sequences(read):
    table = read(HEADED, ["4", "step_km"], "id")
    assert (table.columns, table.ids) == (("c", "Step Km"), ("e", "f"))
    assert_array_equal(table.values, [[7, 1.5], [1, 3.5], [3, 5.5]])
    assert_array_equal(table.lengths, [2, 1])


@pytest.mark.parametrize(("first", "second"), [(HEADED, BODY), (BODY, HEADED)])
def test_a_choice_carries_over_with_or_without_a_header(read, first, second):
    fitted = read(first, ["4", "2"], "1")
    again = read(second, fitted.columns, fitted.sequence_column, known_header=fitted.header)
    assert_array_equal(again.values, [[7, 1.5], [1, 3.5], [3, 5.5]])
    assert again.ids == ("e", "f")


@pytest.mark.parametrize(
    ("text", "columns", "sequence", "known", "message"),
    [
        (HEADED, ["z"], None, None, "no column 'z'.*ID, Step Km, b, c"),
        (HEADED, ["b", "3"], None, None, "chosen twice"),
        ("a,a\n1.5,2\n", ["a"], None, None, "columns 1 and 2"),
        (BODY, ["b"], None, None, "cannot tell"),
        (HEADED, ["2"], None, ["1", "2"], "cannot tell"),
        (HEADED + "e,1,1,1\n", ["b"], "ID", None, "row 5, column ID.*began at row 2"),
        (HEADED + ",1,1,1\n", ["b"], "ID", None, "row 5, column ID.*empty"),
        ("a,b\n1.5,\n2,\n", ["b"], None, None, "column b: the column has no values"),
    ],
)
def test_unclear_choices_are_refused(read, text, columns, sequence, known, message):
    with pytest.raises(CommandError, match=message):
        read(text, columns, sequence, known_header=known)


def test_an_id_alone_is_a_missing_step_and_no_title_or_footer(read):
    table = read("elk 1,,\nelk 1,1,2\nelk 1,3,4\n\nf,,\n", ["2", "3"], "1")
    assert_array_equal(table.lengths, [3, 1])


def test_flags_become_options():
    parser = argparse.ArgumentParser()
    add_read_arguments(parser)
    assert ReadOptions.from_args(parser.parse_args([])) == ReadOptions()
    flags = "--separator tab --decimal comma --no-header --missing=-999 --missing x --skip-rows 2"
    assert ReadOptions.from_args(parser.parse_args(flags.split())) == ReadOptions(
        separator="\t", decimal=",", header=False, missing=("-999", "x"), skip_rows=2
    )
