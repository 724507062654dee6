import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigdmd.formats import number_lists
from bigdmd.formats.number_lists import parse_numbers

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
