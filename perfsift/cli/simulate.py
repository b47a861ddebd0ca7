"""Simulate a fleet with known regressions, or score a report against them.

Writes samples, a git repository and settings into FOLDER, so that you can try scans where the right answer is known.
"""

import argparse
import json
import shlex
import sys
from pathlib import Path
from typing import Any

from perfsift.core.errors import InputError
from perfsift.core.text import decode
from perfsift.core.units import format_share, format_time

EXAMPLE = "perfsift simulate fleet --size small --seed 7"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new folder; with --score, one written earlier")
    parser.add_argument("--size", choices=("tiny", "small", "large"), default="small", help="(default: small)")
    parser.add_argument("--seed", type=int, default=1, help="the same seed gives the same fleet (default: 1)")
    parser.add_argument(
        "--releases",
        choices=("deploys", "labels", "commits"),
        default="deploys",
        help="how releases are known: deploy records (the default), revision labels on the samples, or commit times",
    )
    parser.add_argument("--event", action="append", metavar="KIND", help="plant only these; may be repeated")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--score", metavar="REPORT", help="score this JSON report instead; - reads standard input")
    instead.add_argument("--figures", action="store_true", help="plot the simulations of the FBDetect paper instead")


def run(options: argparse.Namespace) -> int:
    if options.figures:
        from perfsift.sim.plots import write_figures

        print(*write_figures(options.folder, options.seed), sep="\n")
    elif options.score is None:
        _write_fleet(options)
    else:
        _print_scores(options.folder, _read_reports(options.score))
    return 0


def _write_fleet(options: argparse.Namespace) -> None:
    from perfsift.report.terminal import working
    from perfsift.sim.folders import require_empty
    from perfsift.sim.simulation import SAMPLES_FILE, simulate

    require_empty(options.folder)
    with working("Simulating"):
        fleet = simulate(options.seed, options.size, options.event, options.releases)
        fleet.write(options.folder)
    samples, regressions = sum(profile.samples for profile in fleet.profiles), len(fleet.regressions)
    print(f"Samples: {samples:,}. Regressions: {regressions}. Look-alikes: {len(fleet.planted) - regressions}. Try:\n")
    print(f"  cd {shlex.quote(str(options.folder.absolute()))}")
    print(f"  perfsift ingest --service {fleet.service} {SAMPLES_FILE}")
    print(f"  perfsift scan --replay-from {format_time(fleet.replay_from)} --as-of {format_time(fleet.end)}")
    print("  perfsift report --all --format json | perfsift simulate . --score -")


def _read_reports(source: str) -> list[Any]:
    place = "standard input" if source == "-" else source
    remedy = "Give the output of `perfsift report --all --format json`."
    try:
        report = json.loads(decode(sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes(), place))
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror})", "Check the path.", place) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON ({error})", remedy, place) from error
    if not isinstance(report, dict) or not isinstance(reports := report.get("regressions"), list):
        raise InputError("this has no list of regressions", remedy, place)
    return reports


def _print_scores(folder: Path, reports: list[Any]) -> None:
    from perfsift.sim.scoring import score
    from perfsift.sim.truth import read_planted

    planted = read_planted(folder)
    scores = score(planted, reports)
    found = len(scores.found)
    print(f"recall              {scores.recall:.2f}  ({found} of {found + len(scores.misses)} regressions)")
    print(f"precision           {scores.precision:.2f}  ({found} of {len(reports)} reports)")
    print(f"cause first         {scores.cause_first:.2f}")
    print(f"cause in top three  {scores.cause_in_top_three:.2f}")
    for miss in scores.misses:
        print(f"missed: {miss.subroutines[0]} at {format_time(miss.start)}: {miss.kind}, +{format_share(miss.size)}")
    for report in scores.false_reports:
        kinds = ", ".join(event.kind for event in planted if report.names(event)) or "nothing"
        print(f"false: {json.dumps(report.frame)} at {format_time(report.started)}: {kinds} was planted there")
    for event, report in scores.wrong_causes:
        rank = f"ranks {report.causes.index(event.cause) + 1}" if event.cause in report.causes else "is not listed"
        print(f"wrong cause: {report.frame}: {event.kind}, {event.cause} {rank}")
