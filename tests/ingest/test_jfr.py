import gzip
import json
import random
import re
import subprocess
import tracemalloc
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import datetime

import pytest

from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import NO_LINE
from perfsift.ingest import Source, parse_profiles, read_profiles
from perfsift.ingest.uploads import read_upload
from tests.fuzzing import ROUNDS, damaged
from tests.ingest.jfr_files import CUT, DEFAULT, IDLE, POOLS, RUNNABLE, SLEEPING, START, TICKS, TYPES, WORK, chunk


def sample(state=RUNNABLE, second=0, stack=WORK, context=0):
    return "jdk.ExecutionSample", second, stack, state, context


def test_stacks_have_their_seconds_and_lose_the_addresses_of_hidden_classes(rows):
    assert rows(chunk(sample(), sample(), sample(second=7, stack=CUT)) + chunk(sample(second=9, stack=0))) == [
        (START, "shop/Cart$$Lambda$7.run;shop/Cart.total;deflate (libz.so.1)", 2),
        (START + 7, "[truncated];shop/Cart.total", 1),
        (START + 9, "[unknown]", 1),
    ]


def test_a_sample_counts_for_the_innermost_line_that_is_known(saved):
    [profile] = read_profiles(saved(chunk(sample(), sample(), sample(stack=CUT), sample(stack=IDLE))))
    assert profile.lines == {("shop/Cart$$Lambda$7.run", 300): 2, ("shop/Cart.total", 9): 1, NO_LINE: 1}


MS = 10**6
BUFFER, ALLOCATION = ("jdk.ObjectAllocationInNewTLAB", 0, WORK, 4096), ("jdk.ObjectAllocationSample", 0, WORK, 700)
WAITS = [("jdk.JavaMonitorEnter", 0, WORK, TICKS), ("jdk.ThreadPark", 0, WORK, TICKS // 2)]
CASES = {
    "the JDK": ([sample(), ALLOCATION], {"period": "20 ms"}, {("cpu", 20 * MS): 1, ("alloc", None): 700}),
    "two ways to measure": (
        [sample(), sample(), ("jdk.CPUTimeSample", 0, WORK), BUFFER, ALLOCATION],
        {},
        {("cpu", None): 1, ("alloc", None): 4096},
    ),
    "locks and an idle pool": ([*WAITS, ("jdk.ThreadPark", 0, IDLE, 60 * TICKS)], {}, {("wait", None): 1_500_000}),
    "live objects": ([("profiler.LiveObject", 0, WORK, 64)], {}, {("heap", None): 64}),
    "-e wall": (
        [sample(), sample(SLEEPING)],
        {"event": "wall", "interval": "0"},
        {("wall", 50 * MS): 2, ("cpu", 50 * MS): 1},
    ),
    "--wall, before version 4": (
        [sample(DEFAULT), sample(), sample(SLEEPING)],
        {"event": "cpu", "interval": "0", "wall": str(40 * MS)},
        {("cpu", 10 * MS): 1, ("wall", 40 * MS): 2},
    ),
    "--wall": (
        [sample(), ("profiler.WallClockSample", 0, WORK, SLEEPING, 0, 9)],
        {"event": "itimer", "interval": str(5 * MS), "wall": str(40 * MS)},
        {("cpu", 5 * MS): 1, ("wall", 40 * MS): 9},
    ),
    "-e cache-misses": ([sample(), BUFFER], {"event": "cache-misses", "interval": "1000"}, {("alloc", None): 4096}),
}


@pytest.mark.parametrize(("events", "settings", "expected"), CASES.values(), ids=CASES)
def test_each_event_counts_towards_its_type(saved, events, settings, expected):
    profiles = read_profiles(saved(chunk(*events, settings=settings)), type=None)
    assert {(profile.type, profile.period_ns): profile.samples for profile in profiles} == expected


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (chunk(sample())[:-9], "a chunk is unfinished"),
        (chunk(sample()) + b"more", "no chunk starts"),
        (b"FLR\0\0\0\0\x09" + bytes(99), "version 0.9"),
        (chunk(sample(), types=TYPES | {"jdk.types.Symbol": ["inner jdk.types.Symbol"]}), "holds itself"),
        (chunk(types=TYPES | {"no": [], "jdk.types.Symbol": ["all [no"]}), "a type is empty"),
        (chunk(pools={"jdk.types.StackTrace": [[0, 2**40]]}), "longer than its chunk"),
    ],
    ids=range(6),
)
def test_damage_is_named(refusal, content, reason):
    assert reason in refusal(content)


def test_a_push_cannot_unfold_beyond_its_limit():
    """Contexts differ, so that each event would get its own copy of a deep stack."""
    deep = POOLS | {"jdk.types.StackTrace": [[0, 20_000, bytes([1, 0, 1]) * 20_000]]}
    data = chunk(*(sample(context=context) for context in range(200)), pools=deep)
    tracemalloc.start()
    with pytest.raises(TooLargeError, match="3,000,000 frames"):
        read_upload(data, "jfr", time=START)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50 << 20


@pytest.mark.parametrize("rounds", ROUNDS)
def test_damaged_files_are_read_or_refused(rounds):
    sound = chunk(sample(), sample(stack=CUT), BUFFER, *WAITS, settings={"period": "20 ms"})
    chance, read = random.Random(rounds), 0
    for _ in range(rounds):
        data = bytearray(sound)
        for _ in range(
            chance.choice([1, 3])
        ):  # in place, as a file of the wrong length gets no further than its header
            data[chance.randrange(len(data))] = chance.choice([0, 1, 2, 0x7F, 0x80, 0xFF, chance.randrange(256)])
        with suppress(InputError):
            read += bool(
                parse_profiles(Source("file", bytes(data) if chance.random() < 0.9 else damaged(data, chance), 0))
            )
    assert 0.1 < read / rounds < 0.9


@pytest.mark.parametrize(("name", "samples"), [("kafka-0__cpu__0", 478), ("kafka-0__cpu_lock_alloc__0", 554)])
def test_real_recordings_give_their_totals(shared, name, samples):
    assert sum(read.samples for read in read_profiles(shared / f"data/profiles/jfr/{name}.jfr.gz")) == samples


PROGRAM = """
public class Locks {
    static final Object lock = new Object();
    static volatile Object kept;

    static void größe() throws Exception {
        for (int n = 0; n < 300_000; n++) kept = String.valueOf(n).repeat(9);
        synchronized (lock) { Thread.sleep(30); }
    }

    public static void main(String[] arguments) throws Exception {
        Runnable work = () -> { try { for (int n = 0; n < 12; n++) größe(); } catch (Exception error) {} };
        new Thread(work).start();
        work.run();
    }
}
"""
FIELDS = {
    "jdk.ExecutionSample": ("cpu", lambda event: 1),
    "jdk.JavaMonitorEnter": ("wait", lambda event: float(event["duration"][2:-1]) * 1e6),
    "jdk.ObjectAllocationSample": ("alloc", lambda event: event["weight"]),
    "jdk.ObjectAllocationInNewTLAB": ("alloc", lambda event: event["tlabSize"]),
}


def assert_agrees_with_jfr_print(path, jfr, types):
    """Each stack's amount in each second, with frames cut down to their methods and Java's classes."""
    command = [jfr, "print", "--json", "--stack-depth", "2048", "--events", ",".join(FIELDS), path]
    printed, read = defaultdict(Counter), defaultdict(Counter)
    for event in json.loads(subprocess.check_output(command))["recording"]["events"]:
        (type, amount), values = FIELDS[event["type"]], event["values"]
        trace = values["stackTrace"] or {"frames": []}
        names = [(frame["method"]["type"]["name"], frame["method"]["name"]) for frame in reversed(trace["frames"])]
        names = [(re.sub(r"[+/.]0x\w+([/.]\d+)?$|^\S+\.so[.\d]*$", "", owner), name) for owner, name in names]
        stack = tuple(f"{owner}.{name}" if owner else name for owner, name in names)
        printed[type][int(datetime.fromisoformat(values["startTime"]).timestamp()), stack or ("[unknown]",)] += amount(
            values
        )
    for profile in read_profiles(path, type=None):
        for index, time, count in zip(profile.stack_index, profile.times, profile.counts, strict=True):
            frames = (frame for frame in profile.stacks[index] if frame != "[truncated]")
            read[profile.type][time, tuple(re.sub(r" \(\S+\.so[.\d]*\)$", "", frame) for frame in frames)] += count
    assert read.keys() == types
    for type in types:
        assert dict(read[type]) == pytest.approx(dict(printed[type]), abs=2 if type == "wait" else 0)


@pytest.mark.long
def test_a_recording_of_the_jdk_agrees_with_jfr_print(tmp_path, tool):
    (tmp_path / "Locks.java").write_text(PROGRAM, encoding="utf-8")
    subprocess.run([tool("javac"), "-encoding", "utf-8", "Locks.java"], cwd=tmp_path, check=True)
    recording = "-XX:StartFlightRecording=filename=locks.jfr,settings=profile,jdk.ThreadPark#enabled=false"
    subprocess.run([tool("java"), recording, "-cp", ".", "Locks"], cwd=tmp_path, check=True)
    assert_agrees_with_jfr_print(tmp_path / "locks.jfr", tool("jfr"), {"cpu", "wait", "alloc"})
    [profile] = read_profiles(tmp_path / "locks.jfr")
    assert profile.period_ns == 10**7
    assert any("Locks.größe" in stack for stack in profile.stacks)


@pytest.mark.long
def test_a_recording_of_async_profiler_agrees_with_jfr_print(shared, saved, tool):
    data = gzip.decompress((shared / "data/profiles/jfr/kafka-0__cpu_lock_alloc__0.jfr.gz").read_bytes())
    path = saved(data)
    assert_agrees_with_jfr_print(path.rename(path.with_suffix(".jfr")), tool("jfr"), {"cpu", "alloc"})
