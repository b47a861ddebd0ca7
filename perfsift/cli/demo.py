"""Watch the whole flow on a real program, in about two minutes.

Makes a git repository with a small web shop, and samples it while a dozen commits are released. One makes a function
slower, one only moves code, and a burst of load comes and goes. It checks each release against the one before it.
Then it scans the samples, which confirms what the checks found, and prints the report.
"""

import argparse
import logging
import shlex
import sys
from pathlib import Path

from perfsift.core.units import format_time

EXAMPLE = "perfsift demo"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help="a new one (default: perfsift-demo)")
    parser.add_argument(
        "--seconds", type=int, choices=range(4, 61), default=6, metavar="N", help="how long a release runs (default: 6)"
    )


def run(options: argparse.Namespace) -> int:
    from perfsift.demo.running import RATE, SERVICE, Demo, unused_folder
    from perfsift.profiler.recorder import Recorder
    from perfsift.queries.cases import report_page
    from perfsift.queries.reporting import gather_report
    from perfsift.report.as_text import report_lines
    from perfsift.report.releases import check_lines, verdict_lines
    from perfsift.report.scans import filtered_line
    from perfsift.report.terminal import progress_bar, show, text
    from perfsift.scan.releases.following import follow_releases
    from perfsift.scan.runner import plan_scans, run_plan
    from perfsift.state import State

    folder, announced = options.folder or unused_folder(), set()
    with Recorder(RATE) as recorder, progress_bar() as bar:
        log.info("sampling with %s, because %s", recorder.sampler, recorder.note)
        demo = Demo.create(folder, options.seconds)
        task = bar.add_task("Sampling", total=demo.seconds)

        def progress(doing: str, seconds: float) -> None:
            if doing not in announced:
                announced.add(doing)
                log.info("%s", doing)
            bar.advance(task, seconds)

        first, last = demo.release_all(recorder, progress)
    follow_releases(State.of(demo.config), SERVICE, demo.config.service(SERVICE), last)
    checks = State.of(demo.config).releases.of(SERVICE)
    show([text(""), text("Each release, checked against the one before it", "bold"), *verdict_lines(checks)])
    for check in (check for check in checks if check.slower):
        show([text(""), *check_lines(check)])
    plan = plan_scans(demo.config, last, first)
    with progress_bar() as bar:
        for result in bar.track(run_plan(demo.config, plan), len(plan[SERVICE]), description="Scanning"):
            if result.error:
                raise result.error

    report = gather_report(demo.config)
    rejected = [rejection.candidate for rejection in State.of(demo.config).scans.rejections(SERVICE)]
    show([text(""), *report_lines(report), filtered_line(rejected, report.regressions)])
    _suggest(folder, first, last)
    (page := folder / "report.html").write_text(report_page(demo.config, report), encoding="utf-8")
    print(f"\nSee the report in a browser: {page.absolute().as_uri()}")
    print("Or run `perfsift serve` in that folder, for the releases, the inbox, flame graphs and triage.")
    return 0


def _suggest(folder: Path, first: int, last: int) -> None:
    from shutil import which

    program = Path(sys.argv[0])
    on_path = program.name != "perfsift" or which("perfsift") == str(program.absolute())
    print(f"\nThe store, the repository and pipeline.yaml are in {folder}. Try next:")
    if not on_path:
        print(f'  export PATH={shlex.quote(str(program.absolute().parent))}:"$PATH"')
    print(f"  cd {shlex.quote(str(folder))}")
    print("  perfsift check --revision HEAD~4")
    print("  perfsift report --format json")
    print("  perfsift explain --service shop revenue_by_category")
    print("  perfsift diff HEAD~11 HEAD")  # two releases of one length, in which starting up weighs the same
    print(f"  perfsift scan --replay-from {format_time(first)} --as-of {format_time(last)}")
    print("  perfsift export --service shop --format folded > shop.folded")
    print("  perfsift record --output mine.folded -- python your_program.py")
