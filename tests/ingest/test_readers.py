import gzip
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.errors import InputError
from perfsift.ingest import Source, parse_profiles, read_profiles
from perfsift.ingest.compression import inflate

FOREIGN = "this is not a format that perfsift reads"


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"\x0a\x04\x08\x01\x10\x02\x32\x00\x32\x07samples", mtime=0),
        json.dumps({"shared": {"frames": [{"name": "a", "line": 3}]}, "profiles": []}, indent=2),
        "shop 41 [001] 99.5: 1 cycles:\n\tffff work+0x1 (/bin/shop)\n\tffff main (/bin/shop)\n",
        "<html><body>Not found</body></html>",
        "2026-03-02,a;b,5\n",
    ],
)
def test_other_formats_are_refused(refusal, content):
    assert refusal(content).startswith(f"input: {FOREIGN}")


@pytest.mark.parametrize("format", ["pprof", "speedscope", "cpuprofile", "perf_script"])
def test_real_files_of_other_formats_are_refused(shared, format):
    files = [path for path in (shared / "data/profiles" / format).iterdir() if path.is_file()]
    assert files
    for path in files:
        with pytest.raises(InputError, match=FOREIGN):
            read_profiles(path)


def test_damaged_gzip_is_refused(refusal):
    assert "damaged or cut short" in refusal(gzip.compress(b"a 1\n" * 99)[:-9])


def test_inflating_stops_at_its_limit():
    with pytest.raises(InputError, match="more than 1 MiB"):
        inflate(gzip.compress(bytes(2 << 20)), "big", limit=1 << 20)


PIECES = [*'a;,.\t\n"#-e/: \0\x1b0¹٣', "1", "234", "2026-03-02", "1/2/26", "9" * 30, "1e999", "UTC", "+99", "Mar"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.sampled_from(["", "a 1\n", "time,stack,count\n", "count;stack;time\n1;a;", "time,stack,count\n2026-03-02,a,"]),
    st.lists(st.sampled_from(PIECES), max_size=8),
)
def test_any_text_gives_samples_or_a_refusal(start, pieces):
    try:
        outcome = parse_profiles(Source("input", (start + "".join(pieces)).encode(), 0))[0].samples > 0
    except InputError as error:
        outcome = error.place.startswith("input")
    assert outcome
