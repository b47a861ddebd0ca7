import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from perfsift.core import units


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("1h30m", 5400), ("1.5 d", 129600), ("0", 0), ("2w", 1209600)]
)
def test_reads_durations(text, seconds):
    assert units.parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "10", "-5m", "5 months", "1M", "h"])
def test_refuses_a_duration_that_could_mean_several_things(text):
    with pytest.raises(ValueError, match="such as 30s"):
        units.parse_duration(text)


@pytest.mark.parametrize(("seconds", "text"), [(0, "0s"), (61, "1m 1s"), (90000, "1d 1h"), (86460, "1d")])
def test_writes_durations(seconds, text):
    assert units.format_duration(seconds) == text


@pytest.mark.parametrize("text", ["2026-03-02T14:30:00Z", "2026-03-02 14:30", "2026-03-02T16:30:00.9+02:00"])
def test_times_are_utc_without_an_offset(text):
    assert units.format_time(units.parse_time(text)) == "2026-03-02T14:30:00Z"


@pytest.mark.parametrize(("text", "share"), [("0.005%", 0.00005), ("5 %", 0.05), ("5e-3%", 0.00005)])
def test_reads_shares(text, share):
    assert units.parse_share(text) == pytest.approx(share)


@pytest.mark.parametrize(("share", "text"), [(0.00005, "0.005%"), (0.123456, "12.3%"), (1, "100%"), (0, "0%")])
def test_writes_shares_without_exponents(share, text):
    assert units.format_share(share) == text


PIECES = ["0", "1", "9" * 400, "٣", "²", ".", "e", "-", "+", " ", "%", "s", "ms", "d", "2026-03-02", "T", "23:59", "Z"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=5).map("".join))
@example("9" * 400 + "s")
@example("1e999%")
@example("0001-01-01T00:00+23:59")
def test_any_text_gives_a_finite_number_or_a_remedy(text):
    for parse in (units.parse_duration, units.parse_share, units.parse_time):
        try:
            outcome = 0 <= parse(text) < math.inf
        except ValueError as error:
            outcome = str(error).startswith(repr(text.strip())) or str(error).startswith(repr(text))
        assert outcome, parse
