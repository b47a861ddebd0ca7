"""What the jobs run in child processes. Each function imports what it needs, so that the server stays small."""

import logging
import time
from collections.abc import Mapping, Sequence

from perfsift.config import Config
from perfsift.core.errors import PerfsiftError
from perfsift.core.units import counted, format_time
from perfsift.store.inbox import take_in, take_in_or_warn

__all__ = ["check", "compact", "notify", "scan", "take_in"]

log = logging.getLogger(__name__)


def scan(config: Config, service: str, now: int, retry: bool) -> None:
    """Runs the service's scans that are still due once this server has its turn."""
    from perfsift.server.jobs.due import TURN_LOCK, due_spans
    from perfsift.state import State

    state = State.of(config)
    with state.store.locked(service, TURN_LOCK):
        if spans := due_spans(state, service, config.service(service).scans, now, retry):
            _scan_spans(config, service, spans)


def _scan_spans(config: Config, service: str, spans: Mapping[str, tuple[int, int]]) -> None:
    """Runs each named scan on its schedule from the first time of its span to the last."""
    from perfsift.scan.runner import plan_scans, run_plan

    take_in_or_warn(config)
    turns = [
        turn
        for name, (first, last) in spans.items()
        for turn in plan_scans(config, last, first, [service])[service]
        if turn[1].name == name
    ]
    errors = []
    for result in run_plan(config, {service: sorted(turns, key=lambda turn: turn[0])}):
        run = result.run
        if result.error:
            errors.append(result.error)
        elif result.news or run.as_of == spans[run.scan][1]:
            outcome = run.problem or f"{run.series:,} series, {counted(len(result.news), 'change')} to report"
            log.info("scanned %s/%s as of %s: %s", service, run.scan, format_time(run.as_of), outcome)
    _raise_first(errors)


def check(config: Config, service: str) -> None:
    from perfsift.report.releases import headline
    from perfsift.scan.releases.following import follow_releases
    from perfsift.state import State

    state, now = State.of(config), int(time.time())
    # Waits come first, as they can explain what looks like more CPU time.
    for type in sorted(state.store.cost_types(service), key=lambda type: type != "wait"):
        for news in follow_releases(state, service, config.service(service), now, type):
            log.info("%s", headline(news))


def compact(config: Config) -> None:
    from perfsift.operations.compacting import compact_store

    _raise_first([result.error for result in compact_store(config) if result.error])


def notify(config: Config) -> None:
    from perfsift.notify import notifying

    notifying.notify(config, retry=True)


def _raise_first(errors: Sequence[PerfsiftError]) -> None:
    for error in errors[1:]:
        log.error("%s", error)
    if errors:
        raise errors[0]
