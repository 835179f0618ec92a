import pytest

from tsjax._base.units import format_duration, parse_duration


@pytest.mark.parametrize(
    "text",
    ["100 ns", "500 us", "1.5 ms", "30 s", "64 s", "8192 s", "80 min", "1.5 h", "32 h", "5 d"],
)
def test_a_round_duration_is_shown_exactly(text):
    assert format_duration(parse_duration(text)) == text


def test_any_other_has_four_digits():
    assert [format_duration(s) for s in (5075.3, 460800.0)] == ["1.41 h", "5.333 d"]
