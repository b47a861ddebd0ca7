import json

import pytest

from perfsift.config.file import load_config
from perfsift.ingest import read_profiles
from perfsift.ingest.pprof import Pprof
from perfsift.store import Store
from tests.ingest.test_json_profiles import sampled, speedscope
from tests.ingest.test_only_cpu import OTHERS, WALL, of_kinds
from tests.ingest.test_pprof import COUNTS, NANOSECONDS, NOON, pprof

GO_HEAP = [("alloc_objects", "count"), ("alloc_space", "bytes"), ("inuse_objects", "count"), ("inuse_space", "bytes")]


def go_heap(allocated, in_use, time=NOON, seconds=0, other_stack=0):
    message = pprof(GO_HEAP, [([1, allocated, 1, in_use], {})], period=524_288, time=time)
    message.sample.add(location_id=[3], value=[1, other_stack, 0, 0])
    message.duration_nanos = seconds * 10**9
    return message.SerializeToString()


def totals():
    store = Store.of(load_config(None))
    return {type: total for type in store.types("shop") if (total := store.profile("shop", type=type).samples)}


@pytest.mark.parametrize(
    ("content", "type", "expected"),
    [
        (OTHERS["wall"], None, {"wall": 50}),
        (OTHERS["wall by its period alone"], None, {"wall": 50}),
        (OTHERS["fgprof"], None, {"wall": 50}),
        (OTHERS["locks"], None, {"wait": 50}),
        (OTHERS["Austin"], None, {"wall": 1}),
        (OTHERS["pyinstrument"], None, {"wall": 3}),
        (OTHERS["py-spy --idle"], "wall", {"wall": 980}),
        (OTHERS["async-profiler alloc"], "alloc", {"alloc": 100}),
        (of_kinds([COUNTS, WALL, NANOSECONDS], "wall", [50, 10**9, 10**8]), None, {"cpu": 5, "wall": 50}),
        (go_heap(900, 200), None, {"alloc": 900, "heap": 200}),
        (go_heap(900, 200), "heap", {"heap": 200}),
        (go_heap(900, -200, seconds=10), None, {"alloc": 900}),
        ("".join(f"main;f{n} {n * 4096}\n" for n in range(1, 60, 2)), "memory", {"memory": 900 * 4096}),
        ("# counts: milliseconds\nmain;work 3\n", "wait", {"wait": 3000}),
        ("# counts: allocated bytes\nmain;work 3\n", None, {"alloc": 3}),
        ("time,stack,count\n2026-03-02,swapper;sleep,10101010\n", "wait", {"wait": 10101010}),
        (json.dumps(speedscope(sampled("bytes", 1, 2, 3))), "heap", {"heap": 6}),
        (json.dumps(speedscope(sampled("milliseconds", 1, 2, 3))), "wait", {"wait": 6000}),
    ],
    ids=range(18),
)
def test_each_type_is_read_in_its_own_unit(saved, content, type, expected):
    assert {profile.type: profile.samples for profile in read_profiles(saved(content), type=type)} == expected


def test_a_file_of_another_type_says_which_to_ask_for(refusal):
    assert refusal(go_heap(9, 2), type="wait").endswith("not of waiting. Give `--type alloc` or `--type heap`.")
    assert "Give its type with --type" in refusal("# counts: bytes\nmain 3\n", type=None)


def test_cumulative_files_of_several_processes_count_each_byte_once(perfsift, tmp_path):
    def ingest(*files):
        for number, content in enumerate(files):
            (tmp_path / str(number)).write_bytes(content)
        return perfsift("ingest", "--service", "shop", *range(len(files))).out

    first, second = go_heap(1000, 10), go_heap(1500, 10, NOON + 60)
    assert ingest(second, first).startswith("Stored 1,500 bytes (alloc) of shop")
    restarted = go_heap(200, 10, NOON + 120, other_stack=5)
    ingest(restarted, go_heap(1600, 10, NOON + 180), go_heap(300, 10, NOON + 240, other_stack=5))
    assert totals() == {"alloc": 1600 + 305, "heap": 50}
    assert "Stored" not in ingest(first, restarted)
    assert totals() == {"alloc": 1600 + 305, "heap": 50}


def test_idle_samples_without_time_do_not_multiply_the_busy_ones(saved):
    """As Pyroscope's Node client sends a process that is busy for a tenth of its time."""
    strings = ["", "samples", "count", "wall", "nanoseconds", "cpu", "work", ":(idle):0"]
    message = Pprof(string_table=[text.encode() for text in strings], period=10**7, period_type={"type": 3, "unit": 4})
    for type, unit in ((1, 2), (3, 4), (5, 4)):
        message.sample_type.add(type=type, unit=unit)
    for id, values in ((1, [100, 10**9, 9 * 10**8]), (2, [900, 0, 10**7])):
        message.function.add(id=id, name=5 + id)
        message.location.add(id=id).line.add(function_id=id)
        message.sample.add(location_id=[id], value=values)
    profiles = read_profiles(saved(message.SerializeToString()), type=None)
    assert {read.type: (read.samples, read.period_ns) for read in profiles} == {
        "wall": (100, 10**7),
        "cpu": (90, 10**7),
    }
