import pytest

from perfsift import units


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
