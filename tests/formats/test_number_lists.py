import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bigdmd.formats import number_lists
from bigdmd.formats.number_lists import parse_numbers, parse_rows

GAPS = st.sampled_from([" ", "\n", ")\n(", ")\r\n(", "\t ", ") ("])


def as_if_long(text, dtype):
    """In many pieces, and with no NumPy to fall back on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(number_lists, "_LONG_BYTES", 0)
        patch.setattr(number_lists, "_PIECE_BYTES", 7)
        patch.delattr(number_lists, "_by_numpy")
        return parse_numbers(text, dtype)


@given(st.lists(st.floats(allow_nan=False), min_size=1), GAPS, st.sampled_from(["{!r}", "{:.6g}", "{:.17e}"]))
def test_both_parsers_give_pythons_floats(values, gap, form):
    words = list(map(form.format, values))
    text = f"\n({gap.join(words)})\n".encode()
    assert as_if_long(text, float).tolist() == parse_numbers(text, float).tolist() == list(map(float, words))


@given(st.lists(st.integers(-(2**62), 2**62), min_size=1), GAPS)
def test_both_parsers_give_pythons_integers(values, gap):
    text = gap.join(map(str, values)).encode()
    assert as_if_long(text, int).tolist() == parse_numbers(text, int).tolist() == values


@pytest.mark.parametrize("word", [b"1.2.3", b"1e", b"$a", b"#1", b"1,5", b"\xff"])
def test_a_bad_word_in_a_long_list_is_never_taken_for_a_number(word):
    try:
        found = parse_numbers(b"0.25 " * 20_000 + word + b" 7", float)
    except EOFError:
        return
    assert found[-1] != 7  # older versions of NumPy stop there instead, and the list is then too short


def test_a_long_list_is_read_without_arrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert np.array_equal(parse_numbers(b"(0.25 +1 nan)\n" * 9000, float), np.tile([0.25, 1, np.nan], 9000), True)


def rows_as_if_long(text, delimiter, width):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(number_lists, "_LONG_BYTES", 0)
        return parse_rows(text.encode(), delimiter, width)


@pytest.mark.parametrize(("delimiter", "gap"), [(" ", "  \t"), (",", ","), (",", " , "), ("\t", "\t"), (";", "; ")])
@pytest.mark.parametrize("end", ["", "\n"])
def test_rows_give_pythons_floats(delimiter, gap, end):
    values = np.random.default_rng(0).standard_normal((9, 3)) * [1e-200, 1, 1e200]
    text = "\n".join(" " + gap.join(map(repr, row)) for row in values.tolist()) + end
    assert np.array_equal(rows_as_if_long(text, delimiter, 3), values)


@settings(max_examples=500)
@given(st.lists(st.sampled_from(["1,2\n", "3 4\n", "5", "-6.5", *", \t\n\0("]), min_size=1), st.sampled_from(" ,\t"))
@example(["1 2 3\n4\n"], " ")
@example(["1\n2 3 4\n"], " ")
@example(["1 2,\n3,4\n"], ",")
@example([",1 2\n3,4\n"], ",")
@example(["1\n2,3,4\n"], ",")
@example(["1\0\0002\n"], " ")
def test_only_whole_rows_are_taken(pieces, delimiter):
    text = "".join(pieces)
    rows = [line.split(None if delimiter == " " else delimiter) for line in text.removesuffix("\n").split("\n")]
    try:
        expected = [[float(first), float(second)] for first, second in rows]
    except ValueError:
        expected = None
    found = rows_as_if_long(text, delimiter, 2)
    assert (found if found is None else found.tolist()) == expected
