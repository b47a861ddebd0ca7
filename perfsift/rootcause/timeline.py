"""When each commit began to run, and when a rollback took it out again."""

import logging
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

from perfsift.core.model import Deploy
from perfsift.core.units import HOUR, MINUTE
from perfsift.rootcause.git import Commit, Repository

_SAME_DEPLOY = 10 * MINUTE  # how soon after a record the labels show the deploy that it tells of
_CLOCK_SLACK = HOUR
_CANARY_LIFE = 6 * HOUR

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrival:
    commit: Commit
    time: int
    deployed: bool  # otherwise the time is that of the commit, or of its merge
    rolled_back: bool = False


@dataclass(frozen=True)
class _Stretch:
    """The way from one known revision to the next. Deploys of unknown revisions may lie on it."""

    old: str | None  # None at the start of the history
    new: str
    time: int | None  # when `new` was deployed; None where it is merely the newest commit
    last_unknown: int | None  # when the last unknown revision was deployed
    kind: str = "full"  # as a deploy's


class Timeline:
    """Deploy records and the deploys that the samples' labels show fill each other's gaps, and commit times the rest.

    A label's deploy counts from the revision that had the samples until then, so no wrong record can take its commits.
    """

    def __init__(self, repository: Repository, deploys: Sequence[Deploy]) -> None:
        """`deploys` are in the order of time."""
        self._repository, self._all = repository, deploys
        self._records = [one for one in deploys if one.replaces is None]
        self._labels = [one for one in deploys if one.replaces is not None]
        resolved = repository.resolve_builds(deploy.revision for deploy in deploys)
        self._made = repository.times(set(resolved.values()))
        self._moving = self._find_moving(resolved)
        self._hashes = {name: id for name, id in resolved.items() if name not in self._moving}
        self._deploys = self._telling()
        self._stretches = list(self._find_stretches())
        self._commits = cache(repository.commits)
        self._arrivals = cache(self._find_arrivals)
        if unknown := list(dict.fromkeys(one.revision for one in self._deploys if self._is_lacking(one))):
            log.warning(
                "%s: the repository lacks the deployed revision %s, so commit times serve instead. "
                "Push it, or name deploys by commit hash.",
                repository.name,
                repr(unknown[0]) + (f" and {len(unknown) - 1} more" if unknown[1:] else ""),
            )

    def between(self, start: int, end: int) -> list[Arrival]:
        """Both ends are included. Of those with one time, parents come first."""
        arrivals = (
            arrival
            for stretch in self._stretches
            if stretch.time is None or stretch.last_unknown is not None or start <= stretch.time <= end
            for arrival in self._arrivals(stretch)
            if start <= arrival.time <= end
        )
        return list(dict.fromkeys(arrivals))

    def unrecorded(self, start: int, end: int) -> list[Arrival]:
        """The commits of a span that may have run by its end, though no deploy says so. The labels can rule that out.

        Each comes at its commit time, and again with the next deploy whose commits are not known.
        """
        if not self._deploys:
            return self._past_the_branch(start, end)
        if self._labels_tell(end):
            return []
        last = _latest(self._deploys, end)
        running = self._hashes.get(last.revision) if last and not self._is_misdated(last) else None
        if last and last.time == self._deploys[0].time > end - _CANARY_LIFE:  # what it brought is not known
            running = None
        later = next(filter(None, (self._hashes.get(one.revision) for one in self._deploys if one.time > end)), None)
        vague = [one.time for one in self._all if one.revision not in self._hashes or one.time == self._deploys[0].time]
        arrivals = set()
        for tip in filter(None, {self._tip(end), later}):
            commits = self._commits(tip, running)
            for commit, merged in zip(commits, _merge_times(commits), strict=True):
                if start <= merged <= end and commit.parents:
                    arrivals.add(Arrival(commit, merged, deployed=False))
                    following = vague[bisect_right(vague, merged) :][:1]
                    arrivals |= {Arrival(commit, time, deployed=True) for time in following if time <= end}
        return sorted(arrivals, key=lambda arrival: (arrival.time, arrival.commit.id))

    def _past_the_branch(self, start: int, end: int) -> list[Arrival]:
        """What the default branch gained after the clone's branch came to rest: the clone may have been left on it."""
        tip, own = self._repository.default_tip, self._repository.newest
        if not tip or not own or tip == own:
            return []
        rested, commits = self._repository.times([own])[own], self._commits(tip, own)
        return [
            Arrival(commit, merged, deployed=False)
            for commit, merged in zip(commits, _merge_times(commits), strict=True)
            if max(start, rested) <= merged <= end and commit.parents
        ]

    def lacking_at(self, time: int) -> str | None:
        """The revision that was deployed last, if the repository does not have it."""
        return last.revision if (last := _latest(self._all, time)) and self._is_lacking(last) else None

    def left_out(self, start: int, end: int) -> str:
        """Why commits that were made in a span are not taken to have run, or nothing."""
        repository, last = self._repository, _latest(self._all, end)
        if last and self._labels_tell(end):
            tip, running = self._tip(end), self._hashes.get(last.revision)
            reason = f"the revision {last.revision!r} is said to have run then, and it lacks the commits of that time"
        elif not self._all and repository.followed:
            tip, running = repository.default_tip, repository.newest
            reason = f"the clone follows the branch {repository.followed!r}, which lacks the commits of that time"
        else:
            return ""
        missed = self._commits(tip, running) if tip and running else []
        return reason if any(start <= time <= end for time in _merge_times(missed)) else ""

    def running_at(self, time: int) -> str | None:
        """The commit that ran at a time; before the first that is known, that one."""
        full = [deploy for deploy in self._deploys if deploy.kind == "full"]
        if full and (commit := self._hashes.get((_latest(full, time) or full[0]).revision)):
            return commit
        line = _first_parent_line(self._commits(tip, None)) if (tip := self._tip(time)) else []
        return next((commit.id for commit in reversed(line) if commit.time <= time), line[0].id if line else None)

    def _find_moving(self, resolved: dict[str, str]) -> dict[str, str | None]:
        """The names that stand for one commit today and another tomorrow, each with its branch's tip if it is one."""
        names = {deploy.revision for deploy in self._all}
        moving = {name: self._repository.branch_tip(name) for name in names & self._repository.branches}
        for full in (self._records, [one for one in self._labels if one.kind == "full"]):
            again = {one.revision for one, later in pairwise(full) if one.revision == later.revision}
            for one in full:
                if (id := resolved.get(one.revision)) and (len(full) == 1 or one.revision in again):
                    moving |= {one.revision: moving.get(one.revision)} if self._may_move(one, id) else {}
        return moving

    def _may_move(self, deploy: Deploy, id: str) -> bool:
        """Whether it names a tag such as `latest`, or one whose commit did not exist yet."""
        is_tag = not _holds_hash(deploy.revision, id)
        return is_tag and (not re.search(r"\d", deploy.revision) or deploy.time < self._made[id] - _CLOCK_SLACK)

    def _is_misdated(self, deploy: Deploy) -> bool:
        return deploy.revision in self._hashes and deploy.time < self._made[self._hashes[deploy.revision]]

    def _is_lacking(self, deploy: Deploy) -> bool:
        return bool(deploy.revision) and deploy.revision not in self._hashes and deploy.revision not in self._moving

    def _telling(self) -> list[Deploy]:
        """Without the labels that add nothing to the records. One that confirms a record takes its exact time."""
        records, labels = self._records, self._labels
        telling, has_known_records = self._unrefuted(), any(one.revision in self._hashes for one in records)
        for label in labels:
            id, record = self._hashes.get(label.revision), _latest(records, label.time)
            if id and record and self._hashes.get(record.revision) == id and label.time - record.time <= _SAME_DEPLOY:
                telling.append(replace(label, time=record.time))
            elif id or (label.kind == "full" and not has_known_records):
                telling.append(label)
        return sorted(telling, key=lambda deploy: deploy.time)

    def _unrefuted(self) -> list[Deploy]:
        """Without the records of deploys that did not happen then, by labels that are known to follow the deploys."""
        full = [one for one in self._labels if one.kind == "full"]
        hashes = {name for name, id in self._hashes.items() if _holds_hash(name, id)}
        if len({one.revision for one in full} & hashes) < 2:
            return list(self._records)
        seen = defaultdict(list)
        for label in self._labels:
            seen[self._hashes.get(label.revision, label.revision)].append(label.time)

        def is_refuted(record: Deploy) -> bool:
            around = _latest(full, record.time), _latest(full, record.time + _CANARY_LIFE)
            times = seen[self._hashes.get(record.revision, record.revision)]
            is_seen = any(abs(time - record.time) <= _CANARY_LIFE for time in times)
            return not is_seen and all(one and one.revision in hashes for one in around)

        return [record for record in self._records if not is_refuted(record)]

    def _labels_tell(self, time: int) -> bool:
        """Whether the samples of the hours before a time all name their commit."""
        labels = [one for one in self._labels if one.time <= time]
        before = _latest([one for one in labels if one.kind == "full"], time - _CANARY_LIFE)
        recent = [one for one in labels if one.time > time - _CANARY_LIFE]
        return before is not None and all(
            (id := self._hashes.get(one.revision)) and not self._may_move(one, id) for one in (before, *recent)
        )

    def _tip(self, time: int) -> str | None:
        """The newest commit of the branch that deploys name, or else of the one that the clone follows."""
        last = _latest([deploy for deploy in self._all if self._moving.get(deploy.revision)], time)
        return self._moving[last.revision] if last else self._repository.newest

    def _find_stretches(self) -> Iterator[_Stretch]:
        old, last_unknown = None, None
        for deploy in self._deploys:
            new, replaced = self._hashes.get(deploy.revision), self._hashes.get(deploy.replaces or "")
            if new is None:
                last_unknown = deploy.time
                continue
            if replaced and replaced != new:
                yield _Stretch(replaced, new, deploy.time, None, deploy.kind)
            elif deploy.kind == "full" and old != new and (old or last_unknown is not None):
                yield _Stretch(old, new, deploy.time, last_unknown)  # nothing is known to precede the very first deploy
            if deploy.kind == "full":
                old, last_unknown = new, None
        if (last_unknown is not None or not self._deploys) and (tip := self._tip(last_unknown or 0)):
            yield _Stretch(old, tip, None, last_unknown)

    def _find_arrivals(self, stretch: _Stretch) -> list[Arrival]:
        # A host that lags behind rolls nothing back when it appears, and brings nothing when it goes.
        come = [] if stretch.kind == "withdrawal" else self._commits(stretch.new, stretch.old)
        is_ahead = stretch.kind == "canary" or any(stretch.old in commit.parents for commit in come)
        arrivals = []
        if stretch.old and stretch.time is not None and not is_ahead:
            gone = self._commits(stretch.old, stretch.new)
            arrivals = [Arrival(commit, stretch.time, deployed=True, rolled_back=True) for commit in reversed(gone)]
        twins = self._repository.twins(stretch.old, stretch.new) if stretch.old and arrivals and come else set()
        for commit, merged in zip(come, _merge_times(come), strict=True):
            if stretch.time is not None and (stretch.last_unknown is None or merged > stretch.last_unknown):
                arrivals.append(Arrival(commit, stretch.time, deployed=True))
            elif stretch.old or not self._deploys or merged > self._deploys[0].time:
                arrivals.append(Arrival(commit, merged, deployed=False))
        return [arrival for arrival in arrivals if arrival.commit.id not in twins]


def _holds_hash(name: str, id: str) -> bool:
    return id.startswith(name.lower()) or id[:7] in name


def _latest(deploys: Sequence[Deploy], time: int) -> Deploy | None:
    """The last one at or before a time."""
    return deploys[count - 1] if (count := bisect_right(deploys, time, key=lambda deploy: deploy.time)) else None


def _first_parent_line(commits: Sequence[Commit]) -> list[Commit]:
    """The commits that the branch itself pointed to, oldest first. `commits` have parents first, so the tip is last."""
    line = list(commits[-1:])
    for commit in reversed(commits):
        if line[-1].parents[:1] == (commit.id,):
            line.append(commit)
    return line[::-1]


def _in_order(times: Sequence[int]) -> Iterator[int]:
    """A commit that is dated before the two that it follows, or after the next two, takes its neighbour's time."""
    for at, time in enumerate(times):
        earlier, later = times[max(at - 2, 0) : at], times[at + 1 : at + 3]
        if len(earlier) == 2 and time < earlier[0] <= earlier[1]:
            yield earlier[1]
        else:
            yield later[0] if len(later) == 2 and later[0] <= later[1] < time else time


def _merge_times(commits: Sequence[Commit]) -> list[int]:
    """When each commit reached the first-parent line."""
    waiting = {commit.id: commit for commit in commits}
    times = {}
    line = _first_parent_line(commits)
    for merge, time in zip(line, _in_order([commit.time for commit in line]), strict=True):
        brought = [merge.id]
        while brought:
            if commit := waiting.pop(brought.pop(), None):
                times[commit.id] = time
                brought += commit.parents
    return [times[commit.id] for commit in commits]
