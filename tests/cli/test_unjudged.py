"""What did not run, lost its unit or is no result at all is neither fine nor better."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.bench.formats.test_following import followed
from tests.cli.test_results_gate import WOBBLE, gate, main, table, write  # noqa: F401

GATE = "--fail-on-regression"

pytestmark = pytest.mark.usefixtures("outside_ci")


def wide(ending, heading="run,"):
    cells = [*WOBBLE[: 40 - len(ending)], *ending]
    return f"{heading}a_s,b_s\n" + "".join(f"{f'{n},' * bool(heading)}{WOBBLE[n]},{b}\n" for n, b in enumerate(cells))


def long(runs_of_b):
    rows = (f"c{n},{name},{WOBBLE[n]},ms\n" for n in range(40) for name in "ab" if name == "a" or n in runs_of_b)
    return "commit,name,value,unit\n" + "".join(rows)


def timed(days_of_b):
    rows = (
        f"2026-01-{n + 1:02}T10:0{at},{name},{WOBBLE[n]}\n"
        for n in range(20)
        for at, name in enumerate("ab"[: 1 + (n < days_of_b)])
    )
    return "time,name,value\n" + "".join(rows)


ENDINGS = {
    "inf": (wide(["inf"] * 3), [], 8),
    "gaps": (wide([""] * 15), [], 8),
    "timeouts, in unnumbered runs": (wide(["timeout"] * 4, ""), [], 8),
    "gaps in the recent runs": (wide([""] * 4), ["--recent", "10"], 8),
    "removed before them": (wide([""] * 15), ["--recent", "10"], 0),
    "set aside": (wide([""] * 15), ["--metric", "a_s"], 0),
    "gaps that ended": (wide(["", "", "", 1, 1]), [], 0),
    "a long table, whole": (long(range(40)), [], 0),
    "a long table without its last row": (long(range(39)), [], 8),
    "a long table without its last rows": (long(range(30)), [], 8),
    "never a value": (wide(["timeout"] * 40), [], 8),
    "a time for each row": (timed(20), [], 0),
    "a time for each row, until it stopped": (timed(14), [], 8),
    "a trial of the last run failed": (
        table(
            commit=np.repeat([f"c{n}" for n in range(20)], 2),
            trial=[1, 2] * 20,
            a_s=WOBBLE[:40],
            status=["ok"] * 39 + ["failed"],
        ).replace("run,", "seed,"),
        [],
        8,
    ),
    "a nightly benchmark": (long(range(0, 40, 4)), [], 0),
    "a nightly benchmark that stopped": (long(range(0, 25, 3)), [], 8),
}


@pytest.mark.parametrize("case", ENDINGS)
def test_a_healthy_series_does_not_speak_for_one_that_stopped(perfsift, case):
    content, flags, status = ENDINGS[case]
    assert perfsift("analyze", write("runs.csv", content), GATE, *flags).status == status


@pytest.mark.parametrize("last", [{}, {"b": None}, {"b": "0.001"}])
def test_nor_in_a_folder_of_runs(perfsift, last):
    Path("runs").mkdir()
    for n in range(20):
        write(f"runs/{n}.json", {"a": WOBBLE[n]} | (last if n > 16 else {"b": f"{WOBBLE[n]} ms"}))
    assert perfsift("analyze", "runs", GATE).status == 8


@pytest.mark.parametrize(("base", "new"), [("ms", ""), ("", "ms")])
def test_a_unit_on_one_side_only_is_not_judged(main, gate, base, new):  # noqa: F811
    main(table(name=["sort"] * 8, value=12 * WOBBLE[:8], unit=[base] * 8))
    assert gate(table(name="sort", value=0.024, unit=new))[:2] == (8, {"sort": "other-unit"})


@pytest.mark.parametrize(
    "content", ["run,a\n1,12 ms\n2,0.024\n3,12 ms\n", "run,name,value,unit\n1,a,12,ms\n2,a,0.024,\n3,a,12,ms\n"]
)
def test_a_value_that_lost_its_unit_is_named(perfsift, content):
    status, _, err = perfsift("analyze", write("runs.csv", content))
    assert (status, "runs.csv:3" in err, "has no unit" in err) == (4, True, True)


@pytest.mark.parametrize(
    "content", ["run,a\n1,59.5\n2,1:01\n", "run,a\n1,0\n2,5 ms\n", "run,name,value,unit\n1,a,1,ms\n2,a,,\n1,b,4,\n"]
)
def test_what_needs_no_unit_is_read(perfsift, content):
    assert perfsift("analyze", write("runs.csv", content)).status == 0


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("status", "ok", "failed"),
        ("Status", "PASS", "FAILED (out of memory)"),
        ("status", "ok", "skipped"),
        ("outcome", "success", "cancelled"),
        ("result", "passed", "failed"),
        ("success", "true", "false"),
        ("error", "", "connection refused"),
        ("Exit Code", "0", "137"),
        ("returncode", "0", "-9"),
    ],
)
def test_a_run_that_failed_early_is_not_better(perfsift, main, gate, heading, good, bad):  # noqa: F811
    rows = table(a_s=WOBBLE[:30] * np.repeat([1, 0.1], [22, 8]), **{heading: [good] * 22 + [bad] * 8})
    status, out, _ = perfsift("analyze", write("runs.csv", rows), GATE, "--format", "json")
    assert (status, [series["changes"] for series in json.loads(out)["series"]]) == (8, [[]])
    main(table(a_s=WOBBLE[:8]))
    status, found, _ = gate(table(a_s=0.1, **{heading: bad}))
    assert (status, found["a_s"]) == (8, "failed")


def test_a_success_of_0_is_a_failure(perfsift):
    rows = table(a_s=WOBBLE[:30] * np.repeat([1, 0.1], [22, 8]), success=[1] * 22 + [0] * 8)
    status, out, _ = perfsift("analyze", write("runs.csv", rows), GATE)
    assert (status, "better" in out) == (8, False)


def test_an_earlier_revision_does_not_stand_in_for_a_stored_one_that_failed(perfsift, main):  # noqa: F811
    main(table(a_s=WOBBLE[:8]))
    for day, (status, expected) in enumerate([("ok", 0), ("failed", 8), ("ok", 0)], 1):
        where = f"--branch fix --revision r{day} --time 2026-02-0{day}".split()
        perfsift("results", "add", write("new.csv", table(a_s=1, status=status)), *where)
        assert perfsift("results", "compare", "--branch", "fix", GATE).status == expected


def test_a_base_whose_only_run_failed_is_no_baseline(perfsift, main, gate):  # noqa: F811
    main(table(a_s=1, status="failed"))
    assert gate(table(a_s=1))[:2] == (8, {"a_s": "new"})
    assert perfsift("results", "export").out == ""


def test_a_unit_that_contradicts_the_heading_is_named(perfsift):
    status, _, err = perfsift("analyze", write("runs.csv", "run,time_ms,unit\n1,900,ms\n2,2,s\n"))
    assert (status, "runs.csv:3" in err) == (4, True)


def test_a_failed_row_of_a_stream_is_a_gap():
    assert [*followed(b"a,status\n5,ok\n1,failed\n").values()] == [[5, None]]


SETTINGS = [
    {"width": 80, "metadata": {"depth": 1}},
    {"width": 80, "indent": 4},
    {"max_memory_mb": 512, "ttl_seconds": 60, "debug": True},
    {"lr": 0.1, "name": "x"},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_flat_object_is_no_run_unless_something_says_so(perfsift, caplog, settings):
    status, _, err = perfsift("results", "add", write("app.json", settings), "--branch", "main")
    assert (status, "may be settings" in err) == (4, True)
    Path("runs").mkdir()
    for n, name in enumerate("abcdefgh"):
        write(f"runs/{name}.json", {"sort": WOBBLE[n]})
    write("runs/zed.json", settings)
    status, out, _ = perfsift("analyze", "runs", GATE, "--format", "json")
    assert (status, [(series["metric"], series["runs"]) for series in json.loads(out)["series"]]) == (0, [("sort", 8)])


@pytest.mark.parametrize(
    ("name", "record", "flags"),
    [
        ("bench.json", {"sort": 12}, []),
        ("main.json", {"sort_ms": 12}, []),
        ("main.json", {"sort": "12 ms"}, []),
        ("main.json", {"commit": "abc", "sort": 12}, []),
        ("main.json", {"sort": 12}, ["--metric", "*"]),
    ],
)
def test_a_flat_run_is_still_stored(perfsift, name, record, flags):
    assert "Stored 1 value" in perfsift("results", "add", write(name, record), "--branch", "main", *flags).out
