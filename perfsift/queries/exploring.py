"""Gathers what there is to see of any subroutine and any span."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date
from difflib import get_close_matches
from itertools import pairwise

from perfsift.config import Config
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.frames import split_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import Deploy
from perfsift.core.names import normal_frame
from perfsift.core.units import DAY, END_OF_TIME, format_time, parse_span, parse_time
from perfsift.queries import outlining
from perfsift.queries.charting import ChartSource
from perfsift.queries.comparing import compare_stored, stored_counts
from perfsift.queries.renames import find_rename
from perfsift.report.differences import Comparison
from perfsift.report.explanation import Explanation
from perfsift.report.flames import Flame, flame_of
from perfsift.report.pages.cases import Exploration, Period
from perfsift.report.words import short_revision, when
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.catalog import pruned_until
from perfsift.store.reading import Span
from perfsift.store.selecting import senders
from perfsift.store.selections import Selection

DEFAULT_BINS = 432  # three days, at ten minutes

_MOST_CHOICES = 30
_MOST_RELEASES = 8
_SHORTEST_PREFIX = 4


def explore(config: Config, name: str, subroutine: str, start: int | None, end: int | None) -> Exploration:
    """Return the chart, flame graph and hotspots of a span; by default of the latest samples."""
    source, extent = _sampled(config, name)
    end = extent[1] if end is None else end
    start = (
        min(max(min(end, extent[1]) - DEFAULT_BINS * source.service.bin, extent[0]), end - 1)
        if start is None
        else start
    )
    if start >= end:
        raise InputError("the span ends before it begins", "Give a later end; times are UTC.")
    files = source.store.files(name)
    hotspots = source.store.despite_damage(
        name, lambda: outlining.hotspots(Selection.of_span(files, start, end, with_pruned=True))
    )
    frames = [spot.subroutine for spot in hotspots]
    normal = normal_frame(subroutine, config.service(name).roots)  # a link may be older than the name
    matches = (_matches(subroutine, frames) or _matches(normal or subroutine, frames)) if subroutine else []
    frame = matches[0] if len(matches) == 1 else ""
    if subroutine and not matches:
        names = {split_frame(frame)[0]: frame for frame in frames}
        matches = [names[close] for close in get_close_matches(split_frame(subroutine)[0], names, 5)]
    chart = source.chart((start, end), frame)
    share = hotspots[frames.index(frame)].inclusive if frame else 1
    [counts] = source.outlined([(start, end)], frame, share)
    flame = flame_of(counts, focus=frame) if counts else None
    marked = chart and chart.marked(source.markers)
    return Exploration(name, (start, end), extent, frame, marked, flame, hotspots, matches[:_MOST_CHOICES])


def recall(config: Config, name: str, frame: str) -> Explanation:
    """Return the stored reports and rejections of a subroutine, without the sensitivities, which take seconds."""
    state = State.of(config)
    known = state.triage.read().applied(state.regressions.about(name, frame))
    rename = state.store.despite_damage(name, lambda: find_rename(ChartSource.of(config, name), frame))
    last = state.store.despite_damage(name, lambda: pruned_until(state.store.files(name)))
    return Explanation(name, frame, known, state.scans.rejections(name, frame), [], rename=rename, pruned_until=last)


def explain_fully(config: Config, name: str, subroutine: str) -> Explanation:
    # It loads the detectors, which a server can start without.
    from perfsift.queries.explaining import explain

    return explain(config, name, subroutine)


def compare_sides_named(config: Config, name: str, before: str, after: str, type: ProfileType = "cpu") -> Comparison:
    before, after = _sides(config, name, before, after) if type == "cpu" else map(_day_as_span, (before, after))
    return Store.of(config).despite_damage(
        name, lambda: compare_stored(config, name, before, after, 0, 0, END_OF_TIME, type=type)
    )


def flame_of_sides(config: Config, name: str, before: str, after: str) -> Flame:
    """Return the differential flame graph alone, which is much quicker than the significance tests."""
    sides = _sides(config, name, before, after)
    old, new = Store.of(config).despite_damage(name, lambda: stored_counts(config, name, sides))
    return flame_of(new, old)


def default_sides(config: Config, name: str) -> list[str]:
    """Return two spans of as many bins each, the second the latest; or nothing if there is only one bin."""
    source, (first, end) = _sampled(config, name)
    width, files = source.service.bin, source.store.files(name)
    times = source.store.despite_damage(name, lambda: Span.of(files, first, end, width).bins.times.tolist())
    if not (bins := min(DEFAULT_BINS // 3, len(times) // 2)):
        return []
    return [_span_text((times[-2 * bins], times[-bins])), _span_text((times[-bins], end))]


def suggested_sides(config: Config, name: str) -> list[tuple[str, str]]:
    """Revisions and labels that could be compared, each with a description."""
    source, (first, end) = _sampled(config, name)
    start = max(end - DEFAULT_BINS // 3 * source.service.bin, first)
    deploys = [(short_revision(deploy.revision), f"Deployed {when(deploy.time)}") for deploy in source.changes[0][::-1]]
    recent = source.store.despite_damage(name, lambda: senders(source.store.files(name), start, end))
    labels = sorted({(f"{key}={value}", "Label") for sender in recent for key, value in sender.labels.items()})
    return deploys[:_MOST_CHOICES] + labels[: 5 * _MOST_CHOICES]


def latest_releases(config: Config, name: str) -> list[tuple[Deploy, Deploy]]:
    """Return the latest deploys, each paired with the one before it, the newest first."""
    deploys = _sampled(config, name)[0].changes[0]
    return [pair for pair in pairwise(deploys) if pair[0].revision != pair[1].revision][: -_MOST_RELEASES - 1 : -1]


def _sampled(config: Config, name: str) -> tuple[ChartSource, Period]:
    if not (source := ChartSource.of(config, name)).extent:
        raise TooLittleDataError("this service has no samples", "Record or ingest its profiles first.", name[:80])
    return source, source.extent


def _matches(wanted: str, frames: Collection[str]) -> list[str]:
    """Return the frames that match in their whole text, or else in their name, or else in any part."""
    if wanted in frames:
        return [wanted]
    named = [frame for frame in frames if f".{split_frame(frame)[0]}".endswith(f".{wanted}")]
    return named or [frame for frame in frames if wanted.casefold() in frame.casefold()]


def _sides(config: Config, name: str, *sides: str) -> list[str]:
    """Return the sides with each date, and each revision known only from deploy records, turned into a span."""
    source, extent = _sampled(config, name)
    revisions = {deploy.revision for deploy in source.changes[0]}
    sides = tuple(side if side in revisions else _day_as_span(side) for side in sides)
    if all(map(parse_span, sides)) or source.store.deploys(name, source.service.bin):
        return list(sides)
    return [_as_span(side, source, extent) for side in sides]


def _day_as_span(side: str) -> str:
    if not re.match(r"\d{4}-\d\d-\d\d($|[T .])", side) or parse_span(side):
        return side
    with suppress(ValueError):
        day = parse_time(date.fromisoformat(side).isoformat())
        return _span_text((day, day + DAY))
    remedy = "Give a day such as 2026-03-14, or two times such as 2026-03-14T09:00..2026-03-14T15:00."
    raise InputError("this is neither a day nor a span", remedy, side[:80])


def _as_span(side: str, source: ChartSource, extent: Period) -> str:
    deploys = source.changes[0]
    ends = [*(deploy.time for deploy in deploys[1:]), extent[1]][: len(deploys)]
    found = {
        deploy.revision: (deploy.time, end)
        for deploy, end in zip(deploys, ends, strict=True)
        if deploy.revision == side or (len(side) >= _SHORTEST_PREFIX and deploy.revision.startswith(side))
    }
    period = found.get(side) or (next(iter(found.values())) if len(found) == 1 else None)
    return _span_text(period) if period else side


def _span_text(period: Period) -> str:
    return "..".join(format_time(time).removesuffix("Z") for time in period)
