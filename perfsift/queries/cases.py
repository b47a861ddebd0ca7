"""Gathers the charts and the flame graph of a regression."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

from perfsift.config import Config
from perfsift.core.model import Stack
from perfsift.queries.charting import ChartSource
from perfsift.regressions.regression import Regression
from perfsift.report.charts import Chart, Marker, markers_of, trace_chart
from perfsift.report.contents import Report
from perfsift.report.flames import MOST_NODES, Counts, Suspect, flame_of
from perfsift.report.html import report_html
from perfsift.report.pages.cases import Case
from perfsift.report.terminal import progress_bar
from perfsift.report.words import likelihood

MOST_CASES = 50

_NODES_IN_A_FILE = 30_000
_HISTORY_BINS = 1008  # on each side of its start: a week, at ten minutes
_FLAME_BINS = 36
_REST = "(the rest)"
_NOMINAL_SAMPLES = 10**9  # the stacks that a scan kept are shares, without sampling error of their own


def report_page(config: Config, report: Report, everything: bool = False) -> str:
    """One file that lists every regression, and shows the costliest in full."""
    chosen = report.regressions[:MOST_CASES]
    most_nodes = min(MOST_NODES, _NODES_IN_A_FILE // max(len(chosen), 1))
    with progress_bar() as bar:
        cases = list(bar.track(gather_cases(config, chosen, most_nodes), len(chosen), description="Drawing"))
    return report_html(report, cases, everything)


def gather_cases(config: Config, regressions: Iterable[Regression], most_nodes: int = MOST_NODES) -> Iterator[Case]:
    source_of = cache(partial(ChartSource.of, config))
    for one in regressions:
        source = source_of(one.service)
        case = Case(one, _charts(source, one))
        yield _with_flame(case, source, most_nodes) if one.measure.has_stacks else case


def _charts(source: ChartSource, one: Regression) -> list[Chart]:
    causes = (
        Marker(cause.time, "cause", f"{likelihood(cause).capitalize()}: {cause.title or cause.id}")
        for cause in one.causes[:1]
    )
    markers = [*source.markers, *markers_of(one), *causes]
    charts = []
    if one.trace.times:
        name = "With what it calls, at the same traffic" if one.measure.has_stacks else one.measure.name
        chart = trace_chart(one, name, "At the same traffic")
        charts.append(chart if chart.names else chart.marked(markers))
    reach = _HISTORY_BINS * source.service.bin
    period = one.started - reach, (one.life.recovered or max([one.settled, *one.life.eased])) + reach
    if one.measure.has_stacks and (plain := source.chart(period, one.subroutine, "As sampled")):
        charts.append(plain.marked(markers))
    # Where the scan's series stops short of the recovery, the samples show it.
    return sorted(charts, key=lambda chart: not chart.names and chart.x[-1] < (one.life.recovered or 0))


def _with_flame(case: Case, source: ChartSource, most_nodes: int) -> Case:
    """Return it with a flame graph of the samples around the change, or else of the stacks that the scan kept."""
    one = case.regression
    shares = one.before, one.after
    if source.extent:
        width, (first, last) = source.service.bin, source.extent
        length = _FLAME_BINS * width
        end = min(one.settled + width * one.is_gradual + length, one.life.recovered or last, last, *one.life.eased[:1])
        # A creep may still be rising, and then its latest samples show most of it.
        start = max(end - length, (one.started + one.settled) // 2 if one.is_gradual else one.settled)
        if one.life.left < 1:
            start, end = one.life.eased[-1], min(one.life.eased[-1] + length, last)
        periods = (max(one.started - length, first), one.started), (start, end)
        before, after = (source.store.merged(source.name, *it) if it[0] < it[1] else {} for it in periods)
        if before and any(one.subroutine in stack for stack in after):
            flame = flame_of(after, before, one.subroutine, _suspects(one), most_nodes, 0, shares, one.moved_share)
            return replace(case, flame=flame, periods=periods, sampled=(_share(one, before), _share(one, after)))
    if not (kept := _kept_stacks(one)):
        return case
    old, new = ({stack: pair[side] * _NOMINAL_SAMPLES for stack, pair in kept.items()} for side in (0, 1))
    return replace(case, flame=flame_of(new, old, one.subroutine, (), most_nodes, _NOMINAL_SAMPLES, shares))


def _share(one: Regression, counts: Counts) -> float:
    return sum(count for stack, count in counts.items() if one.subroutine in stack) / sum(counts.values())


def _kept_stacks(one: Regression) -> dict[Stack, tuple[float, float]]:
    """Return the shares before and after of the stacks that the scan kept, scaled to add up to the report's."""
    rows = [row for row in one.growth if one.subroutine in row.stack]
    if (rise := sum(row.after - row.before for row in rows)) <= 0:
        return {}
    level = sum(row.before for row in rows)
    scale = min(one.before / level, 1) if level else 1
    kept = {
        row.stack: (scale * row.before, max(scale * row.before + (row.after - row.before) * one.size / rise, 0))
        for row in rows
    }
    if (rest := one.before - level) > 0:
        kept[*rows[0].stack[: rows[0].stack.index(one.subroutine) + 1], _REST] = rest, rest
    return kept


def _suspects(one: Regression) -> list[Suspect]:
    """Return the parts that changed. Own code includes the libraries that the kept stacks show it to call."""
    below = (row.stack[row.stack.index(one.subroutine) + 1 :] for row in one.growth if one.subroutine in row.stack)
    callees = {one.callee} if one.callee else {rest[0] for rest in below if rest} if one.part == "own" else None
    return [Suspect(one.subroutine, callees), *map(Suspect, one.merged)]
