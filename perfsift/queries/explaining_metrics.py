"""Gathers what is known of one series of a service metric, as `explaining` does for a subroutine."""

from collections.abc import Collection

from perfsift.config import Scan, Service
from perfsift.config.metrics import Metric
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.readings import Readings
from perfsift.report.explanation import Explanation, Sensitivity
from perfsift.scan.metrics.series import WindowedMetric, start_of
from perfsift.state import State
from perfsift.store.metrics import MetricFiles

_MOST_CHOICES = 8


def explain_metric(state: State, name: str, service: Service, wanted: str, as_of: int | None) -> Explanation | None:
    """Return the explanation from the points that scans have fetched, or None if `wanted` names no metric."""
    if (
        metric := next((metric for metric in service.metrics if metric.name == wanted.partition("{")[0]), None)
    ) is None:
        return None
    files = MetricFiles.of(state.store, name, metric, metric.step_at(service.bin))
    if not (stretches := files.fetched()):
        raise TooLittleDataError(f"the store has no points of {metric.name}", "`perfsift scan` fetches them.", name)
    last = {run.scan: run.as_of for run in state.scans.latest() if run.service == name}
    times = {scan: as_of or last.get(scan.name, max(stretches) + files.length) for scan in service.scans}
    start = min((start_of(scan, time) for scan, time in times.items()), default=0) - service.bin
    series = {readings.name(metric.name): readings for readings in files.read(start, max(times.values(), default=0))}
    chosen = _resolve(wanted, series, name)
    return Explanation(
        name,
        chosen,
        [
            regression
            for regression in state.regressions.all(name)
            if not regression.life.merged_into
            and chosen in (regression.subroutine, *(member.subroutine for member in regression.metrics))
        ],
        state.scans.rejections(name, chosen),
        [
            _sensitivity(metric, series[chosen], scan, time, scan.name in last, service.bin)
            for scan, time in times.items()
        ],
        unit=metric.unit,
        is_metric=True,
    )


def _resolve(wanted: str, names: Collection[str], service: str) -> str:
    """A series by its whole name, or by its metric and some of its labels."""
    if wanted in names:
        return wanted
    given = _pairs(wanted)
    if len(found := [name for name in names if given <= _pairs(name)]) == 1:
        return found[0]
    choices = "; ".join([*(found or names)][:_MOST_CHOICES])
    remedy = (
        f"Choose one, as in: {choices}" if choices else "It has no points in the scanned period; try another --as-of."
    )
    raise InputError(f"{wanted!r} names {len(found)} series", remedy, service)


def _pairs(name: str) -> set[str]:
    return {pair.strip() for pair in name.partition("{")[2].removesuffix("}").replace('"', "").split(",")} - {""}


def _sensitivity(metric: Metric, readings: Readings, scan: Scan, as_of: int, has_run: bool, width: int) -> Sensitivity:
    judged = [
        watched.series for watched in WindowedMetric.all_of(metric, [readings], scan, as_of, width) if watched.series
    ]
    if not judged:
        return Sensitivity(scan, as_of, has_run, "it has too few points in the period that this scan covers")
    level, smallest = judged[0].outlook()
    least = metric.least_change_at(level, scan.relative_threshold)
    scan = scan.model_copy(update={"threshold": least, "relative_threshold": None})
    level = -level if metric.higher_is_better else level
    return Sensitivity(scan, as_of, has_run, level={"inclusive": level}, smallest={"inclusive": smallest})
