"""Record a verdict on a regression, or show the precision that the verdicts measure.

With an id it makes the changes that are given, and shows that regression's record. Without one it shows the precision.
An empty text clears --assign, --ticket and --cause.
"""

import argparse
import getpass
import logging
import time
from pathlib import Path

from perfsift.cli import arguments
from perfsift.core.errors import InputError
from perfsift.core.units import counted

EXAMPLE = "perfsift triage cf90d5f8b960 --mark fixed --ticket https://issues.example/41 --note 'Cached the rows'"

_MARKS = ("acknowledged", "fixed", "expected", "false", "duplicate", "open")
_CHANGES = ("mark", "duplicate_of", "assignee", "ticket", "cause", "note")

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("id", nargs="?", metavar="ID", help="a regression's id, or its start")
    add("--mark", choices=_MARKS, help="fixed, expected, false and duplicate close it")
    add("--duplicate-of", metavar="ID", help="the regression that it repeats")
    add("--assign", dest="assignee", metavar="NAME", help="who looks into it")
    add("--ticket", metavar="URL", help="a ticket's address or key")
    add("--cause", metavar="CHANGE", help="the commit or config change that did it, or `none`")
    add("--note", metavar="TEXT", help="a remark for its record")
    add("--by", metavar="NAME", help="who says so (default: your login name)")
    add("--export-labels", type=Path, metavar="FOLDER", help="write the verdicts as labelled series for `evaluate`")
    arguments.add_services(parser)
    arguments.add_format(parser)


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.operations.labelling import export_labels
    from perfsift.operations.triaging import find_regression, measured_precision, record
    from perfsift.queries.reporting import report_on
    from perfsift.regressions.triage import Action
    from perfsift.report.as_json import entry_json, precision_json
    from perfsift.report.as_text import triage_lines
    from perfsift.report.schema import JsonModel
    from perfsift.report.terminal import show, text
    from perfsift.report.words import precision_of
    from perfsift.state import State

    changes = {name: value for name in _CHANGES if (value := getattr(options, name)) is not None}
    if options.id is None and changes:
        raise InputError("there is no regression to change", "Give its id, which `perfsift report` shows.")
    if options.id is not None and (options.export_labels or options.service):
        raise InputError("--export-labels and --service are about all regressions", "Leave out the id.")
    state = State.of(config := load_config(options.config))
    found: JsonModel
    if options.id is None:
        report_on(config, [], options.service)  # refuses an unknown service
        if options.export_labels:
            series = export_labels(state, options.service, options.export_labels)
            log.info("wrote %s and labels.json to %s", counted(series, "CSV file"), options.export_labels)
        precision = measured_precision(state, options.service)
        found, lines = precision_json(precision), [text(precision_of(precision))]
    else:
        if changes:
            record(config, options.id, Action(int(time.time()), options.by or _login(), **changes))
        report = report_on(config, [find_regression(state, options.id)])
        [regression] = report.regressions
        found, lines = entry_json(report, regression), list(triage_lines(regression, report.triages[regression.id]))
    if options.format == "json":
        print(found.as_text())
    else:
        show(lines)
    return 0


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return ""
