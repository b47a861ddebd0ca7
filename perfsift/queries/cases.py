"""Gathers the charts and the flame graph of a regression."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import cast

from perfsift.config import Config
from perfsift.core.measure import ProfileType
from perfsift.core.model import Stack
from perfsift.queries.charting import ChartSource
from perfsift.regressions.regression import Regression
from perfsift.report.charts import Chart, Marker, markers_of, trace_chart
from perfsift.report.contents import Report
from perfsift.report.flames import MOST_NODES, Counts, Suspect, flame_of, typed_flame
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
    for regression in regressions:
        source = source_of(regression.service)
        case = Case(regression, _charts(source, regression))
        yield _with_flame(case, source, most_nodes) if regression.measure.has_stacks else case


def cases_of(config: Config, _service: str, regressions: Sequence[Regression]) -> list[Case]:
    """As `gather_cases`, in the form of the other queries about one service."""
    return list(gather_cases(config, regressions))


def _charts(source: ChartSource, regression: Regression) -> list[Chart]:
    causes = (
        Marker(cause.time, "cause", f"{likelihood(cause).capitalize()}: {cause.title or cause.id}")
        for cause in regression.causes[:1]
    )
    markers = [*source.markers, *markers_of(regression), *causes]
    charts = []
    if regression.trace.times:
        name = "With what it calls, at the same traffic" if regression.measure.is_share else regression.measure.name
        chart = trace_chart(regression, name, "At the same traffic")
        charts.append(chart if chart.names else chart.marked(markers))
    reach = _HISTORY_BINS * source.service.bin
    period = (
        regression.started - reach,
        (regression.life.recovered or max([regression.settled, *regression.life.eased])) + reach,
    )
    if regression.measure.is_share and (plain := source.chart(period, regression.subroutine, "As sampled")):
        charts.append(plain.marked(markers))
    # Where the scan's series stops short of the recovery, the samples show it.
    return sorted(charts, key=lambda chart: not chart.names and chart.x[-1] < (regression.life.recovered or 0))


def _with_flame(case: Case, source: ChartSource, most_nodes: int) -> Case:
    """Return it with a flame graph of the samples around the change, or else of the stacks that the scan kept."""
    regression = case.regression
    shares, type = (regression.before, regression.after), cast(ProfileType, regression.measure.type)
    if extent := source.extent_of(type):
        width, (first, last) = source.service.bin, extent
        length = _FLAME_BINS * width
        end = min(
            regression.settled + width * regression.is_gradual + length,
            regression.life.recovered or last,
            last,
            *regression.life.eased[:1],
        )
        # A creep may still be rising, and then its latest samples show most of it.
        start = max(
            end - length,
            (regression.started + regression.settled) // 2 if regression.is_gradual else regression.settled,
        )
        if regression.life.left < 1:
            start, end = regression.life.eased[-1], min(regression.life.eased[-1] + length, last)
        periods = (max(regression.started - length, first), regression.started), (start, end)
        share = regression.after if regression.measure.is_share else 1
        before, after = source.outlined(periods, regression.subroutine, share, type)
        if before and any(regression.subroutine in stack for stack in after):
            if type != "cpu":
                flame = typed_flame(
                    type, after, before, regression.subroutine, [Suspect(regression.subroutine)], most_nodes
                )
                return replace(case, flame=flame, periods=periods)
            flame = flame_of(
                after,
                before,
                regression.subroutine,
                _suspects(regression),
                most_nodes,
                0,
                shares,
                regression.moved_share,
            )
            return replace(
                case, flame=flame, periods=periods, sampled=(_share(regression, before), _share(regression, after))
            )
    if type != "cpu" or not (kept := _kept_stacks(regression)):
        return case
    old, new = ({stack: pair[side] * _NOMINAL_SAMPLES for stack, pair in kept.items()} for side in (0, 1))
    return replace(case, flame=flame_of(new, old, regression.subroutine, (), most_nodes, _NOMINAL_SAMPLES, shares))


def _share(regression: Regression, counts: Counts) -> float:
    return sum(count for stack, count in counts.items() if regression.subroutine in stack) / sum(counts.values())


def _kept_stacks(regression: Regression) -> dict[Stack, tuple[float, float]]:
    """Return the shares before and after of the stacks that the scan kept, scaled to add up to the report's."""
    rows = [row for row in regression.growth if regression.subroutine in row.stack]
    if (rise := sum(row.after - row.before for row in rows)) <= 0:
        return {}
    level = sum(row.before for row in rows)
    scale = min(regression.before / level, 1) if level else 1
    kept = {
        row.stack: (scale * row.before, max(scale * row.before + (row.after - row.before) * regression.size / rise, 0))
        for row in rows
    }
    if (rest := regression.before - level) > 0:
        kept[*rows[0].stack[: rows[0].stack.index(regression.subroutine) + 1], _REST] = rest, rest
    return kept


def _suspects(regression: Regression) -> list[Suspect]:
    """Return the parts that changed. Own code includes the libraries that the kept stacks show it to call."""
    below = (
        row.stack[row.stack.index(regression.subroutine) + 1 :]
        for row in regression.growth
        if regression.subroutine in row.stack
    )
    callees = (
        {regression.callee}
        if regression.callee
        else {rest[0] for rest in below if rest}
        if regression.part == "own"
        else None
    )
    return [Suspect(regression.subroutine, callees), *map(Suspect, regression.merged)]
