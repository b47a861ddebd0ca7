"""Gathers the charts and the flame graph of a regression."""

from collections.abc import Iterable, Iterator
from functools import cache, partial

from perfsift.config import Config
from perfsift.findings import Regression
from perfsift.pipeline.gathering.charting import Charter
from perfsift.report.contents import Report, what_grew
from perfsift.report.html import report_html
from perfsift.report.pages.cases import Case, Period
from perfsift.report.terminal import progress_bar
from perfsift.views.charts import Chart, Marker, markers_of, trace_chart
from perfsift.views.flames import MOST_NODES, Flame, Suspect, flame_of

MOST_CASES = 50

_NODES_IN_A_FILE = 30_000
_HISTORY_BINS = 1008  # on each side of its start: a week, at ten minutes
_FLAME_BINS = 36
_NOMINAL_SAMPLES = 10**9  # the stacks that a scan kept are shares, without sampling error of their own


def report_page(config: Config, report: Report, everything: bool = False) -> str:
    """One file that lists every regression, and shows the costliest in full."""
    chosen = report.regressions[:MOST_CASES]
    most_nodes = min(MOST_NODES, _NODES_IN_A_FILE // max(len(chosen), 1))
    with progress_bar() as bar:
        cases = list(bar.track(gather_cases(config, chosen, most_nodes), len(chosen), description="Drawing"))
    return report_html(report, cases, everything)


def gather_cases(config: Config, regressions: Iterable[Regression], most_nodes: int = MOST_NODES) -> Iterator[Case]:
    charter_of = cache(partial(Charter.of, config))
    for one in regressions:
        charter = charter_of(one.service)
        flame, periods = _flame(charter, one, most_nodes) if one.is_share else (None, None)
        yield Case(one, list(_charts(charter, one)), flame, periods)


def _charts(charter: Charter, one: Regression) -> Iterator[Chart]:
    causes = (Marker(cause.time, "cause", f"Likely cause: {cause.title or cause.id}") for cause in one.causes[:1])
    markers = [*charter.markers, *markers_of(one), *causes]
    if one.trace.times:
        grown = what_grew(one)
        name = grown[0].upper() + grown[1:] if one.is_share else one.metric
        chart = trace_chart(one, name, "What grew")
        yield chart if chart.names else chart.marked(markers)
    reach = _HISTORY_BINS * charter.service.bin
    period = one.started - reach, (one.recovered or one.settled) + reach
    if one.is_share and (whole := charter.chart(period, one.subroutine, "Whole subroutine")):
        yield whole.marked(markers)


def _flame(charter: Charter, one: Regression, most_nodes: int) -> tuple[Flame | None, tuple[Period, Period] | None]:
    """From the samples next to the change, where least else has changed; failing those, from what the scan kept."""
    if charter.extent:
        width, (first, last) = charter.service.bin, charter.extent
        length = _FLAME_BINS * width
        end = min(one.settled + width * one.is_gradual + length, one.recovered or last, last)
        # A creep may still be rising, and then its latest samples show most of it.
        start = max(end - length, (one.started + one.settled) // 2 if one.is_gradual else one.settled)
        periods = (max(one.started - length, first), one.started), (start, end)
        before, after = (charter.store.merged(charter.name, *it) if it[0] < it[1] else {} for it in periods)
        if before and any(one.subroutine in stack for stack in after):
            return flame_of(after, before, one.subroutine, _suspects(one), most_nodes), periods
    if not one.growth:
        return None, None
    old, new = (
        {row.stack: getattr(row, side) * _NOMINAL_SAMPLES for row in one.growth} for side in ("before", "after")
    )
    return flame_of(new, old, one.subroutine, most_nodes=most_nodes, whole=_NOMINAL_SAMPLES), None


def _suspects(one: Regression) -> list[Suspect]:
    """Its own code includes the libraries that it calls, which the stacks that the scan kept show."""
    below = (row.stack[row.stack.index(one.subroutine) + 1 :] for row in one.growth if one.subroutine in row.stack)
    callees = {one.callee} if one.callee else {rest[0] for rest in below if rest} if one.part == "own" else None
    return [Suspect(one.subroutine, callees), *map(Suspect, one.merged)]
