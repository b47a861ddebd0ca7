"""From the lines in profiles to those in a report."""

import json
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from perfsift.config.file import load_config
from perfsift.config.storage import Retention
from perfsift.core.batches import read_batch, write_batch
from perfsift.core.model import NO_LINE, Profile
from perfsift.core.source import Source as File
from perfsift.core.units import format_time
from perfsift.ingest.otlp import ProfilesData
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.readers import parse_profiles
from perfsift.rootcause.lines import Side, Source, grown_lines
from perfsift.scan.releases.following import follow_releases
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.lines import read_lines
from tests.rootcause.conftest import EPOCH

WORK, MAIN = "digest (work.py)", "main (app.py)"


def side(code, frame=WORK):
    """`code` has the samples of each line of a file."""
    lines = {(frame, number): count for number, count in enumerate(code.values(), 1) if count}
    return Side(lines, 10_000, {frame: Source("work.py", list(code))})


@pytest.mark.parametrize(
    ("new", "grown"),
    [
        ({"import os": 0, "b()": 500, "a()": 500}, []),
        ({"import os": 0, "a()": 500, "b()": 900}, [(3, 0.05, 0.09, False)]),
        ({"a()": 500, "c()": 400, "b()": 500}, [(2, 0, 0.04, True)]),
        ({"a(renamed)": 510, "b()": 500}, []),
        ({"a(dearer)": 900, "b()": 500}, [(1, 0.05, 0.09, True)]),
        ({"if quick: c()": 900, "a()": 0, "b()": 500}, [(1, 0.05, 0.09, True)]),
        ({"a()": 560, "b()": 500}, []),
        ({"def digest():": 1500, "a()": 0, "b()": 0}, []),
    ],
)
def test_a_line_is_followed_across_edits(new, grown):
    found = grown_lines(side({"a()": 500, "b()": 500}), side(new, "Moved.digest (work.py)"), 0.04)
    assert [(line.number, line.before, line.after, line.is_new) for line in found] == grown


def pprof():
    message = Pprof(string_table=[b"", b"samples", b"count", b"digest", b"work.py"])
    message.sample_type.add(type=1, unit=2)
    message.function.add(id=1, name=3, filename=4)
    for line, count in ((7, 3), (9, 5)):
        message.location.add(id=line).line.add(function_id=1, line=line)
        message.sample.add(location_id=[line], value=[count])
    return message.SerializeToString()


def otlp():
    message = ProfilesData()
    tables = message.dictionary
    tables.string_table.extend(["", "samples", "count", "digest", "work.py"])
    tables.function_table.add(), tables.location_table.add(), tables.stack_table.add()
    tables.function_table.add(name_strindex=3, filename_strindex=4)
    profile = message.resource_profiles.add().scope_profiles.add().profiles.add(time_unix_nano=1_700_000_000 * 10**9)
    profile.sample_type.type_strindex, profile.sample_type.unit_strindex = 1, 2
    for at, (line, count) in enumerate(((7, 3), (9, 5)), 1):
        tables.location_table.add().lines.add(function_index=1, line=line)
        tables.stack_table.add(location_indices=[at])
        profile.samples.add(stack_index=at, values=[count])
    return message.SerializeToString()


SPEEDSCOPE = {
    "shared": {"frames": [{"name": "digest", "file": "work.py", "line": line} for line in (7, 9)]},
    "profiles": [{"type": "sampled", "samples": [[0], [1]], "weights": [3, 5]}],
}
TICKS = [{"line": 7, "ticks": 3}, {"line": 9, "ticks": 5}]
V8 = {"id": 1, "callFrame": {"functionName": "digest", "url": "work.py"}, "hitCount": 8, "positionTicks": TICKS}
FILES = {
    "folded": lambda: b"main (app.py:2);digest (work.py:7) 3\nmain (app.py:2);digest (work.py:9);sort (libc.so) 5\n",
    "pprof": pprof,
    "otlp": otlp,
    "speedscope": lambda: json.dumps(SPEEDSCOPE).encode(),
    "cpuprofile": lambda: json.dumps({"nodes": [V8]}).encode(),
}


@pytest.mark.parametrize("format", FILES)
def test_lines_are_taken_from_files_and_stay_out_of_the_frames(format):
    [profile] = parse_profiles(File("profile", FILES[format](), 1_700_000_000))
    assert profile.lines == {(WORK, 7): 3, (WORK, 9): 5}
    assert all(WORK in stack for stack in profile.stacks)


@pytest.mark.parametrize(
    ("callee", "is_passed_over"),
    [
        ("loads (/usr/lib/python3.12/json/__init__.py:346)", True),
        ("deepcopy (copy.py:150)", True),
        ("encoding/json.(*encodeState).marshal (encoding/json/encode.go:298)", True),
        ("slices.SortFunc[go.shape.[]example.com/shop.Item] (slices/sort.go:31)", True),
        ("java.util.regex.Pattern.compile (Pattern.java:1069)", True),
        ("normalize (node:path:1177)", True),
        ("render (/srv/shop/calendar/views.py:20)", False),
        ("go.uber.org/zap.(*Logger).Info (zap/logger.go:5)", False),
        ("shop/time.Parse (time/parse.go:5)", False),
    ],
)
def test_time_in_the_standard_library_counts_for_the_line_that_called_it(callee, is_passed_over):
    [profile] = parse_profiles(File("profile", f"digest (work.py:7);{callee} 3\n".encode(), 1_700_000_000))
    assert (profile.lines == {(WORK, 7): 3}) == is_passed_over


def test_lines_pass_the_wire_count_once_and_last_until_thinning(tmp_path):
    store, lines = Store(tmp_path), {(WORK, 7): 3, (WORK, 9): 5, NO_LINE: 2}
    for time in (1000, 1000, 1060):
        profile = Profile.from_counts(
            {(time - 1, (WORK,)): 8, (time, (MAIN,)): 2}, origin="a", revision="r", lines=lines
        )
        [sent] = read_batch(write_batch([("shop", profile)]), "batch").profiles
        store.write("shop", [sent.profile()], 600)
    assert store.compact("shop").parts_after == 1
    expected = [(time, "r", {(WORK, 7): 3, (WORK, 9): 5}, 10) for time in (1000, 1060)]
    assert list(read_lines(store.files("shop"), [WORK], 0, 2000)) == expected
    assert replace(profile, counts=profile.counts * 2).scaled_lines()[WORK, 9] == 10
    store.compact("shop", Retention(thin_after="30d"))
    assert list(read_lines(store.files("shop"), [WORK], 0, 2000)) == []


def test_lines_are_found_in_a_recording_that_outlasts_short_windows(perfsift, checkout):
    old = checkout.commit("Count", 0, {"work.py": "def digest(rows):\n    return max(rows)\n"})
    new = checkout.commit("Sort", 10, {"work.py": "def digest(rows):\n    rows.sort()\n    return max(rows)\n"})
    scan = {"name": "steps", "history": "14s", "analysis": "8s", "extended": "4s", "every": "2s"}
    service = {"repo": str(checkout.path), "bin": "1s", "scans": [scan]}
    Path("pipeline.yaml").write_text(json.dumps({"services": {"shop": service}}))
    chance = random.Random(1)
    for revision, seconds, numbers in ((old, range(20), [2]), (new, range(20, 40), [2, 3])):
        costs = {(MAIN, WORK): 500 * len(numbers)} | {(MAIN, f"{name} (work.py)"): 1000 for name in "abcd"}
        counts = {(EPOCH + at, stack): round(chance.gauss(n, 25)) for at in seconds for stack, n in costs.items()}
        lines = {(WORK, number): 10_000 for number in numbers} | {NO_LINE: 80_000}
        Store(Path("store")).write("shop", [Profile.from_counts(counts, revision=revision, lines=lines)], 1)
    perfsift("scan", "--replay-from", format_time(EPOCH + 26), "--as-of", format_time(EPOCH + 40))
    assert "work.py:2 (new)" in perfsift("report").out


def store(shop, revisions, before, after):
    """Stores the mean samples of each line of two revisions."""
    chance, profiles = random.Random(1), []
    for bin in range(shop.END):
        side, time = bin >= shop.STEP, shop.time(bin)
        lines = {place: round(chance.gauss(mean, mean**0.5)) for place, mean in (before, after)[side].items()}
        counts = Counter({(time, (MAIN, f"{name} (work.py)")): round(chance.gauss(5000, 70)) for name in "abcd"})
        others = {NO_LINE: counts.total()}
        for (frame, _), count in lines.items():
            counts[time, (MAIN, frame)] += count
        profiles.append(Profile.from_counts(counts, revision=revisions[side], lines=lines | others))
    Store(shop.folder / "store").write("shop", profiles, shop.WIDTH)


def at(*numbers, frame=WORK):
    return {(frame, number): 2500 for number in numbers}


def test_a_report_shows_the_line_that_grew_beside_the_diff(shop):
    old = shop.commit("Count", 0, **{"work.py": "def digest(rows):\n    n = len(rows)\n    return max(rows)\n"})
    code = "import os\n\ndef digest(rows):\n    rows.sort()\n    n = len(rows)\n    return max(rows)\n"
    store(shop, (old, shop.commit("Sort", shop.STEP - 2, **{"work.py": code})), at(2, 3), at(4, 5, 6))
    [line] = shop.scan()["lines"]
    assert (line["file"], line["number"], line["text"], line["is_new"]) == ("work.py", 4, "rows.sort()", True)
    assert (line["before"], line["after"]) == (0, pytest.approx(1 / 11, rel=0.02))
    for format in ("text", "markdown", "html"):
        assert "work.py:4 (new)" in shop.run("report", "--format", format)
    assert "rows.sort()  <b" in shop.said


def test_lines_that_moved_to_another_file_are_not_new(shop):
    old = shop.commit("Begin", 0, **{"old.py": (code := "def digest(rows):\n    return max(rows)\n")})
    shop.commit("Move", shop.STEP - 2, **{"old.py": "", "work.py": code})
    code = "def digest(rows):\n    rows.sort()\n    return max(rows)\n"
    new = shop.commit("Sort", shop.STEP - 2, **{"work.py": code})
    store(shop, (old, new), at(2, frame="digest (old.py)"), at(2, 3))
    assert [line["text"] for line in shop.scan()["lines"]] == ["rows.sort()"]


def test_the_line_that_grew_tells_apart_two_commits_to_one_function(shop):
    body = ["def digest(rows):", "    return max(rows)"]
    old = shop.commit("Begin", 0, **{"work.py": "\n".join(body)})
    for title, line in (("Sort", "rows.sort()"), ("Log", "log.debug(SEEN, len(rows), extra=context(request))")):
        body.insert(-1, f"    {line}")
        new = shop.commit(title, shop.STEP - 2, **{"work.py": "\n".join(body)})
    store(shop, (old, new), at(2), at(2, 4))
    first = shop.scan()["causes"][0]
    assert (first["title"], "It wrote line 2 of work.py" in first["reason"]) == ("Sort", True)


def test_a_check_has_the_line_too(shop):
    code = "def digest(rows):\n    rows.sort()\n    return max(rows)\n"
    store(shop, (shop.old, shop.commit("Sort", shop.STEP - 2, **{"work.py": code})), at(2), at(2, 3))
    assert "work.py:2  rows.sort()" in shop.run("check")
    config = load_config()
    follow_releases(state := State.of(config), "shop", config.service("shop"), shop.time(shop.STEP + 6))
    assert [line.text for warning in state.regressions.all() for line in warning.lines] == ["rows.sort()"]
    assert "\n1 early warning." in shop.run("report")
