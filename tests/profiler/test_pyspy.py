import json
import os
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.frames import TRUNCATED
from perfsift.profiler import pyspy_target
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import View
from perfsift.profiler.procfs import cpu_time
from perfsift.profiler.pyspy import Thread, find_py_spy, read_speedscope
from perfsift.profiler.pyspy_sampler import PySpySampler
from perfsift.profiler.pyspy_weights import Reading, weigh
from perfsift.profiler.recorder import Recorder
from perfsift.profiler.sampler import Owner
from tests.interpreters import python_of

RATE = 199
A, B = ("a (m.py)",), ("b (m.py)",)
NAME = partial(Namer(View()).frame, roots=())
SERVER = """
    import threading
    def nap(): time.sleep(999)
    threading.Thread(target=nap, daemon=True).start()
    def first(): repeat(float(line))
    def second(): repeat(float(line))
    print(flush=True)
    for job in (first, second):
        line = sys.stdin.readline()
        job()
        print(flush=True)
    sys.stdin.readline()
"""


@pytest.fixture
def launch():
    with ExitStack() as stack:

        def start(*argv):
            process = stack.enter_context(subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            process.stdout.readline()
            return process

        yield start


def work(server, seconds):
    os.write(server.stdin.fileno(), f"{seconds}\n".encode())
    server.stdout.readline()


def count(profile, name):
    return sum(number for stack, number in profile.merged().items() if f"{name} (main.py)" in stack)


def test_handovers_to_a_slow_py_spy_lose_and_double_nothing(launch, script, tmp_path, monkeypatch):
    slow = tmp_path / "slow-py-spy"
    slow.write_text(f'#!/bin/sh\necho >> "$0.runs"; sleep 1.1; exec "{find_py_spy()}" "$@"\n')
    slow.chmod(0o755)
    monkeypatch.setattr(pyspy_target, "RUN_FOR", 0)
    server, sampler = launch(sys.executable, script(SERVER)), PySpySampler(RATE, ())
    sampler._shared.program = str(slow)
    try:
        sampler.watch(server.pid, Owner(None, ()))
        for name in ("first", "second"):
            before = cpu_time(server.pid)
            work(server, 1.5)
            profile = sampler.take()[None]
            assert count(profile, name) == pytest.approx((cpu_time(server.pid) - before) * RATE, rel=0.1)
    finally:
        sampler.close()
    assert len(slow.with_suffix(".runs").read_text()) >= 4


@pytest.mark.parametrize("version", ["3.10", "3.12"])
def test_waiting_for_a_core_or_sleeping_is_no_work(launch, script, version):
    server, core = launch(python_of(version), script(SERVER)), {min(os.sched_getaffinity(0))}
    os.sched_setaffinity(server.pid, core)
    with Recorder(RATE, "py-spy") as spy:
        spy.watch(server.pid)
        work(server, 1)
        rivals = [launch(sys.executable, "-uSc", "print()\nwhile True: pass") for _ in range(2)]
        for rival in rivals:
            os.sched_setaffinity(rival.pid, core)
        work(server, 1)
        profile = spy.take()
    assert profile.samples == pytest.approx(2 * RATE, rel=0.1)
    assert count(profile, "second") == pytest.approx(RATE, rel=0.3)  # by the wall clock, it has three quarters
    assert count(profile, "nap") == 0


def test_cpu_time_without_any_sample_fails_the_recording(perfsift, cc):
    program = cc("#include <time.h>\nint main(void) { while (clock() < CLOCKS_PER_SEC); }", "shop")
    status, _, err = perfsift("record", "--sampler", "py-spy", "--output", "out.folded", "--", program)
    assert (status, "py_spy_missed" in err, "samples were lost" in err) == (6, True, True), err


def test_samples_lie_at_the_seconds_in_which_their_thread_ran():
    ran = [(0, 0), (1, 0), (1, 0), (1.5, 0.5)]
    readings = [
        Reading(10 + at, one + other, {1: (one, 0), 2: (other, 3 * other)}) for at, (one, other) in enumerate(ran)
    ]
    counts = weigh([Thread(1, [A] * 100 + [B] * 50), Thread(2, [A] * 200)], readings, 100)
    assert counts == {(10, A): 100, (12, B): 50, (12, A): 50}


def test_a_few_samples_do_not_stand_for_the_time_of_unseen_threads():
    readings = [Reading(0, 0, {}), Reading(1, 8.04, {1: (0.04, 0), 2: (8, 0)})]
    assert 4 <= weigh([Thread(1, [A] * 4)], readings, 100).total() <= 12


def test_threads_that_were_only_starting_get_no_more_than_their_time():
    """py-spy takes a thread as busy if it began while the stacks were read."""
    brief = dict.fromkeys(range(2, 102), (0.0002, 0))
    readings = [Reading(0, 0, {}), Reading(1, 1.02, {1: (1, 0), **brief})]
    threads = [Thread(1, [A] * 90), *(Thread(number, [B]) for number in range(2, 50))]
    assert weigh(threads, readings, 100) == {(0, A): 100, (0, B): 2}


def test_rare_stacks_keep_their_share_when_samples_are_thinned():
    readings = [Reading(0, 0, {}), Reading(1, 0.1, {1: (0.1, 0.9)})]
    runs = (weigh([Thread(1, [A] * 99 + [B])], readings, 100) for _ in range(2000))
    assert sum(runs, Counter())[0, B] == pytest.approx(200, abs=80)


SECONDS = st.integers(0, 10**10).map(lambda nanoseconds: nanoseconds / 1e9)
IDS = st.integers(1, 3)


@given(
    st.lists(st.builds(Thread, st.none() | IDS, st.lists(st.sampled_from([A, B, ()]))), max_size=3),
    st.lists(st.tuples(SECONDS, st.dictionaries(IDS, st.tuples(SECONDS, SECONDS))), min_size=1, max_size=4),
)
def test_counts_never_exceed_the_cpu_time(threads, usage):
    readings = [Reading(at, *one) for at, one in enumerate(sorted(usage, key=lambda one: one[0]))]
    counts = weigh(threads, readings, 10)
    assert counts.total() <= (readings[-1].cpu - readings[0].cpu) * 10 + 1
    assert all(number > 0 and stack and 0 <= second < len(readings) for (second, stack), number in counts.items())


def test_threads_their_order_and_deep_stacks_are_read():
    frames = [{"name": name, "file": file, "line": line} for name, file, line in [("a", "m.py", 1), ("i", "i", 0)]]
    profiles = [
        {"name": 'Thread 42 "MainThread"', "samples": [[0, 1], [], [0] * 257]},
        {"name": 'Thread 0x7F12 "Thread 1 "', "samples": [[0]]},
    ]
    threads = read_speedscope(json.dumps({"shared": {"frames": frames}, "profiles": profiles}).encode(), NAME)
    assert threads == [(42, [A, (), (TRUNCATED, *A * 256)]), (None, [A])]


ANY = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


def mostly(sound):
    return st.integers(0, 15).flatmap(lambda chance: ANY if chance == 15 else sound)


def shaped(**fields):
    return mostly(st.fixed_dictionaries({name: mostly(sound) for name, sound in fields.items()}))


# py-spy reads a process that runs on, so a name may be any bytes that happen to lie there.
TEXT = st.text(st.characters() | st.sampled_from("/.;\0\n\ud800")) | st.sampled_from(
    ["/", "/" + "x" * 5000, "<perfsift>"]
)
SPEEDSCOPE = shaped(
    shared=shaped(frames=st.lists(shaped(name=TEXT, file=TEXT, line=st.integers()), min_size=2, max_size=3)),
    profiles=st.lists(
        shaped(name=st.just("Thread 7 ") | TEXT, samples=st.lists(st.lists(mostly(st.integers(0, 1)), max_size=3))),
        max_size=2,
    ),
)


@settings(max_examples=200)
@given(SPEEDSCOPE, st.none() | st.integers(0, 300))
def test_any_output_gives_stacks_or_a_refusal(speedscope, cut):
    with suppress(ValueError):
        for thread in read_speedscope(json.dumps(speedscope).encode()[:cut], NAME):
            assert all(frame and not {";", "\n"} & set(frame) for stack in thread.samples for frame in stack)


@given(TEXT, TEXT, st.integers(1, 2**32))
def test_no_name_costs_a_run_its_samples(name, file, line):
    frames, profiles = [{"name": name, "file": file, "line": line}], [{"name": "", "samples": [[0]]}]
    [(_, [[frame]])] = read_speedscope(json.dumps({"shared": {"frames": frames}, "profiles": profiles}).encode(), NAME)
    assert frame
