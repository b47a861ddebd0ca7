"""Replays releases of real libraries through default scans and `diff`, and grades the reports.

Usage: real_accuracy.py [--lines] MIRROR CASE...

`real_cases.py` makes the cases and their mirror. A slice is replayed as one bin. A report is right if it names a
function that grew with the guilty commit or with another of the release. A slowdown of 4% or more is found only if the
guilty commit's reports add up to a third of it. With `--lines` the samples have their lines, as the agent's do.
"""

import gzip
import json
import logging
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import HOUR, parse_time
from perfsift.queries.comparing import compare
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.state import State

START, BIN = parse_time("2026-09-01T00:00:00Z"), 600


def set_up(source, mirror, folder, with_lines=False):
    """Gives `folder` the case's history and settings. Returns the case, its profiles, and when they end."""
    case, profiles, time = json.loads((source / "case.json").read_text()), [], START
    history = mirror / case["repo"].replace("/", "+") / "repo"
    subprocess.run(["git", "clone", "-q", "--bare", "--shared", history, folder / "repo"], check=True)
    subprocess.run(["git", "-C", folder / "repo", "remote", "remove", "origin"], check=True)
    (folder / "pipeline.yaml").write_text("services:\n  app:\n    repo: repo\n")
    lines = json.loads((source / "lines.json").read_text()) if with_lines else None
    for side in ("before", "after"):
        text = gzip.decompress((source / f"{side}.folded.gz").read_bytes()).decode()
        for number, piece in enumerate(text.split("# slice ")[1:]):
            rows = (row.rpartition(" ") for row in piece.splitlines()[1:])
            counts = {(time, tuple(stack.split(";"))): int(count) for stack, _, count in rows}
            places = {(frame, line): count for frame, line, count in lines[side][number]} if lines else {}
            profiles += [Profile.from_counts(counts, revision=case[side], lines=places)] if counts else []
            time += BIN
    return case, profiles, time


def sort_out(reports, case):
    """Returns the reports of the guilty commit's cost, and the false ones."""
    guilty, others = {*case["grew"], *case["changed"]}, set(case["grew_by_other_commits"])
    false = [report for report in reports if report.subroutine not in guilty | others and report.callee not in others]
    return [report for report in reports if report.subroutine in guilty], false


def replay(source, mirror, folder, with_lines=False):
    """Scans a case in `folder`. Returns the case, the settings, and the regressions, the largest first."""
    case, profiles, end = set_up(source, mirror, folder, with_lines)
    config = load_config(folder / "pipeline.yaml")
    state = State.of(config)
    state.store.write("app", profiles, BIN)
    for result in run_plan(config, plan_scans(config, end, START + 12 * HOUR)):
        if result.error:
            raise result.error
    return case, config, sorted(state.regressions.all("app"), key=lambda report: -report.size)


def grade(source, mirror, folder, with_lines):
    case, config, reports = replay(source, mirror, folder, with_lines)
    differences = compare(config, "app", case["before"], case["after"], 0, None, None).differences
    slower = [difference for difference in differences if difference.kind == "slower"]
    (hits, false), (diff_hits, diff_false) = sort_out(reports, case), sort_out(slower, case)
    size = case["measured"].get("guilty_percent", [0])[0] / 100
    is_found = bool(hits) and (size < 0.04 or sum(hit.size for hit in hits) >= size / 3)
    is_first = is_found and [cause.id for cause in hits[0].causes[:1]] == [case["guilty"]]
    counts = Counter(slowdowns=int(bool(case["guilty"])), found=int(is_found), first=int(is_first))
    counts.update(reports=len(reports), false=len(false))
    counts.update(diff_found=bool(diff_hits), slower=len(slower), diff_false=len(diff_false))
    print(source.name, dict(+counts), *(f"false: {report.subroutine}" for report in false), flush=True)
    return counts


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with_lines = "--lines" in sys.argv
    mirror, *sources = (Path(path).resolve() for path in sys.argv[1 + with_lines :])
    with tempfile.TemporaryDirectory() as scratch:
        total = sum((grade(source, mirror, Path(scratch, source.name), with_lines) for source in sources), Counter())
    print(
        f"Scans found {total['found']} of {total['slowdowns']}, and named the guilty commit first in {total['first']}.",
        f"{total['false']} of their {total['reports']} reports were false.",
        f"diff found {total['diff_found']}, and {total['diff_false']} of its {total['slower']} reports were false.",
    )
