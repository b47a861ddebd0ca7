"""When each commit began to run, and when a rollback took it out again."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from perfsift.model import Deploy
from perfsift.rootcause.git import Commit, Repository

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


class Timeline:
    def __init__(self, repository: Repository, deploys: Sequence[Deploy]) -> None:
        """`deploys` are in the order of time."""
        self._repository = repository
        self._deploys = deploys
        self._hashes = repository.resolve(deploy.revision for deploy in deploys)
        self._stretches = list(self._find_stretches())
        self._commits = cache(repository.commits)
        self._arrivals = cache(self._find_arrivals)
        if unknown := list(dict.fromkeys(deploy.revision for deploy in deploys if deploy.revision not in self._hashes)):
            log.warning(
                "%s: the repository lacks the deployed revision %s, so commit times serve instead. "
                "Run `git fetch --tags` there (with --unshallow in a shallow clone), or name deploys by commit hash.",
                repository.path,
                repr(unknown[0]) + (f" and {len(unknown) - 1} more" if unknown[1:] else ""),
            )

    def between(self, start: int, end: int) -> list[Arrival]:
        """Both ends are included. Of those with one time, parents come first."""
        return [
            arrival
            for stretch in self._stretches
            if stretch.time is None or stretch.last_unknown is not None or start <= stretch.time <= end
            for arrival in self._arrivals(stretch)
            if start <= arrival.time <= end
        ]

    def running_at(self, time: int) -> str | None:
        """The commit that ran at a time; before the first that is known, that one."""
        if self._deploys:
            latest = max(0, bisect_right(self._deploys, time, key=lambda deploy: deploy.time) - 1)
            if commit := self._hashes.get(self._deploys[latest].revision):
                return commit
        line = _first_parent_line(self._commits(self._repository.head, None)) if self._repository.head else []
        return next((commit.id for commit in reversed(line) if commit.time <= time), line[0].id if line else None)

    def _find_stretches(self) -> Iterator[_Stretch]:
        old, last_unknown = None, None
        for deploy in self._deploys:
            new = self._hashes.get(deploy.revision)
            if new is None:
                last_unknown = deploy.time
                continue
            if old != new and (old or last_unknown is not None):  # nothing is known to precede the very first deploy
                yield _Stretch(old, new, deploy.time, last_unknown)
            old, last_unknown = new, None
        if self._repository.head and (last_unknown is not None or not self._deploys):
            yield _Stretch(old, self._repository.head, None, last_unknown)

    def _find_arrivals(self, stretch: _Stretch) -> list[Arrival]:
        come = self._commits(stretch.new, stretch.old)
        arrivals = []
        if stretch.old and stretch.time is not None and not any(stretch.old in commit.parents for commit in come):
            gone = self._commits(stretch.old, stretch.new)
            arrivals = [Arrival(commit, stretch.time, deployed=True, rolled_back=True) for commit in reversed(gone)]
        twins = self._repository.twins(stretch.old, stretch.new) if stretch.old and arrivals and come else set()
        for commit, merged in zip(come, _merge_times(come), strict=True):
            if stretch.time is not None and (stretch.last_unknown is None or merged > stretch.last_unknown):
                arrivals.append(Arrival(commit, stretch.time, deployed=True))
            elif stretch.old or not self._deploys or merged > self._deploys[0].time:
                arrivals.append(Arrival(commit, merged, deployed=False))
        return [arrival for arrival in arrivals if arrival.commit.id not in twins]


def _first_parent_line(commits: Sequence[Commit]) -> list[Commit]:
    """The commits that the branch itself pointed to, oldest first. `commits` have parents first, so the tip is last."""
    line = list(commits[-1:])
    for commit in reversed(commits):
        if line[-1].parents[:1] == (commit.id,):
            line.append(commit)
    return line[::-1]


def _merge_times(commits: Sequence[Commit]) -> list[int]:
    """When each commit reached the first-parent line."""
    waiting = {commit.id: commit for commit in commits}
    times = {}
    for merge in _first_parent_line(commits):
        brought = [merge.id]
        while brought:
            if commit := waiting.pop(brought.pop(), None):
                times[commit.id] = merge.time
                brought += commit.parents
    return [times[commit.id] for commit in commits]
