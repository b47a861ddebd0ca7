import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.compression import inflate
from perfsift.core.errors import InputError, TooLargeError
from perfsift.ingest import Source, parse_profiles, read_profiles

FOREIGN = "this is not a format that perfsift reads"
KNOWN = {  # the samples and their period, or the words of the refusal
    "cpuprofile/example.cpuprofile": (29, 1_300_000),
    "cpuprofile/simple.cpuprofile": (29, 1_300_000),
    "folded/after.txt": (80, None),
    "folded/async-profiler-collapsed-part.txt": (3279, None),
    "folded/austin.txt": "--type wall",
    "folded/before.txt": (65, None),
    "folded/fractional.txt": (335, None),
    "folded/recursion.txt": (10, None),
    "folded/simple-crlf.txt": (14, None),
    "folded/simple-with-invalids.txt": ":8: 'invalid line' is not a folded stack",
    "jfr/kafka-0__cpu__0.jfr.gz": (478, 10**7),
    "jfr/kafka-0__cpu_lock_alloc__0.jfr.gz": (554, 10**7),
    "otlp/otel-ebpf-profile.pb.bin": (10, 50_000_000),
    "perf_script/cpp-stacks-std-function.txt": (46, None),
    "perf_script/go-stacks.txt": (5, 250_000),
    "perf_script/perf-cycles-instructions-01.txt": (102, 29_000_000),
    "perf_script/perf-dd-stacks-01.txt": (11, 10_101_010),
    "perf_script/perf-java-faults-01.txt": "'page-faults', not of CPU time",
    "perf_script/perf-java-stacks-02.txt": (2, None),
    "perf_script/perf-js-stacks-01.txt": (2, None),
    "perf_script/single-line-stacks.txt": (2, None),
    "pprof/cppbench.cpu_no_samples_type": (712, 10**7),
    "pprof/go.crc32.cpu": "legacy format",
    "pprof/node.pprof": "--type wall",
    "pprof/sample.cpu": (176, 10**7),
    "pprof/simple.prof": (150, 10**7),
    "speedscope/invalid-out-of-order-events.json": "event 7 of the profile 'p1' closes a frame",
    "speedscope/py-spy.speedscope.json": "94% of it waits",
    "speedscope/simple-sampled.speedscope.json": (14, 10**9),
    "speedscope/simple.speedscope.json": (14, None),
    "speedscope/two-sampled.speedscope.json": (28, 10**9),
}


def test_every_real_file_gives_its_total_or_a_refusal(shared):
    folder = shared / "data/profiles"
    assert {str(path.relative_to(folder)) for path in folder.glob("*/*") if path.is_file()} == KNOWN.keys()
    for name, known in KNOWN.items():
        if isinstance(known, str):
            with pytest.raises(InputError, match=known):
                read_profiles(folder / name)
        else:
            assert [(one.samples, one.period_ns) for one in read_profiles(folder / name)] == [known], name


@pytest.mark.parametrize("content", ['{"name": "shop"}', "<html><body>Not found</body></html>", "2026-03-02,a;b,5\n"])
def test_other_formats_are_refused(refusal, content):
    assert refusal(content).startswith(f"input: {FOREIGN}")


def test_a_recording_of_perf_is_refused_with_the_way_to_read_it(refusal):
    assert "`perf script" in refusal(b"PERFILE2h\0\0\0\0\0\0\0").partition("Convert it with")[2]


def zipped(*contents):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for number, content in enumerate(contents):
            file.writestr(str(number), content)
    return archive.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_files_are_read_whole_and_up_to_a_limit(rows, refusal, kind):
    pack, text = PACKERS[kind], b"a;b 1\n" * 99
    assert rows(pack(text), time=5) == rows(pack(gzip.compress(text)), time=5) == rows(text, time=5)
    assert f"this {kind} file is damaged or cut short" in refusal(pack(text)[:-9])
    with pytest.raises(TooLargeError, match="more than 1 MiB"):
        inflate(pack(bytes(2 << 20)), "big", limit=1 << 20)


def test_an_archive_of_several_files_is_refused(refusal):
    assert refusal(zipped("a 1", "b 2")).startswith("input: this zip archive holds 2 files")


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
