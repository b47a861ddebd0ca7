import io
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.bench.formats import Reading
from perfsift.bench.formats.following import Metric, arriving_rows
from perfsift.core.errors import InputError
from perfsift.tables.numbers import last_number


class Trickle(io.BytesIO):
    def read1(self, _):
        return self.read(3)


def followed(data, **reading):
    found = {}
    for arrived in arriving_rows(Trickle(data), Reading(**reading)):
        for metric, values in arrived.items():
            found.setdefault(metric, []).extend(None if math.isnan(value) else value for value in values)
    return found


def test_bare_numbers_need_no_header():
    assert followed(b"1.5\r\n\r\n2e1\noops\n3") == {Metric("value", None): [1.5, 20, None, 3]}


def test_a_table_gives_its_metrics_and_their_directions():
    data = "\ufeffrun;commit;latency;throughput\n1;abc;1,5;100\n2;def;;90\n3;ghi\n".encode()
    expected = {Metric("latency", False): [1.5, None, None], Metric("throughput", True): [100, 90, None]}
    assert followed(data) == expected
    assert list(followed(data, metrics=["thr*"], lower_is_better=["*"])) == [Metric("throughput", False)]


@pytest.mark.parametrize(
    "text",
    [
        "run;latency\n1;1,234\n2;1,25\n",
        "run;latency\n1;1.234\n2;1.25\n",
        'sep=,\nNightly results,\n,\nrun, latency\n1, "1.234"\n,\nrun, latency\n2, 1.25',
        "run|latency\n1|1234 ms\n2|1.25s\n",
    ],
)
def test_a_table_as_people_save_it(text):
    assert followed(text.encode()) == {Metric("latency", False): [1.234, 1.25]}


def test_the_decimal_mark_is_learnt_or_given():
    assert [*followed(b"1,5\n1,234\n").values()] == [[1.5, 1.234]]
    assert [*followed(b"1,234\n").values(), *followed(b"1,234\n", decimal="comma").values()] == [[1234], [1.234]]


def test_a_line_without_end_is_refused_early():
    stream = io.BytesIO(b"1" * 1_000_000)
    with pytest.raises(InputError, match="64 kB"):
        list(arriving_rows(stream, Reading()))
    assert stream.tell() < 200_000


@pytest.mark.parametrize("data", [b"1,2,3\n", b"name,value\na,1\n", b"run,commit\n1,a\n", "1\n".encode("utf-16-le")])
def test_what_cannot_be_followed_is_refused(data):
    with pytest.raises(InputError, match="standard input"):
        followed(data)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("took\n900 ms\n950\n0\n1.5 s\n", [0.9, None, 0, 1.5]),
        ("took\n900\n950 ms\n", [900, None]),
        ("took\n900 ms\n4 MB\n", [0.9, None]),
        ("took (ms)\n900\n1.5 s\n950\n", [900, 1500, 950]),
        ("took (ms)\n1.5 s\n900\n", [1.5, 0.9]),
        ("took\n59.5\n1:02\n58\n", [59.5, 62, 58]),
    ],
)
def test_a_value_that_lost_or_changed_its_unit_is_converted_or_named(caplog, text, expected):
    assert [*followed(text.encode()).values()] == [pytest.approx(expected)]
    assert caplog.text.count("cannot be compared") == expected.count(None)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.binary(max_size=40) | st.text('01.,;"\t\n\r-e msv:', max_size=40).map(str.encode))
def test_any_input_gives_values_or_a_clear_error(data):
    assert math.isfinite(last_number(data.decode(errors="replace")) or 0)
    try:
        found = followed(data)
    except InputError:
        return
    assert len({len(values) for values in found.values()}) <= 1
