import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

from perfsift.core.causes import Cause
from perfsift.core.findings import Candidate, Growth, Trace, Verdict
from perfsift.core.runs import Rejection, ScanRun
from perfsift.report.as_json import report_json
from perfsift.report.as_text import report_lines
from perfsift.report.contents import Report
from perfsift.report.explanation import episodes_of
from perfsift.report.scans import filtered_line, scan_lines
from perfsift.report.terminal import show, table
from perfsift.report.words import evidence_of, level_pair
from tests.records import make_regression

T = 1_772_460_000
TOTAL = "Cart.total (shop/cart.py)"
DIFF = "diff --git a/shop/cart.py b/shop/cart.py\n@@ -1 +1 @@\n-seen = set()\n+seen = []"
REGRESSION = make_regression(
    *("3fa1", "shop", "steps", TOTAL, T, T, T + 21600, 0.0012, 0.00125, 0.000005),
    part="own",
    causes=(
        Cause("a" * 40, "commit", "Keep the order", 0.9, 1, "It changes Cart.total.", T, "Cart team", diff=DIFF),
        Cause("flag-7", "config", "Turn on totals", 0.08, 0.1, "Its words match.", T),
    ),
    trace=Trace((1, 2, 3, 4), (1, 1.1, 2, 1.9)),
    growth=(Growth(("main", TOTAL, "x"), 0, 0.00003), Growth(("main", TOTAL), 0.001, 0.00102)),
)
RUN = ScanRun("shop", "steps", T + 21600, series=1200, candidates=9, removed={"went-away": 5, "attribution": 3})
STUCK = ScanRun("shop", "creep", T + 21600, problem="too little history")


def plain(lines):
    return "".join(f"{line.plain}\n" for line in lines)


@pytest.mark.parametrize(
    ("name", "render"),
    [
        ("report.txt", lambda report: plain(report_lines(report))),
        ("report.json", lambda report: report_json(report).as_text(indent=1)),
        ("scan.txt", lambda report: plain(scan_lines(report.runs, report.regressions))),
    ],
)
def test_matches_its_golden_file(name, render):
    """`UPDATE_GOLDEN=1 pytest` writes them anew."""
    text, path = (
        render(Report([REGRESSION], [RUN, STUCK], cores={"shop": 9000})),
        Path(__file__).with_name("golden") / name,
    )
    if os.environ.get("UPDATE_GOLDEN"):
        path.write_text(text, "utf-8")
    assert text == path.read_text("utf-8")


@pytest.mark.parametrize("report", [Report([], []), Report([], [RUN, STUCK]), Report([], [RUN], unscanned=["mail"])])
def test_no_regressions_is_said_only_when_every_scan_could_judge(report):
    assert "No open regressions" in plain(report_lines(Report([], [RUN])))
    assert "regressions" not in plain(report_lines(report))
    assert report_json(report).complete is False


def test_json_is_ascii_even_for_names_that_are_not_utf_8():
    odd = replace(REGRESSION, subroutine="caf\udce9 (é.py)")
    [shown] = json.loads(report_json(Report([odd], [RUN])).as_text().encode("ascii"))["regressions"]
    assert (shown["subroutine"], shown["file"]) == ("caf\udce9", "é.py")


def test_evidence_is_shown_with_plain_labels_and_units():
    evidence = {"late_score": 12.34, "late_level": 0.051, "trend": -0.002, "new_key": 2}
    assert evidence_of(Verdict("went-away", True, "", evidence)) == [
        ("latest samples above the old level", "12.3 standard errors"),
        ("latest level", "5.1%"),
        ("trend since the rise", "falling"),
        ("new key", "2"),
    ]


def test_a_table_lines_up_wide_characters_and_never_wraps():
    lines = table(["Name", "Runs:"], [(["日本", "7"], ""), (["[b]", "12"], "red")])
    assert plain(lines) == "Name  Runs\n日本     7\n[b]     12\n"
    assert len(table(["Name"], [(["word " * 100], "")])) == 2


def test_names_and_titles_cannot_drive_the_terminal(capsys):
    cause = replace(REGRESSION.causes[0], title="[red]x[/] :smile: \x1b[2J\r", diff="+\x1b]0;t\x07")
    show(report_lines(Report([replace(REGRESSION, subroutine="[bold]f\x9b", causes=(cause,))], [RUN])))
    out = capsys.readouterr().out
    assert r"[red]x[/] :smile: \x1b[2J\r" in out
    assert not set(out) & set("\x1b\x07\x9b\r")


def test_explain_tells_a_rise_once_though_later_scans_see_its_aftermath():
    def seen(day, before, after, stage):
        started = T + day * 86_400
        return Rejection(
            "steps", started, Candidate(TOTAL, started, started, before, after).judged(Verdict(stage, False, ""))
        )

    step, another = seen(0, 0.01, 0.02, "cost-shift"), seen(5, 0.02, 0.021, "significance")
    aftermath = [seen(1, 0.011, 0.02, "window"), seen(2, 0.013, 0.02, "significance")]
    assert [one for one, _ in episodes_of([step, *aftermath, another])] == [step, another]


def test_the_filtered_line_gives_one_example_of_each_kind():
    kinds = [("a (x.py)", "went-away"), ("b (x.py)", "went-away"), ("c (x.py)", "cost-shift"), (TOTAL, "went-away")]
    rejected = [
        Candidate(name, 0, 0, 0, 0.1 * n).judged(Verdict(stage, False, "why")) for n, (name, stage) in enumerate(kinds)
    ]
    assert filtered_line(rejected, [REGRESSION]).plain.startswith("Filtered out: b (why); c (why); 1 other subroutine")


def test_the_filtered_line_names_familiar_code_by_its_most_telling_verdict():
    kinds = [("c (x.py)", "cost-shift"), ("c (x.py)", "went-away"), ("<module> (x.py)", "went-away")]
    rejected = [
        Candidate(name, 0, 0, 0, 0.1 * n).judged(Verdict(stage, False, stage)) for n, (name, stage) in enumerate(kinds)
    ]
    assert filtered_line(rejected, []).plain.startswith("Filtered out: c (cost-shift); 1 other subroutine")


@pytest.mark.parametrize(
    ("levels", "shown"),
    [
        ((0.01, 0.0523), ["1%", "5.23%"]),
        ((0.02331, 0.02334), ["2.331%", "2.334%"]),
        ((2.1e-6, 2.5e-6, "s"), ["2.1 µs", "2.5 µs"]),
        ((0, 0, ""), ["0", "0"]),
    ],
)
def test_two_levels_show_their_difference(levels, shown):
    assert level_pair(*levels) == shown
