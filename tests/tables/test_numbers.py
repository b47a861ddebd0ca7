import pytest

from perfsift.tables.numbers import last_number


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("12.5", 12.5),
        ("total: 12.5 ms", 0.0125),
        ("elapsed=1.5e-3", 0.0015),
        ("real\t1m2.5s", 62.5),
        ("\x1b[1m1,234\x1b[0m", 1234),
        ("time:0,25", 0.25),
        ("-3", -3),
        ("build 7 failed badly", None),
        ("nan", None),
        ("1e999", None),
        ("", None),
    ],
)
def test_the_number_that_ends_a_line(line, value):
    assert last_number(line) == pytest.approx(value)
