import copy
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.errors import InputError
from perfsift.ingest import Source, parse_profiles

A, AB = ("a (a.py)",), ("a (a.py)", "計算")


def speedscope(*profiles):
    return {"shared": {"frames": [{"name": "a", "file": "a.py", "line": 3}, {"name": "計算"}]}, "profiles": [*profiles]}


def sampled(unit, *weights):
    return {"type": "sampled", "unit": unit, "samples": [[0], [0, 1], [0, 1]], "weights": [*weights]}


def node(id, name, url="", **links):
    return {"id": id, "callFrame": {"functionName": name, "url": url, "lineNumber": 4}, "hitCount": 9, **links}


EVENTS = [{"type": kind, "frame": frame, "at": at} for kind, frame, at in [("O", 0, 100), ("O", 1, 110), ("C", 1, 130)]]
EVENTED = {"type": "evented", "unit": "milliseconds", "startValue": 90, "endValue": 150, "events": EVENTS}
V8 = {
    "nodes": [
        node(9, "total", "file:///srv/releases/41/my%20cart.js", parent=4),
        node(1, "(root)", children=[4, 2, 3]),
        node(4, "", "node:internal/main"),
        node(2, "(idle)"),
        node(3, "(garbage collector)"),
    ],
    "samples": [9, 9, 2, 3, 9],
    "timeDeltas": [90_000, 1010, -3, 990, 1000],
}


def parsed(file, encoding="utf-8"):
    [profile] = parse_profiles(Source("input", json.dumps(file, ensure_ascii=False).encode(encoding), 0))
    return profile.merged(), profile.period_ns


@pytest.mark.parametrize(
    ("profile", "counts", "period"),
    [
        (sampled("none", 2, 3, 4), (2, 7), None),
        (sampled("seconds", 0.02, 0.03, 0.04), (2, 7), 10**7),
        (sampled("seconds", 1 / 99, 2 / 99, 40 / 99), (1, 42), 10_101_010),
        (sampled("milliseconds", 100_000, 100_010, 0), (10_000, 10_001), 10**7),
        (sampled("microseconds", 1013, 998, 1004), (1, 2), 10**6),  # read off a clock
        (EVENTED, (3, 2), 10**7),
    ],
)
def test_speedscope_weights_become_samples(profile, counts, period):
    assert parsed(speedscope(profile)) == ({A: counts[0], AB: counts[1]}, period)


def test_threads_add_up_whatever_their_units_and_memory_is_left_out():
    file = speedscope(sampled("seconds", 1, 1, 1), sampled("milliseconds", 1000, 0, 0), sampled("bytes", 9, 9, 9))
    assert parsed(file) == parsed(file, "utf-16") == parsed(file, "utf-8-sig") == ({A: 2, AB: 2}, 10**9)


def test_v8_samples_are_counted_without_idle_time():
    stacks = {("(anonymous) (node:internal/main)", "total (my cart.js)"): 3, ("(garbage collector)",): 1}
    assert parsed(V8) == parsed({"profile": V8}) == (stacks, 10**6)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (speedscope(sampled("bytes", 1, 1, 1)), "not of CPU time"),
        (speedscope(sampled("none", 1)), "3 samples have 1 weights"),
        (speedscope(sampled("none", 1, 1, 1) | {"samples": [[0], [0], [-1]]}), "'-1' is missing"),
        (speedscope(EVENTED | {"events": EVENTS[1::-1]}), "event 2 of the profile '' comes before"),
        (speedscope(), "it holds no samples"),
        (V8 | {"samples": [77]}, "'77' is missing"),
        ({"nodes": [node(1, "a", parent=2), node(2, "b", parent=1)], "samples": [1]}, "its own ancestor"),
    ],
)
def test_invalid_files_are_refused(refusal, file, words):
    assert words in refusal(json.dumps(file))


def test_a_file_that_is_cut_short_or_too_deep_is_refused(refusal):
    assert refusal(json.dumps(V8, indent=1)[:300]).startswith("input:20: this is not valid JSON")
    assert "cut short" in refusal(json.dumps(V8)[:300])
    assert "nested too deeply" in refusal('{"profiles": ' + "[" * 200_000)


ODD = [None, True, -1, 0, 1, 1e-320, 1e308, 10**400, float("nan"), float("inf"), "", "x", "\ud800", [], [[]], {}]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    st.sampled_from([V8, speedscope(EVENTED), speedscope(sampled("seconds", 1, 2, 3))]),
    st.randoms(),
    st.sampled_from(ODD),
)
def test_any_wrong_member_gives_samples_or_a_refusal(file, random, odd):
    part = file = copy.deepcopy(file)
    while True:
        key = random.choice([*part] if isinstance(part, dict) else range(len(part)))
        if not isinstance(part[key], dict | list) or random.random() < 0.15:
            break
        part = part[key]
    part[key] = odd
    try:
        outcome = parse_profiles(Source("input", json.dumps(file).encode(), 0))[0].samples > 0
    except InputError as error:
        outcome = error.place == "input"
    assert outcome
