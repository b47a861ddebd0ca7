"""From a metric's settings to its points."""

import time
from collections.abc import Callable
from functools import partial

from perfsift.config.metrics import Metric
from perfsift.core.errors import ConfigError
from perfsift.core.readings import Readings, joined
from perfsift.ingest.metrics.endpoint import authorization
from perfsift.ingest.metrics.graphite import Graphite, Target
from perfsift.ingest.metrics.prometheus import Prometheus
from perfsift.ingest.metrics.tables import read_table

Fetch = Callable[[int, int], list[Readings]]  # from a time up to, but without, another

_ARRIVING = 60  # seconds, for every host's points to reach Graphite


def open_source(metric: Metric, step: int) -> Fetch:
    if metric.table:
        series = read_table(metric.table, metric.column or metric.name, metric.series_by, metric.unit)
        return lambda start, end: joined(readings.between(start, end) for readings in series)
    assert metric.query
    if metric.prometheus:
        return partial(Prometheus(metric.prometheus, _headers(metric)).series, metric.query, step=step)
    return partial(_from_graphite, Graphite(str(metric.graphite), _headers(metric)), metric.query)


def _from_graphite(graphite: Graphite, query: str, start: int, end: int) -> list[Readings]:
    """The series that a wildcard matches are told apart by the label `target`."""
    targets = [_complete(target, time.time()) for target in graphite.series([query], start, end)]
    if len({target.name for target in targets}) < len(targets):
        raise ConfigError("the query gives several series of one name", "Add them up, or use aliasByNode().", query)
    is_single = query.startswith("alias(") or [target.name for target in targets] == [query]
    return joined(Readings({} if is_single else {"target": name}, times, values) for name, times, values, _ in targets)


def _complete(target: Target, now: float) -> Target:
    """Returns the points whose step is over. A point stands for the step that begins at its time."""
    done = target.times + target.step + _ARRIVING <= now
    return target._replace(times=target.times[done], values=target.values[done])


def _headers(metric: Metric) -> dict[str, str]:
    return metric.headers | authorization(metric.token_env, metric.user)
