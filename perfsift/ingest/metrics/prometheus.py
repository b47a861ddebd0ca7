"""Range queries of Prometheus, and of the servers that share its API."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from perfsift.core.readings import Readings, joined
from perfsift.core.source import shown
from perfsift.ingest.metrics.endpoint import Endpoint, PartialAnswerError

_POINTS_AT_ONCE = 10_000  # Prometheus refuses more than 11,000
# Any other warning is of a store that did not answer, or of a result that was cut. VictoriaMetrics says `isPartial`.
_OF_THE_QUERY = ("PromQL info:", "PromQL warning:")
_NO_DATA = "No StoreAPIs matched"  # Thanos, for a time before its oldest data

log = logging.getLogger(__name__)


class Prometheus:
    def __init__(self, url: str, headers: Mapping[str, str] | None = None) -> None:
        self._endpoint = Endpoint("Prometheus", url, headers or {})
        self._warned: set[str] = set()

    def series(self, query: str, start: int, end: int, step: int) -> list[Readings]:
        """The query's values at the multiples of `step`, from `start` up to, but without, `end`."""
        grid = range(-(-start // step) * step, end, step)
        stretches = (grid[first : first + _POINTS_AT_ONCE] for first in range(0, len(grid), _POINTS_AT_ONCE))
        return joined(piece for stretch in stretches for piece in self._range(query, stretch))

    def _range(self, query: str, times: range) -> list[Readings]:
        parameters = {"query": query, "start": times[0], "end": times[-1], "step": times.step}
        with self._endpoint.answer("api/v1/query_range", parameters) as answer:
            results = answer["data"]["result"]
            for warning in ["isPartial"] * bool(answer.get("isPartial")) + list(answer.get("warnings") or ()):
                if not warning.startswith(_OF_THE_QUERY) and (results or not warning.startswith(_NO_DATA)):
                    cause = f"the answer may lack some of the data, and is not stored ({shown(warning)})"
                    raise self._endpoint.failure(cause, "The next scan asks again.", PartialAnswerError)
                self._warn(query, f"Prometheus warns: {warning}")
            if any(result["metric"].get("__name__", "").endswith("_total") for result in results):
                self._warn(query, "it seems to be a counter, which only ever rises. Ask for its rate().")
            if any("values" not in result for result in results):
                raise self._endpoint.failure("the query gives histograms", "Ask for histogram_quantile() of them.")
            series = [_readings(result, times) for result in results]
        if len({readings.name("") for readings in series}) < len(series):
            raise self._endpoint.failure("the query gives several metrics with equal labels", "Ask for one of them.")
        return series

    def _warn(self, query: str, warning: str) -> None:
        if warning not in self._warned:
            log.warning("%s: %s", query, warning)
        self._warned.add(warning)


def _readings(result: Any, asked: range) -> Readings:
    times, values = (np.array([float(point[part]) for point in result["values"]]) for part in (0, 1))
    # A ratio is NaN while there are no requests.
    known = np.isfinite(values) & (times >= asked.start) & (times < asked.stop)
    labels = {key: str(value) for key, value in result["metric"].items() if key != "__name__"}
    return Readings(labels, times[known].astype(np.int64), values[known])
