import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.errors import InputError, TooLargeError
from perfsift.ingest import read_profiles
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.uploads import read_upload

NOON = 1772452800
COUNTS, NANOSECONDS = ("samples", "count"), ("cpu", "nanoseconds")


def pprof(kinds=(COUNTS,), samples=(([50], {}),), period=20_000_000, time=NOON):
    """Each sample is in `inlined`, which was inlined into `work`, which `main` called."""
    strings = [""]

    def text(value):
        strings.append(value)
        return len(strings) - 1

    message = Pprof(period=period, time_nanos=time * 10**9)
    message.period_type.type, message.period_type.unit = map(text, NANOSECONDS)
    for kind, unit in kinds:
        message.sample_type.add(type=text(kind), unit=text(unit))
    for id, name in {70: "main", 8: "work", 900: "inlined"}.items():
        message.function.add(id=id, name=text(name), filename=text("/srv/releases/41/shop.go"))
    message.location.add(id=5, line=[{"function_id": 900}, {"function_id": 8}])
    message.location.add(id=3, line=[{"function_id": 70}])
    for values, labels in samples:
        pairs = [{"key": text(key), "str": text(value)} for key, value in labels.items()]
        message.sample.add(location_id=[5, 3], value=values, label=pairs)
    message.string_table.extend(one.encode() for one in strings)
    return message


def uploaded(message, format="pprof", **options):
    data = message if isinstance(message, bytes) else message.SerializeToString()
    return read_upload(data, format, **{"time": 5} | options)


def test_stacks_run_from_the_root_to_the_innermost_inlined_function(rows):
    data = pprof().SerializeToString()
    assert rows(data) == rows(gzip.compress(data)) == [(NOON, "main (shop.go);work (shop.go);inlined (shop.go)", 50)]
    assert rows(data, time=NOON + 60)[0][0] == NOON + 60


@pytest.mark.parametrize(
    ("kinds", "values", "period", "rate"),
    [
        ([COUNTS], [50], 20_000_000, None),
        ([NANOSECONDS], [10**9], 20_000_000, 100),
        ([("cpu", "milliseconds")], [1000], 20_000_000, None),
        ([COUNTS, NANOSECONDS], [50, 10**9], 0, None),
        ([COUNTS, NANOSECONDS], [50, 10**9], 20_000, None),  # a period in the wrong unit
        ([NANOSECONDS], [10**9], 0, 50),
        ([COUNTS], [50], 0, 50),
    ],
)
def test_counts_and_nanoseconds_give_the_same_samples_and_time(kinds, values, period, rate):
    [profile] = uploaded(pprof(kinds, [(values, {})], period), period_ns=rate and 10**9 // rate)
    assert (profile.samples, profile.samples * profile.period_ns) == (50, 10**9)


def test_an_odd_label_key_is_kept():
    profiles = uploaded(pprof(samples=[([3], {}), ([4], {"job-kind": "x"})]))
    assert [(one.samples, one.labels) for one in profiles] == [(3, {}), (4, {"job-kind": "x"})]


def test_an_endpoint_becomes_a_frame_and_labels_of_single_requests_are_dropped():
    samples = [([1], {"endpoint": "/cart", "span_id": f"{n % 2}", "user": f"{n}", "zone": "eu"}) for n in range(100)]
    [profile] = uploaded(pprof(samples=samples))
    assert (profile.samples, profile.labels, profile.stacks[0][0]) == (100, {"zone": "eu"}, "[endpoint=/cart]")


def test_a_time_in_1970_gives_way_to_the_senders():
    assert uploaded(pprof(time=1772), time=NOON)[0].times.tolist() == [NOON]


def test_an_idle_client_has_no_profiles():
    assert uploaded(pprof(samples=[])) == uploaded(b"") == uploaded(b"\n", "folded") == []


def test_lines_are_one_sample_each():
    assert uploaded(b"a;b 2\na;b 2\nc\n", "lines")[0].merged() == {("a", "b 2"): 2, ("c",): 1}


def test_a_page_sent_as_pprof_is_said_not_to_be_pprof():
    with pytest.raises(InputError, match=r"this is not pprof.*<html>"):
        uploaded(b"<html><body>Sign in</body></html>")


def test_broken_files_are_refused(refusal):
    assert "cut short" in refusal(pprof().SerializeToString()[:-30])
    assert "not a difference of two" in refusal(pprof(samples=[([-1], {})]).SerializeToString())
    dangling = pprof()
    dangling.sample[0].location_id.append(99)
    assert "that it does not hold" in refusal(dangling.SerializeToString())


def test_a_small_file_cannot_unfold_into_billions_of_frames():
    message = pprof()
    for _ in range(20_000):
        message.location[0].line.add(function_id=8)
    message.sample[0].location_id.extend([5] * 100_000)
    with pytest.raises(TooLargeError, match="unfold"):
        uploaded(message)


def test_a_real_profile_has_the_flat_times_that_pprof_shows(shared):
    [profile] = read_profiles(shared / "data/profiles/pprof/sample.cpu")
    assert sum(count for stack, count in profile.merged().items() if stack[-1].startswith("main.busyLoop ")) == 15


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 150), st.integers(0, 255)), max_size=3))
def test_any_damage_gives_samples_or_a_refusal(changes):
    data = bytearray(pprof([COUNTS, NANOSECONDS], [([50, 10**9], {"k": "v"})]).SerializeToString())
    for place, byte in changes:
        data[place] = byte
    try:
        outcome = all(one.samples > 0 for one in uploaded(bytes(data)))
    except InputError as error:
        outcome = error.place == "the profile"
    assert outcome
