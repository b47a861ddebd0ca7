"""Gathers a report from the store."""

from collections.abc import Sequence
from dataclasses import replace

from perfsift.config import Config
from perfsift.queries.awaiting import awaited
from perfsift.queries.links import commit_url
from perfsift.regressions.regression import Regression
from perfsift.report.contents import Report, by_cost
from perfsift.scan.services import service_names
from perfsift.state import State

RESULTS = "results"  # the scan under which stored benchmarks are judged


def gather_report(config: Config, everything: bool = False, only: Sequence[str] = ()) -> Report:
    report = gather_briefs(config, only)
    return in_full(
        config,
        report,
        [regression for regression in report.regressions if everything or regression.status.needs_attention],
    )


def gather_briefs(config: Config, only: Sequence[str] = ()) -> Report:
    """Every regression, but each without its series, stacks, evidence and diffs. Thousands are quick to read."""
    briefs = State.of(config).regressions.briefs()
    report = report_on(config, [regression for regression in briefs if not only or regression.service in only], only)
    waits = awaited(config, [name for name in service_names(config) if not only or name in only], report.runs)
    return replace(report, regressions=by_cost(report.regressions, report.cores), awaited=waits)


def in_full(config: Config, report: Report, chosen: Sequence[Regression]) -> Report:
    """Return the report with only the `chosen` regressions, each read in full."""
    whole = {
        regression.id: regression
        for regression in State.of(config).regressions.by_id([regression.id for regression in chosen])
    }
    return replace(
        report,
        regressions=report.triages.applied(whole[regression.id] for regression in chosen if regression.id in whole),
    )


def report_on(config: Config, regressions: Sequence[Regression], only: Sequence[str] = ()) -> Report:
    """Return a report on these stored regressions, with their triage and the latest run of each scan."""
    state = State.of(config)
    latest, sampled = state.scans.latest(), service_names(config)
    # Suites of benchmarks have runs, and neither samples nor settings.
    suites = {run.service for run in latest} | {regression.service for regression in regressions}
    if unknown := [name for name in only if name not in suites]:
        service_names(config, unknown)
    names = [name for name in dict.fromkeys([*sampled, *sorted(suites)]) if not only or name in only]
    scans = [(name, scan.name) for name in names if name in sampled for scan in config.service(name).scans]
    # A scan that is no longer in the settings has nothing to say about today.
    runs = [run for run in latest if (run.service, run.scan) in scans or (run.service in names and run.scan == RESULTS)]
    ran = {(run.service, run.scan) for run in runs}
    triages = state.triage.read()
    return Report(
        triages.applied(regressions),
        runs,
        unscanned=[f"{name}/{scan}" for name, scan in scans if (name, scan) not in ran],
        cores={name: cores for name in names if (cores := config.service(name).cores)},
        without_repository=[name for name in names if not config.service(name).repo],
        triages=triages,
        commit_urls={name: commit_url(config.service(name)) for name in names},
    )
