"""Checks one release: reads it and its control, has it judged, and names the commits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perfsift.config import Service
from perfsift.core.budget import Budget
from perfsift.core.causes import Listed
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import Change, Floats, Mask, Stack
from perfsift.core.releases import EndpointChange, ReleaseCheck, ReleaseDifference, Served
from perfsift.core.requests import FAILED, endpoint_name, latency_of, service_frame
from perfsift.core.units import MINUTE
from perfsift.detect.amounts.two_sides import LEAST_BLOCKS
from perfsift.detect.release.blocks import CONTROL, RELEASE, Blocks
from perfsift.detect.release.sizes import rollout_share
from perfsift.detect.release.suspects import Code
from perfsift.detect.release.verdict import Judgement, Rules, judge_release
from perfsift.rootcause.edits import MODULE
from perfsift.rootcause.excerpts import with_diff
from perfsift.rootcause.git import Repository
from perfsift.rootcause.matching import find_touches, in_repository
from perfsift.rootcause.ranges import changes_between
from perfsift.scan.amounts.comparing import differences, sides_of_blocks
from perfsift.scan.amounts.reading import read_growth, read_processes
from perfsift.scan.releases.causes import changed_during, with_causes
from perfsift.scan.releases.due import LONGEST, control_length, spans_read
from perfsift.scan.releases.reading import Chosen, Files, Read, block_width, read_sides
from perfsift.store import Store
from perfsift.store.catalog import pruned_until
from perfsift.store.rollouts import Rollout
from perfsift.store.selecting import Sender, senders

_MOST_ENDPOINTS, _MOST_COMMITS = 20, 100
_WHOLE = 0.95  # of the work: a release with so much is no canary
_BUCKET = 2**0.5  # from one of the middleware's bounds of latency to the next


@dataclass(frozen=True)
class Checker:
    store: Store
    name: str
    service: Service
    repository: Repository | None
    type: ProfileType = "cpu"
    config_changes: Sequence[Change] = ()

    def check(self, release: Rollout, control: Rollout | None, as_of: int) -> ReleaseCheck:
        """Return the verdict on what the store had of both revisions before `as_of`."""
        check = ReleaseCheck(
            service=self.name, revision=release.revision, started=release.first, as_of=as_of, type=self.type
        )
        if not control:
            return replace(check, reason="it is the first revision that was seen, so there is none to compare it with")
        files, changes = frozenset[str](), list[Change]()
        if self.repository:
            files, changes = changes_between(self.repository, [{control.revision}, {release.revision}])
        commits = (Listed(change.id, change.title, change.author) for change in changes[::-1][:_MOST_COMMITS])
        check = replace(check, control=control.revision, commits=tuple(commits))
        if self.store.despite_damage(self.name, lambda: self._is_pruned(release, control)):
            return replace(check, reason="samples that it needs are pruned")
        settings, code = self.service.check, code_of(self.service, files, changes)
        reader = partial(self._read_growth, files=files) if self.type == "memory" else partial(self._read, code=code)
        read = self.store.despite_damage(self.name, lambda: reader(release, control, as_of))
        if not read or not (self.type == "memory" or all(observed.counts for observed in read.observed)):
            return replace(check, reason="there are too few samples yet")
        warm_up = settings.warm_up_at(self.service.bin)
        if self.type != "cpu":
            return self._in_amounts(check, read, files, [*changes, *changed_during(check, self.config_changes)])
        blocks = Blocks.of(read.observed, read.width, code.in_repository)
        rules = Rules(service_frame(self.name), settings.margin / 2, settings.margin, settings.even_margin, warm_up)
        check = _with_figures(check, judge_release(blocks, code, rules), blocks, read)
        check = replace(check, differences=tuple(map(self._priced, check.differences)))
        since = max(control.first, release.first - control_length(self.service.bin))
        return with_causes(check, self.repository, self.config_changes, self.store.files(self.name), since)

    def _is_pruned(self, release: Rollout, control: Rollout) -> bool:
        """Without its start, a control would seem never to have warmed up or grown."""
        files = self.store.files(self.name, self.type)
        return any(pruned_until(files, *span) for span in spans_read(release, control, self.service.bin))

    def _in_amounts(
        self, check: ReleaseCheck, read: Read, files: frozenset[str], changes: Sequence[Change]
    ) -> ReleaseCheck:
        """Judge waits or bytes."""
        control, release = read.observed[CONTROL], read.observed[RELEASE]
        warm_up = self.service.check.warm_up_at(self.service.bin)
        usage, after = sides = sides_of_blocks(self.type, [control, release], read.width, files, warm_up)
        if min(after.sum(), (~after).sum()) < LEAST_BLOCKS or not (usage.sites or self.type == "memory"):
            return replace(check, reason="there are too few samples yet")
        edges = np.append(usage.times[after], usage.times[-1] + read.width)
        processes = read_processes(self.store, self.name, edges) if self.type == "memory" else None
        found, unseen = differences(sides, changes, processes=processes)
        if self.repository:
            diff = self.repository.diff
            found = [replace(entry, causes=tuple(with_diff(cause, diff) for cause in entry.causes)) for entry in found]
        check = replace(check, differences=tuple(found), warm_up=warm_up, ruled_out=unseen)
        if check.slower:
            return replace(check, verdict="slower")
        if unseen > self.service.check.even_margin and self.type != "memory":
            return replace(
                check,
                reason=f"a rise by {unseen:.0%} of its {PROFILE_TYPES[self.type].noun} could still be hidden by noise",
            )
        return replace(check, verdict="fine")

    def _read_growth(self, release: Rollout, control: Rollout, as_of: int, files: frozenset[str]) -> Read | None:
        """A young process grows, so the control is taken at the same age."""
        length = _end_of(release, as_of) - release.first
        width = block_width(length, min(self.service.bin, MINUTE))
        ends = min(control.first + length, control.last + 1, as_of), release.first + length
        sides = [
            read_growth(self.store, self.name, side, width, end, files, Budget(self.service.memory))
            for side, end in zip((control, release), ends, strict=True)
        ]
        return Read(width, [side for side in sides if side], []) if all(sides) else None

    def _read(self, release: Rollout, control: Rollout, as_of: int, code: Code) -> Read | None:
        end = _end_of(release, as_of)
        control_end = min(control.last + 1, end if control.first < end else as_of)
        history = control_length(self.service.bin)
        spans = [
            (control, max(control.first, min(control_end, release.first) - history), control_end),
            (release, release.first, end),
            (control, control.first, min(control.first + end - release.first, control_end)),
        ]
        chosen = []
        for rollout, start, until in spans:
            revision = rollout.revision if rollout.is_labelled else None
            present = senders(self.store.files(self.name, self.type), start, until) if start < until else []
            chosen.append(Chosen([sender for sender in present if sender.revision == revision], rollout.first))
        if not (chosen[CONTROL].senders and chosen[RELEASE].senders):
            return None
        warm_up = self.service.check.warm_up_at(self.service.bin)
        files = Files.of(self.store, self.name, self.service, self.type)
        return read_sides(files, [side for side in chosen if side.senders], warm_up, touches=code.touches)

    def _priced(self, found: ReleaseDifference) -> ReleaseDifference:
        return replace(found, cost=found.cost and self.service.priced(found.cost, found.size))


def _end_of(release: Rollout, as_of: int) -> int:
    return min(release.last + 1, as_of, release.first + LONGEST)


def judge_counted(files: Files, sides: Sequence[Sequence[Sender]], code: Code, rules: Rules) -> Judgement | None:
    """Return the judgement of any two sets of samples in cost per request, or None if no requests are counted."""
    chosen = [Chosen(side, min(sender.first for sender in side)) for side in sides if side]
    if len(chosen) < len(sides) or not files.requests.extent():
        return None
    read = read_sides(files, chosen, 0, is_whole=True, touches=code.touches)
    if not all(observed.requests and observed.counts for observed in read.observed):
        return None
    judgement = judge_release(Blocks.of(read.observed, read.width, code.in_repository), code, rules)
    return None if judgement.even is None else judgement


def code_of(service: Service, files: frozenset[str], changes: Sequence[Change]) -> Code:
    top_levels = frozenset(edit.file for change in changes for edit in change.edits if edit.name == MODULE)
    return Code(partial(in_repository, files=files), partial(find_touches, changes), top_levels, service.domains)


def _with_figures(check: ReleaseCheck, judgement: Judgement, blocks: Blocks, read: Read) -> ReleaseCheck:
    before, after, _ = judgement.periods
    latest = np.arange(len(after)) == np.flatnonzero(after)[-1]
    share, smallest = rollout_share(blocks, latest), judgement.smallest or (None, None)
    return replace(
        check,
        **{name: getattr(judgement, name) for name in ("verdict", "reason", "differences", "ruled_out", "even")},
        samples=(round(float(blocks.totals @ before)), round(float(blocks.totals @ after))),
        share=share if blocks.is_side_by_side and share < _WHOLE else 1,
        warm_up=int(blocks.ages[after][0]),
        smallest=smallest[0],
        smallest_in_heaviest=smallest[1],
        per_request=judgement.per_request,
        endpoints=_endpoints(blocks, read.requests, (before, after)),
    )


def _endpoints(
    blocks: Blocks, requests: Sequence[Mapping[Stack, Floats]], periods: Sequence[Mask]
) -> tuple[EndpointChange, ...]:
    """Return what each revision did for the costliest endpoints."""
    is_known = all(observed.worth for observed in blocks.observed)
    costs = [
        np.bincount(blocks.endpoint, (blocks.counts * blocks.worth) @ period, len(blocks.endpoints))
        for period in periods
    ]
    changes = []
    for at in [at for at in np.argsort(-costs[RELEASE]).tolist() if at and blocks.requests[at].any()][:_MOST_ENDPOINTS]:
        frame, sides = blocks.endpoints[at], []
        for side in (CONTROL, RELEASE):
            compared = periods[side][blocks.side == side]
            counts = {stack: float(row @ compared) for stack, row in requests[side].items() if stack[0] == frame}
            sides.append(served(counts, float(costs[side][at]) if is_known else None))
        changes.append(EndpointChange(endpoint_name(frame), *sides))
    return tuple(changes)


def served(requests: Mapping[Stack, float], cost: float | None) -> Served:
    """Return the figures of these requests, which took `cost` in all. The median is interpolated within its bucket."""
    if not (total := sum(requests.values())):
        return Served(0)
    buckets: dict[float, float] = {}
    for stack, count in requests.items():
        if count and (bound := latency_of(stack)):
            buckets[bound] = buckets.get(bound, 0) + count
    found = Served(round(total), None if cost is None else cost / total)
    if not buckets:
        return found
    bounds, counts = np.array(sorted(buckets.items())).T
    at = int(np.searchsorted(counts.cumsum(), counts.sum() / 2))
    median = bounds[at] / _BUCKET ** ((counts[: at + 1].sum() - counts.sum() / 2) / counts[at])
    failed = sum(count for stack, count in requests.items() if stack[-1] == FAILED)
    return replace(found, latency=float(median), error_rate=failed / total)
