"""Otava's commands. One test that fails does not stop the others, but it fails the command."""

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from perfsift.bench.detectors.registry import create
from perfsift.bench.otava import grafana, slack
from perfsift.bench.otava.changes import Findings, History, find_changes
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.output import OUTPUTS, regression_line
from perfsift.bench.otava.regressions import worsened
from perfsift.bench.otava.selection import Selection, parse_date
from perfsift.bench.otava.services import SERVICE_KEYS
from perfsift.bench.otava.settings import NO_BIGQUERY, Settings
from perfsift.bench.otava.sources import load
from perfsift.bench.results.undecided import doubt_about_histories
from perfsift.core.errors import EXIT_REGRESSION, ConfigError, InputError, PerfsiftError, TooLittleDataError, printable
from perfsift.core.units import counted
from perfsift.detect.interface import Detector
from perfsift.notify.slack import API, Slack

EXIT_FAILURE = 1  # Otava's status for every failure, which its users' scripts may test for

log = logging.getLogger(__name__)


def run(options: argparse.Namespace) -> int:
    failures = _Failures()
    regressed = False
    with failures.of(""):
        named = getattr(options, "config_file", None) or options.config
        settings = Settings.load(named, {key: getattr(options, key, None) for key in SERVICE_KEYS})
        regressed = bool(_COMMANDS[options.otava_command](options, settings, failures))
    if failures.errors:
        return EXIT_FAILURE
    if regressed and options.fail_on_regression:
        return EXIT_REGRESSION
    if failures.doubts:
        raise failures.doubts[0]
    return 0


@dataclass
class _Failures:
    errors: list[PerfsiftError] = field(default_factory=list)
    doubts: list[TooLittleDataError] = field(default_factory=list)  # why the gate cannot pass a test

    def check(self, test: str, history: History) -> bool:
        """Whether the test could be judged."""
        if doubt := doubt_about_histories(history.series()):
            self.doubts.append(TooLittleDataError(f"{test}: {doubt.cause}", doubt.remedy))
        return not doubt

    @contextmanager
    def of(self, test: str) -> Iterator[None]:
        try:
            yield
        except PerfsiftError as error:
            log.error("%s", f"{test}: {error}" if test else error)
            self.errors.append(error)


def _analyze(options: argparse.Namespace, settings: Settings, failures: _Failures) -> bool:
    if options.update_bigquery:
        raise NO_BIGQUERY
    selection, detector = _selection(options), _detector(options)
    since = parse_date(options.cph_report_since, "--cph-report-since") if options.cph_report_since else None
    tests: dict[str, Findings | None] = dict.fromkeys(settings.test_names(options.tests))
    for name in tests:
        with failures.of(name):
            test = settings.test(name)
            findings = tests[name] = find_changes(load(test, selection, settings), detector, options.magnitude)
            print(OUTPUTS[options.output](name, findings))
            if options.fail_on_regression and not findings.history.times:
                raise TooLittleDataError("without runs it cannot be judged", "Check --since and --branch.")
            if options.fail_on_regression:
                failures.check(name, findings.history)
            _write_back(options, test, findings, settings)
    if options.notify_slack:
        bot = Slack(settings.service("slack.token"), api=settings.service("slack.api_url", API))
        for channel in options.notify_slack:
            with failures.of(""):
                for blocks in slack.messages(tests, selection, since):
                    bot.post(blocks, blocks[0]["text"]["text"], channel)
    return any(change.is_regression for findings in tests.values() if findings for change in findings.changes)


def _write_back(options: argparse.Namespace, test: Definition, findings: Findings, settings: Settings) -> None:
    if options.update_grafana and test.type == "graphite":
        grafana.update_grafana(test, findings, options.branch, settings)
    elif options.update_postgres and test.type == "postgres":
        from perfsift.bench.otava.postgres import update_postgres

        update_postgres(test, findings, settings)
    elif options.update_grafana or options.update_postgres:
        log.warning("%s: only graphite tests update Grafana, and only postgres tests PostgreSQL", test.name)


def _regressions(options: argparse.Namespace, settings: Settings, failures: _Failures) -> bool:
    selection, detector, count = _selection(options), _detector(options), 0
    for name in settings.test_names(options.tests):
        with failures.of(name):
            changes, history = worsened(settings.test(name), selection, settings, detector, options.p_value)
            lines = [regression_line(change, " ") for change in changes]
            is_judged = lines or not options.fail_on_regression or failures.check(name, history)
            print(f"{printable(name)}:{'' if lines else ' OK' if is_judged else ' NOT JUDGED'}", *lines, sep="\n")
            count += bool(lines)
    if count or not (failures.errors or failures.doubts):
        print(f"Regressions in {counted(count, 'test')} found" if count else "No regressions found!")
    return bool(count)


def _list(options: argparse.Namespace, settings: Settings, failures: _Failures) -> None:
    if options.otava_command == "list-groups":
        names = sorted(settings.section("test_groups"))
    elif options.otava_command == "list-tests":
        members = [name for group in options.groups for name in settings.group(group)]
        names = sorted(members if options.groups else settings.section("tests"))
    else:
        test = settings.test(options.test)
        names = list(load(test, Selection(), settings).values if test.type in ("json", "histostat") else test.metrics)
    for name in names:
        print(printable(name))


def _validate(options: argparse.Namespace, settings: Settings, failures: _Failures) -> None:
    paths: Counter[str] = Counter()
    for group in settings.section("test_groups"):
        with failures.of(""):
            settings.group(group)
    for name in settings.section("tests"):
        with failures.of(name):
            test = settings.test(name)
            paths.update(
                f"{test.prefix}.{metric.suffix}" for metric in test.metrics.values() if test.type == "graphite"
            )
            history = load(test, Selection(options.branch), settings)
            for metric in test.metrics if history.times else ():
                if metric not in history.values or not len(history.filled(metric)):
                    log.warning("%s: %s has no values", name, metric)
    if repeated := [path for path, uses in paths.items() if uses > 1]:
        raise ConfigError(f"more than one metric reads {', '.join(repeated)}", "Check their prefixes and suffixes.")
    log.info(
        "checked %s: %s", counted(len(settings.section("tests")), "test"), "INVALID" if failures.errors else "VALID"
    )


def _remove_annotations(options: argparse.Namespace, settings: Settings, failures: _Failures) -> None:
    client, tests = grafana.connect(settings), settings.test_names(options.tests)
    found = [
        annotation for test in tests or [""] for annotation in client.annotations(grafana.own_tags(settings, test))
    ]
    if found and not options.force:
        print(f"Remove {counted(len(found), 'annotation')} from Grafana? [y/N] ", end="", file=sys.stderr, flush=True)
        found = found if sys.stdin and sys.stdin.readline().strip().lower() in ("y", "yes") else []
    for annotation in found:
        client.delete(annotation)
    log.info("removed %s", counted(len(found), "annotation"))


def _selection(options: argparse.Namespace) -> Selection:
    if (options.last or 0) < 0:
        raise InputError("--last takes a number of runs", "Give 1 or more.")
    given = {name: getattr(options, name) for name in Selection.__dataclass_fields__}
    given |= {name: parse_date(given[name], f"--{name}") for name in ("since", "until") if given[name]}
    given |= {name: [item.strip() for item in given[name].split(",")] for name in ("metrics", "attrs") if given[name]}
    return Selection(**{name: value for name, value in given.items() if value not in (None, "")})


def _detector(options: argparse.Namespace) -> Detector:
    if options.method:
        return create(options.method)
    if (options.orig_edivisive or "").casefold() in ("false", "no", "0"):
        log.warning("as in Otava, any value switches --orig-edivisive on, even %s", options.orig_edivisive)
    if options.orig_edivisive:
        return create("e-divisive", {"max_pvalue": options.p_value})
    return create(
        "hunter", {"window": options.window, "max_pvalue": options.p_value, "min_magnitude": options.magnitude}
    )


_COMMANDS: dict[str, Callable[[argparse.Namespace, Settings, _Failures], bool | None]] = {
    "analyze": _analyze,
    "regressions": _regressions,
    "list-tests": _list,
    "list-groups": _list,
    "list-metrics": _list,
    "validate": _validate,
    "remove-annotations": _remove_annotations,
}
