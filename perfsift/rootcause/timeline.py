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
    """A commit starting to run or, if `rolled_back`, ceasing to."""

    commit: Commit
    time: int
    deployed: bool  # otherwise the time is that of the commit, or of its merge
    rolled_back: bool = False


@dataclass(frozen=True)
class _Transition:
    """The step from one known revision to the next. Deploys of unknown revisions may lie between them."""

    old: str | None  # None at the start of the history
    new: str
    time: int | None  # when `new` was deployed; None where it is merely the newest commit
    last_unknown: int | None  # when the last unknown revision was deployed
    kind: str = "full"  # as a deploy's


class Timeline:
    """Dates commits from three sources: deploy records, the samples' revision labels, and failing those commit times.

    A deploy seen in the labels counts from the revision that had the samples until then, so that a wrong record cannot
    take its commits.
    """

    def __init__(self, repository: Repository, deploys: Sequence[Deploy]) -> None:
        """`deploys` are in the order of time."""
        self._repository, self._all = repository, deploys
        self._records = [deploy for deploy in deploys if deploy.replaces is None]
        self._labels = [deploy for deploy in deploys if deploy.replaces is not None]
        resolved = repository.resolve_builds(deploy.revision for deploy in deploys)
        self._commit_times = repository.times(set(resolved.values()))
        self._moving_refs = self._find_moving_refs(resolved)
        self._hashes = {name: id for name, id in resolved.items() if name not in self._moving_refs}
        self._deploys = self._merged_deploys()
        self._transitions = list(self._find_transitions())
        self._commits = cache(repository.commits)
        self._arrivals = cache(self._find_arrivals)
        if unknown := list(dict.fromkeys(deploy.revision for deploy in self._deploys if self._is_lacking(deploy))):
            log.warning(
                "%s: the repository lacks the deployed revision %s, so commit times serve instead. "
                "Push it, or name deploys by commit hash.",
                repository.name,
                repr(unknown[0]) + (f" and {len(unknown) - 1} more" if unknown[1:] else ""),
            )

    def between(self, start: int, end: int) -> list[Arrival]:
        """Returns the arrivals from `start` to `end`, both included. At equal times, parents come first."""
        arrivals = (
            arrival
            for transition in self._transitions
            if transition.time is None or transition.last_unknown is not None or start <= transition.time <= end
            for arrival in self._arrivals(transition)
            if start <= arrival.time <= end
        )
        return list(dict.fromkeys(arrivals))

    def last_deploy(self, start: int, end: int) -> tuple[int, str, str] | None:
        """Returns the time, the old commit and the new one of the last deploy in a span that changed any commit."""
        for step in reversed(self._transitions):
            if step.old and step.time is not None and start <= step.time <= end and self._arrivals(step):
                return step.time, step.old, step.new
        return None

    def unrecorded(self, start: int, end: int) -> list[Arrival]:
        """Returns the commits of a span that may have run by its end, though no deploy says so.

        Each comes at its commit time, and again with the next deploy whose commits are not known. There are none if
        the labels name every revision that ran.
        """
        if not self._deploys:
            return self._past_the_branch(start, end)
        if self._labels_are_complete(end):
            return []
        last = _latest(self._deploys, end)
        running = self._hashes.get(last.revision) if last and not self._is_misdated(last) else None
        if last and last.time == self._deploys[0].time > end - _CANARY_LIFE:  # what it brought is not known
            running = None
        later = next(
            filter(None, (self._hashes.get(deploy.revision) for deploy in self._deploys if deploy.time > end)), None
        )
        unknown_times = [
            deploy.time
            for deploy in self._all
            if deploy.revision not in self._hashes or deploy.time == self._deploys[0].time
        ]
        arrivals = set()
        for tip in filter(None, {self._tip(end), later}):
            commits = self._commits(tip, running)
            for commit, merged in zip(commits, _merge_times(commits), strict=True):
                if start <= merged <= end and commit.parents:
                    arrivals.add(Arrival(commit, merged, deployed=False))
                    following = unknown_times[bisect_right(unknown_times, merged) :][:1]
                    arrivals |= {Arrival(commit, time, deployed=True) for time in following if time <= end}
        return sorted(arrivals, key=lambda arrival: (arrival.time, arrival.commit.id))

    def _past_the_branch(self, start: int, end: int) -> list[Arrival]:
        """Returns the default branch's commits since the last of the clone's branch, which may be abandoned."""
        tip, own = self._repository.default_tip, self._repository.newest
        if not tip or not own or tip == own:
            return []
        last_commit, commits = self._repository.times([own])[own], self._commits(tip, own)
        return [
            Arrival(commit, merged, deployed=False)
            for commit, merged in zip(commits, _merge_times(commits), strict=True)
            if max(start, last_commit) <= merged <= end and commit.parents
        ]

    def lacking_at(self, time: int) -> str | None:
        """Returns the revision last deployed by `time` if the repository lacks it, and otherwise None."""
        return last.revision if (last := _latest(self._all, time)) and self._is_lacking(last) else None

    def left_out(self, start: int, end: int) -> str:
        """Returns why commits made in a span are taken not to have run, or an empty string."""
        repository, last = self._repository, _latest(self._all, end)
        if last and self._labels_are_complete(end):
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
        """Returns the commit that ran at `time`. Before the first known commit, it returns that one."""
        full = [deploy for deploy in self._deploys if deploy.kind == "full"]
        if full and (commit := self._hashes.get((_latest(full, time) or full[0]).revision)):
            return commit
        line = _first_parent_line(self._commits(tip, None)) if (tip := self._tip(time)) else []
        return next((commit.id for commit in reversed(line) if commit.time <= time), line[0].id if line else None)

    def commit_of(self, revision: str | None, time: int) -> str | None:
        """Returns the commit of a revision label, or else of the last deploy. Commit times are too unsure for this."""
        if revision in self._hashes:
            return self._hashes[revision]
        last = _latest(self._records, time)
        return self._hashes.get(last.revision) if last else None

    def _find_moving_refs(self, resolved: dict[str, str]) -> dict[str, str | None]:
        """Returns the deployed names whose commit changes over time, each with its tip if it is a branch."""
        names = {deploy.revision for deploy in self._all}
        moving = {name: self._repository.branch_tip(name) for name in names & self._repository.branches}
        for full in (self._records, [deploy for deploy in self._labels if deploy.kind == "full"]):
            again = {deploy.revision for deploy, later in pairwise(full) if deploy.revision == later.revision}
            for deploy in full:
                if (id := resolved.get(deploy.revision)) and (len(full) == 1 or deploy.revision in again):
                    moving |= {deploy.revision: moving.get(deploy.revision)} if self._may_move(deploy, id) else {}
        return moving

    def _may_move(self, deploy: Deploy, id: str) -> bool:
        """Returns whether a deploy names a tag such as `latest`, or one whose present commit did not exist yet."""
        is_tag = not _holds_hash(deploy.revision, id)
        return is_tag and (not re.search(r"\d", deploy.revision) or deploy.time < self._commit_times[id] - _CLOCK_SLACK)

    def _is_misdated(self, deploy: Deploy) -> bool:
        return deploy.revision in self._hashes and deploy.time < self._commit_times[self._hashes[deploy.revision]]

    def _is_lacking(self, deploy: Deploy) -> bool:
        return (
            bool(deploy.revision) and deploy.revision not in self._hashes and deploy.revision not in self._moving_refs
        )

    def _merged_deploys(self) -> list[Deploy]:
        """Returns records and labels in order of time. A label that confirms a record takes the record's time."""
        records, labels = self._records, self._labels
        merged, has_known_records = (
            self._plausible_records(),
            any(record.revision in self._hashes for record in records),
        )
        for label in labels:
            id, record = self._hashes.get(label.revision), _latest(records, label.time)
            if id and record and self._hashes.get(record.revision) == id and label.time - record.time <= _SAME_DEPLOY:
                merged.append(replace(label, time=record.time))
            elif id or (label.kind == "full" and not has_known_records):
                merged.append(label)
        return sorted(merged, key=lambda deploy: deploy.time)

    def _plausible_records(self) -> list[Deploy]:
        """Returns the deploy records, less those that the labels contradict. Only labels with hashes can."""
        full = [label for label in self._labels if label.kind == "full"]
        hashes = {name for name, id in self._hashes.items() if _holds_hash(name, id)}
        if len({label.revision for label in full} & hashes) < 2:
            return list(self._records)
        seen = defaultdict(list)
        for label in self._labels:
            seen[self._hashes.get(label.revision, label.revision)].append(label.time)

        def is_contradicted(record: Deploy) -> bool:
            around = _latest(full, record.time), _latest(full, record.time + _CANARY_LIFE)
            times = seen[self._hashes.get(record.revision, record.revision)]
            is_seen = any(abs(time - record.time) <= _CANARY_LIFE for time in times)
            return not is_seen and all(label and label.revision in hashes for label in around)

        return [record for record in self._records if not is_contradicted(record)]

    def _labels_are_complete(self, time: int) -> bool:
        """Returns whether all samples of the hours before `time` name their commit."""
        labels = [label for label in self._labels if label.time <= time]
        before = _latest([label for label in labels if label.kind == "full"], time - _CANARY_LIFE)
        recent = [label for label in labels if label.time > time - _CANARY_LIFE]
        return before is not None and all(
            (id := self._hashes.get(label.revision)) and not self._may_move(label, id) for label in (before, *recent)
        )

    def _tip(self, time: int) -> str | None:
        """Returns the tip of the branch that deploys name, or else of the one that the clone follows."""
        last = _latest([deploy for deploy in self._all if self._moving_refs.get(deploy.revision)], time)
        return self._moving_refs[last.revision] if last else self._repository.newest

    def _find_transitions(self) -> Iterator[_Transition]:
        old, last_unknown = None, None
        for deploy in self._deploys:
            new, replaced = self._hashes.get(deploy.revision), self._hashes.get(deploy.replaces or "")
            if new is None:
                last_unknown = deploy.time
                continue
            if replaced and replaced != new:
                yield _Transition(replaced, new, deploy.time, None, deploy.kind)
            elif deploy.kind == "full" and old != new and (old or last_unknown is not None):
                yield _Transition(
                    old, new, deploy.time, last_unknown
                )  # nothing is known to precede the very first deploy
            if deploy.kind == "full":
                old, last_unknown = new, None
        if (last_unknown is not None or not self._deploys) and (tip := self._tip(last_unknown or 0)):
            yield _Transition(old, tip, None, last_unknown)

    def _find_arrivals(self, transition: _Transition) -> list[Arrival]:
        # A host that lags behind rolls nothing back when it appears, and brings nothing when it goes.
        added = [] if transition.kind == "withdrawal" else self._commits(transition.new, transition.old)
        is_ahead = transition.kind == "canary" or any(transition.old in commit.parents for commit in added)
        arrivals = []
        if transition.old and transition.time is not None and not is_ahead:
            removed = self._commits(transition.old, transition.new)
            arrivals = [
                Arrival(commit, transition.time, deployed=True, rolled_back=True) for commit in reversed(removed)
            ]
        cherry_picks = (
            self._repository.cherry_picks(transition.old, transition.new)
            if transition.old and arrivals and added
            else set()
        )
        for commit, merged in zip(added, _merge_times(added), strict=True):
            if transition.time is not None and (transition.last_unknown is None or merged > transition.last_unknown):
                arrivals.append(Arrival(commit, transition.time, deployed=True))
            elif transition.old or not self._deploys or merged > self._deploys[0].time:
                arrivals.append(Arrival(commit, merged, deployed=False))
        return [arrival for arrival in arrivals if arrival.commit.id not in cherry_picks]


def _holds_hash(name: str, id: str) -> bool:
    return id.startswith(name.lower()) or id[:7] in name


def _latest(deploys: Sequence[Deploy], time: int) -> Deploy | None:
    """Returns the last deploy at or before `time`."""
    return deploys[count - 1] if (count := bisect_right(deploys, time, key=lambda deploy: deploy.time)) else None


def _first_parent_line(commits: Sequence[Commit]) -> list[Commit]:
    """Returns the first-parent history, oldest first. `commits` have parents first, so the tip is last."""
    line = list(commits[-1:])
    for commit in reversed(commits):
        if line[-1].parents[:1] == (commit.id,):
            line.append(commit)
    return line[::-1]


def _without_outliers(times: Sequence[int]) -> Iterator[int]:
    """Yields commit times. One before both predecessors, or after both successors, takes its neighbour's."""
    for at, time in enumerate(times):
        earlier, later = times[max(at - 2, 0) : at], times[at + 1 : at + 3]
        if len(earlier) == 2 and time < earlier[0] <= earlier[1]:
            yield earlier[1]
        else:
            yield later[0] if len(later) == 2 and later[0] <= later[1] < time else time


def _merge_times(commits: Sequence[Commit]) -> list[int]:
    """Returns for each commit when it was merged into the first-parent history."""
    waiting = {commit.id: commit for commit in commits}
    times = {}
    line = _first_parent_line(commits)
    for merge, time in zip(line, _without_outliers([commit.time for commit in line]), strict=True):
        reached = [merge.id]
        while reached:
            if commit := waiting.pop(reached.pop(), None):
                times[commit.id] = time
                reached += commit.parents
    return [times[commit.id] for commit in commits]
