import json
import re
from pathlib import Path

import pytest

from perfsift.ingest import read_profiles
from tests.ingest.test_json_profiles import node, sampled, speedscope
from tests.ingest.test_pprof import COUNTS, NANOSECONDS, pprof

WALL = ("wall", "nanoseconds")


def of_kinds(kinds, period_kind, *values):
    message = pprof(kinds, [(some, {}) for some in values or [[50] * len(kinds)]])
    message.string_table[message.period_type.type] = period_kind.encode()
    return message.SerializeToString()


def perf(*samples):
    return "".join(f"shop 41 1.5: {event}:\n\t1 {leaf} (/shop)\n\n" * count for event, leaf, count in samples)


OTHERS = {
    "wall": of_kinds([COUNTS, WALL], "wall"),
    "wall by its period alone": of_kinds([COUNTS], "wall"),
    "fgprof": of_kinds([COUNTS, ("time", "nanoseconds")], "wallclock"),
    "off the CPU": of_kinds([COUNTS], "off-cpu"),
    "goroutines": of_kinds([("goroutine", "count")], "goroutine"),
    "locks": of_kinds([COUNTS, ("delay", "microseconds")], ""),
    "page faults": perf(("1 page-faults", "work", 3)),
    "instructions": perf(("9 cpu_core/instructions/", "work", 3)),
    "stalls": perf(("9 stalled-cycles-frontend:u", "work", 3)),
    "a tracepoint": perf(("clk:clock_enable", "work", 3)),
    "faults by the header": "# event : name = page-faults, , size = 136\nshop 41 1.5:\n\t1 work (/shop)\n",
    "Austin": "# austin: 3.6.0\n# mode: wall\nP1;T1;app.py:main:3 105\n",
    "py-spy --idle": "run (app.py:3);wait (threading.py:320) 500\nmain (app.py:9) 480\n",
    "async-profiler wall": "Thread.run;jdk/internal/misc/Unsafe.park;pthread_cond_wait 900\nApp.main 100\n",
    "async-profiler alloc": "App.main;byte[]_[i] 90\nApp.main;java.lang.String_[i] 10\n",
    "offcputime": "app;read;schedule;finish_task_switch.isra.0 90210\n",
    "pyinstrument": json.dumps(speedscope(sampled("seconds", 1, 1, 1)) | {"exporter": "pyinstrument"}),
    "speedscope's wall": json.dumps(speedscope(sampled("seconds", 1, 1, 1) | {"name": "Wall"})),
}


@pytest.mark.parametrize("content", OTHERS.values(), ids=OTHERS)
def test_other_kinds_are_never_taken_for_cpu_time(perfsift, saved, content):
    path = saved(content)
    outcome = perfsift("ingest", "--service", "shop", "--type", "cpu", path)
    assert outcome.status == 4
    assert re.search("not of CPU time|does not store", " ".join(outcome.err.split()))
    assert not Path("store/services").exists()


def v8(*samples):
    names = ["work", "(program)", "(idle)"]
    return json.dumps({"nodes": [node(id, name) for id, name in enumerate(names)], "samples": samples})


@pytest.mark.parametrize(
    ("content", "leaves"),
    [
        (of_kinds([COUNTS, WALL, NANOSECONDS], "wall", [50, 10**9, 10**8]), {"inlined": 5}),
        ("swapper;do_idle 900\nswapper/3;do_idle 7\nshop;work 30\n(idle) 60\n", {"work": 30}),
        ("time,stack,count\n2026-03-02,swapper;do_idle,9\n2026-03-03,work,3\n", {"work": 3}),
        ("main;select (selectors.py) 90\nmain;epoll_wait (libc.so.6) 90\n", {"select": 90, "epoll_wait": 90}),
        ("App.main;java/lang/String.length_[i] 90\n", {"java/lang/String.length_[i]": 90}),
        (v8(0, 0, 1, 1, 1), {"work": 2}),
        (v8(0, 0, 1, 2, 2), {"work": 2, "(program)": 1}),
        (perf(("9 instructions", "a", 9), ("9 cpu-cycles:u", "b", 2), ("9 ref-cycles", "c", 2)), {"b": 2}),
        (perf(("1 cycles", "starting", 90), ("9000000 cycles", "work", 10)), {"work": 10}),
    ],
    ids=range(9),
)
def test_only_the_cpu_time_of_a_file_is_read(saved, content, leaves):
    [profile] = read_profiles(saved(content))
    assert {stack[-1].split()[0]: count for stack, count in profile.merged().items()} == leaves


@pytest.mark.parametrize(
    "event", ["cpu_{}/cycles/", "cpu_{}/cycles/P", "cpu_{}/cycles:Pu/", "{}_a53/cpu_cycles,freq=99/"]
)
def test_every_type_of_core_counts(saved, event):
    atom, core = f"1000 {event.format('atom')}", f"3000 {event.format('core')}"
    text = perf((atom, "slow", 3), ("9 cpu_core/instructions/", "fast", 40), (core, "fast", 57))
    assert read_profiles(saved(text))[0].merged() == {("slow (shop)",): 3, ("fast (shop)",): 57}
