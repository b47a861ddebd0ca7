"""Reads two revisions in blocks of time, each block with the requests that its samples were spent on."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from perfsift.config import Service
from perfsift.core.budget import Budget
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import Floats, Ints, Mask, Stack
from perfsift.core.units import HOUR
from perfsift.detect.release.blocks import CONTROL, RELEASE, Observed
from perfsift.scan.large.comparing import Touches, pooled_sides
from perfsift.store import Store
from perfsift.store.layout import ServiceFiles
from perfsift.store.selecting import Sender, parts_of, senders, totals_by_second
from perfsift.store.selections import Selection, Selections

_HASH = re.compile(r"[0-9a-f]{7,64}")
_HOST_KEYS = ("node", "machine", "host", "hostname", "server")  # a pod or an instance is new with each release
_WORTH = {"microseconds": 1e-6, "bytes": 1.0}
_USUAL_WIDTH, _FEWEST_BLOCKS, _MOST_BLOCKS = 15, 8, 32  # of the release
_CONTROL_BLOCKS, _LEAST_CONTROL_BLOCKS = 120, 24
_SLACK = 2  # seconds, by which an agent's times of requests and of samples may differ
_STRANGERS = 0.02  # of a block's samples may be of other senders, before counts that include theirs are of no use


class Files(NamedTuple):
    """Where a service's profiles of one type are, and its requests; and how many of its stacks may be held at once."""

    cost: ServiceFiles
    requests: ServiceFiles
    type: ProfileType
    budget: Budget

    @classmethod
    def of(cls, store: Store, name: str, service: Service, type: ProfileType = "cpu") -> Self:
        return cls(store.files(name, type), store.files(name, "requests"), type, Budget(service.memory))


class Chosen(NamedTuple):
    """The samples of one side: those of its senders, each from its first time to its last."""

    senders: Sequence[Sender]
    began: int


class Read(NamedTuple):
    width: int
    observed: list[Observed]
    requests: list[Mapping[Stack, Floats]]  # with their latencies and errors


class _Grid(NamedTuple):
    """The blocks of one side."""

    edges: Ints
    is_open: Mask  # a row for each sender, or one for all
    is_kept: Mask


class _Counts(NamedTuple):
    by_stack: dict[Stack, Floats]  # in the kept blocks
    period: int | None


@dataclass(frozen=True, eq=False)
class _Stream:
    """Some senders of one type, with their totals at each time."""

    files: ServiceFiles
    senders: Sequence[Sender]
    index: Ints
    times: Ints
    totals: Floats

    @classmethod
    def of(cls, files: ServiceFiles, chosen: Sequence[Sender], start: int, end: int) -> Self:
        return cls(files, chosen, *totals_by_second(files, chosen, start, end))

    def steps(self) -> Ints:
        """Return the seconds between each sender's consecutive times."""
        order = np.lexsort((self.times, self.index))
        steps: Ints = np.diff(self.times[order])[np.diff(self.index[order]) == 0]
        return steps[steps > 0]

    def by_sender(self, edges: Ints) -> Floats:
        """Return the totals as senders by blocks."""
        sums, block = np.zeros((len(self.senders), len(edges) + 1)), np.searchsorted(edges, self.times, "right")
        np.add.at(sums, (self.index, block), self.totals)
        return sums[:, 1:-1]

    def counted(self, grid: _Grid) -> list[tuple[Sender, Mask]]:
        """Return the senders that count in any block, each with those blocks."""
        rows = np.broadcast_to(grid.is_open, (len(self.senders), len(grid.is_kept))) & grid.is_kept
        return [(sender, row) for sender, row in zip(self.senders, rows, strict=True) if row.any()]

    def selection(self, grid: _Grid) -> Selection:
        counted, edges = self.counted(grid), grid.edges
        parts = parts_of(sender for sender, _ in counted)
        parts = [part for part in parts if part.first < edges[-1] and part.last >= edges[0]]
        is_open = {sender.key: row for sender, row in counted}
        return Selection(self.files, parts, edges, frozenset(is_open), is_open=is_open)


@dataclass(frozen=True, eq=False)
class _Side:
    began: int
    cost: _Stream
    requests: _Stream | None
    strangers: _Stream | None  # the other senders whose requests are among those

    @classmethod
    def of(cls, stored: Files, chosen: Chosen, may_count: bool = True) -> Self:
        """Counts of the very same senders are best. Next are those of their revisions, then those of no known one."""
        files, counts = stored.cost, stored.requests
        span = min(sender.first for sender in chosen.senders), max(sender.last for sender in chosen.senders) + 1
        counters, own = senders(counts, *span) if may_count else [], {sender.key: sender for sender in chosen.senders}
        same = [counter for counter in counters if counter.key in own and (counter.labels or len(counters) > 1)]
        paired = [own[counter.key] for counter in same]
        if same and 2 * sum(sender.samples for sender in paired) > sum(sender.samples for sender in own.values()):
            return cls(chosen.began, _Stream.of(files, paired, *span), _Stream.of(counts, same, *span), None)
        cost, revisions = _Stream.of(files, chosen.senders, *span), {sender.revision for sender in chosen.senders}
        names = {counter.revision: counter.revision for counter in counters}
        if names.keys() - {None} and not names.keys() & revisions:
            # The counts may spell revisions otherwise. Those of a neighbouring release must still be told apart.
            sampled = {sender.revision for sender in senders(files, max(span[0] - HOUR, 0), span[1] + HOUR)}
            names = {name: _as_sampled(name, sampled) for name in names}
        for wanted in (revisions, {None}):
            if matching := [counter for counter in counters if names[counter.revision] in wanted]:
                others = [sender for sender in senders(files, *span) if sender.key not in own]
                others = [sender for sender in others if None in wanted or sender.revision in wanted]
                return cls(chosen.began, cost, _Stream.of(counts, matching, *span), _Stream.of(files, others, *span))
        return cls(chosen.began, cost, None, None)

    def windows(self, steps: tuple[int, int], warm_up: int) -> Ints:
        """Return for each sender from when to when it has both samples and counts.

        One that began after the others loses its warm-up, which the blocks of the whole fleet would not show.
        """
        spans = np.array([(sender.first, sender.last + steps[0]) for sender in self.cost.senders])
        spans[spans[:, 0] > self.began + warm_up, 0] += warm_up
        if not self.requests:
            return spans
        counted = np.array([(sender.first, sender.last + steps[1]) for sender in self.requests.senders])
        if self.strangers:
            counted, spans = (np.array([[own[:, 0].min(), own[:, 1].max()]]) for own in (counted, spans))
        return np.column_stack([np.maximum(spans, counted)[:, 0], np.minimum(spans, counted)[:, 1]])

    def grid(self, edges: Ints, windows: Ints) -> _Grid:
        is_open = (windows[:, :1] - _SLACK <= edges[:-1]) & (edges[1:] <= windows[:, 1:] + _SLACK)
        totals = self.cost.by_sender(edges) * is_open
        is_kept = np.asarray(totals.any(axis=0))
        if self.requests:
            is_kept &= (self.requests.by_sender(edges) * is_open).any(axis=0)
        if self.strangers:
            is_kept &= self.strangers.by_sender(edges).sum(axis=0) <= _STRANGERS * totals.sum(axis=0)
        return _Grid(edges, is_open, is_kept)

    def observed(self, grid: _Grid, cost: _Counts, type: ProfileType) -> tuple[Observed, Mapping[Stack, Floats]]:
        (edges, is_open, is_kept), (counts, period) = grid, cost
        totals = self.cost.by_sender(edges) * is_open
        served = self.requests.by_sender(edges) * is_open if self.requests else None
        stacks = _read(self.requests, grid).by_stack if self.requests else {}
        if type == "heap":  # snapshots do not add up, so a block has their mean
            snapshots = replace(self.cost, totals=np.ones(len(self.cost.times))).by_sender(edges) * is_open
            counts = {stack: row / snapshots.sum(axis=0)[is_kept] for stack, row in counts.items()}
        requests: dict[str, Floats] = {}
        for stack, row in stacks.items():
            requests[stack[0]] = requests.get(stack[0], 0) + row
        worth = _WORTH.get(PROFILE_TYPES[type].value_unit) or (period / 1e9 if period else None)
        by_host = [
            _by_host(self.cost.senders, values[:, is_kept]) if values is not None else {}
            for values in (totals, None if self.strangers else served)
        ]
        return Observed(self.began, edges[:-1][is_kept], counts, requests, worth, *by_host), stacks


def _as_sampled(revision: str | None, sampled: Collection[str | None]) -> str | None:
    """Return the revision of samples that this is, perhaps as a longer or shorter hash, or else None."""
    if not revision or revision in sampled:
        return revision
    for other in filter(None, sampled):
        short, long = sorted((revision, other), key=len)
        if _HASH.fullmatch(short) and _HASH.fullmatch(long) and long.startswith(short):
            return other
    return None


def read_sides(
    files: Files, chosen: Sequence[Chosen], warm_up: int, is_whole: bool = False, touches: Touches | None = None
) -> Read:
    """Return the control, the release and perhaps the control's start, on one grid that ends with the release.

    Requests are left out unless they can be matched with most samples of the first two. Only the control's end is read,
    unless it `is_whole`. A side may come back without any block. Stacks that do not fit are pooled, around the
    functions that differ and those that `touches` finds edited.
    """
    sides = [_Side.of(files, side) for side in chosen]
    if all(side.requests for side in sides[: RELEASE + 1]):
        read = _on_grid([side for side in sides if side.requests], files, warm_up, is_whole, touches)
        if all(len(observed.starts) for observed in read.observed[: RELEASE + 1]):
            return read
    sides = [
        _Side.of(files, own, may_count=False) if side.requests else side
        for side, own in zip(sides, chosen, strict=True)
    ]
    return _on_grid(sides, files, warm_up, is_whole, touches)


def _on_grid(sides: Sequence[_Side], files: Files, warm_up: int, is_whole: bool, touches: Touches | None) -> Read:
    """A block is a whole number of the coarser source's steps, and begins where one does."""
    streams = [side.cost for side in sides], [side.requests for side in sides if side.requests]
    cost_step, request_step = steps = _usual_step(streams[0]), _usual_step(streams[1])
    step, release = max(steps), sides[RELEASE]
    coarser = release.requests if release.requests and request_step > cost_step else release.cost
    windows = [side.windows(steps, warm_up) for side in sides]
    spans = [(int(own[:, 0].min()), int(own[:, 1].max())) for own in windows]
    end = spans[RELEASE][1] - (spans[RELEASE][1] - int(coarser.times.max())) % step
    length = end - spans[RELEASE][0]
    width = block_width(length, step, (spans[CONTROL][1] - spans[CONTROL][0]) * is_whole / _CONTROL_BLOCKS)
    if not is_whole:
        longest = min(_CONTROL_BLOCKS * width, max(HOUR + length, _LEAST_CONTROL_BLOCKS * width))
        spans[CONTROL] = max(spans[CONTROL][0], spans[CONTROL][1] - longest), spans[CONTROL][1]
    grids = []
    for side, own, (first, last) in zip(sides, windows, spans, strict=True):
        first, last = (first - end) // width, -((end - last) // width)
        grids.append(side.grid(end + width * np.arange(first, max(last, first + 1) + 1), own))
    costs = _costs(files, [side.cost for side in sides], grids, touches)
    read = [side.observed(grid, cost, files.type) for side, grid, cost in zip(sides, grids, costs, strict=True)]
    kept = [pair for at, pair in enumerate(read) if at <= RELEASE or len(pair[0].starts)]
    return Read(width, [observed for observed, _ in kept], [stacks for _, stacks in kept])


def block_width(length: int, step: int, least: float = 0) -> int:
    """Return the seconds in a block of a release that has run for so long: a whole number of steps."""
    wanted = max(least, length / _MOST_BLOCKS, min(length // _FEWEST_BLOCKS, _USUAL_WIDTH), 1)
    return step * math.ceil(wanted / step)


def _usual_step(streams: Sequence[_Stream]) -> int:
    steps = np.concatenate([np.zeros(0), *(stream.steps() for stream in streams)])
    return int(np.quantile(steps, 0.5, method="lower")) if len(steps) else 1


def _costs(files: Files, streams: Sequence[_Stream], grids: Sequence[_Grid], touches: Touches | None) -> list[_Counts]:
    """Return each side's counts: of all its stacks if they fit, and otherwise of pools that the sides share."""
    if not all(grid.is_kept.any() for grid in grids[: RELEASE + 1]):  # there is nothing to compare
        return [_Counts({}, None) for _ in grids]
    selections = [stream.selection(grid) for stream, grid in zip(streams, grids, strict=True)]
    if Selections(*selections).fit(files.budget):
        return [_read(stream, grid) for stream, grid in zip(streams, grids, strict=True)]
    pooled = pooled_sides(selections, files.budget, touches, are_samples=files.type == "cpu")
    return [
        _Counts(_by_stack(pooled.stacks, counts[:, grid.is_kept]), selection.period)
        for selection, counts, grid in zip(selections, pooled.counts, grids, strict=True)
    ]


def _read(stream: _Stream, grid: _Grid) -> _Counts:
    stacks, counts, period = stream.selection(grid).whole()
    return _Counts(_by_stack(stacks, counts[:, grid.is_kept]), period)


def _by_stack(stacks: Sequence[Stack], counts: Floats) -> dict[Stack, Floats]:
    return {stack: row for stack, row in zip(stacks, counts, strict=True) if row.any()}


def _by_host(chosen: Sequence[Sender], rows: Floats) -> dict[str, Floats]:
    hosts: dict[str, Floats] = {}
    for sender, row in zip(chosen, rows, strict=True):
        host = next((sender.labels[key] for key in _HOST_KEYS if key in sender.labels), "")
        hosts[host] = hosts.get(host, 0) + row
    return hosts
