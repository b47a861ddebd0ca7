"""Everything that may have caused a regression of one service, by the time at which it began to run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Self

from perfsift.core.causes import Listed, Release
from perfsift.core.errors import PerfsiftError
from perfsift.core.model import Change, Deploy, Reader
from perfsift.core.units import DAY
from perfsift.rootcause.commit_reader import CommitReader
from perfsift.rootcause.edits import undone
from perfsift.rootcause.git import Repository
from perfsift.rootcause.owners import PLACES, Owners
from perfsift.rootcause.readers import ReaderSearch
from perfsift.rootcause.reverts import without_reverts
from perfsift.rootcause.timeline import Arrival, Timeline

ROLLED_BACK = "Rolled back: "

_MOST_LISTED = 100  # commits of a release


class ChangeLog:
    """Reads from git only what is asked for, and each commit once. Not for several threads at a time."""

    def __init__(
        self,
        repository: Repository | None,
        deploys: Sequence[Deploy],
        config_changes: Sequence[Change],
        stale: PerfsiftError | None = None,
    ) -> None:
        """`stale` is what kept the repository from being up to date."""
        self._deploys = sorted(deploys, key=lambda deploy: deploy.time)
        self._config_changes = list(config_changes)
        self._repository, self.stale = repository, stale
        if self._repository:
            self._timeline = Timeline(self._repository, self._deploys)
            self._reader = CommitReader(self._repository)
            self._search = ReaderSearch(self._repository)
            self._readers: dict[str, tuple[Reader, ...]] = {}  # by the change's id
            self._files = lru_cache(16)(self._repository.files)

    def between(self, start: int, end: int, only: str = "") -> list[Change]:
        """The commits and config changes with `start <= time <= end`, oldest first.

        A commit appears each time that it was deployed or rolled back. With `only`, no other change does.
        """
        changes = [change for change in self._config_changes if start <= change.time <= end]
        changes = [change for change in changes if only in ("", change.id)]
        if self._repository:
            for change in changes:
                self._find_readers([change], lambda last: self._timeline.running_at(last.time))
            changes = [replace(change, readers=self._readers[change.id]) for change in changes]
            changes += self._read(
                [arrival for arrival in self._timeline.between(start, end) if only in ("", arrival.commit.id)]
            )
        return sorted(changes, key=lambda change: change.time)

    def times(self, start: int, end: int) -> tuple[int, ...]:
        """Returns when anything was deployed or set within a span."""
        records: list[Deploy | Change] = [*self._deploys, *self._config_changes]
        return tuple(sorted({record.time for record in records if start <= record.time <= end}))

    def unrecorded(self, start: int, end: int) -> list[Change]:
        """The commits of a span that may have run by its end, though no deploy says so."""
        return self._read(self._timeline.unrecorded(start, end)) if self._repository else []

    def gap(self, start: int, end: int) -> str:
        """Returns why the commits that ran at the end of a span may not all be known, or an empty string."""
        if self.stale:
            return f"the newest commits may be missing, as {self.stale.cause}"
        if not self._repository:
            return ""
        if not self._repository.newest:
            return "the repository has no commits"
        if lacking := self._timeline.lacking_at(end):
            return f"the repository lacks the deployed revision {lacking!r}, and commit times point to no change"
        if any(time >= start for time in self._repository.shallow_times()):
            return "the clone is shallow, and lacks commits of that time"
        return "" if self._timeline.between(start, end) else self._timeline.left_out(start, end)

    def _read(self, arrivals: Sequence[Arrival]) -> list[Change]:
        commits = self._reader.read(arrival.commit for arrival in arrivals)
        arrivals = [arrival for arrival in arrivals if arrival.commit.id in commits]
        changes = []
        for (is_deployed, _), group in groupby(arrivals, _batch):
            together = list(group)
            self._find_readers([commits[arrival.commit.id] for arrival in together], lambda last: last.id)
            arrived = [_arrived(commits[arrival.commit.id], arrival) for arrival in together]
            arrived = [replace(change, readers=self._readers[change.id]) for change in arrived]
            changes += without_reverts(arrived) if is_deployed else arrived
        return changes

    def _find_readers(self, changes: Sequence[Change], revision_of: Callable[[Change], str | None]) -> None:
        """Searches the code as it was after the last of the changes, unless all are known."""
        if new := [change for change in changes if change.id not in self._readers]:
            revision = revision_of(changes[-1])
            found = self._search.with_readers(new, revision) if revision else new
            self._readers |= {change.id: change.readers for change in found}

    def release(self, start: int, end: int) -> Release | None:
        """Returns the last deploy from `start` to `end` that changed the code, with its commits."""
        if not self._repository or not (deploy := self._timeline.last_deploy(start, end)):
            return None
        time, previous, revision = deploy
        changes = [change for change in self.between(time, time) if change.kind == "commit" and change.deployed]
        commits = [Listed(change.id, change.title, change.author) for change in reversed(changes) if change.files]
        return Release(revision, previous, time, tuple(commits[:_MOST_LISTED]), len(commits))

    def running_at(self, time: int) -> str | None:
        return self._timeline.running_at(time) if self._repository else None

    def files(self, at: int) -> frozenset[str]:
        """Every path in the repository as it ran at a time."""
        commit = self.running_at(at)
        return self.files_of(commit) if commit else frozenset()

    def files_of(self, commit: str) -> frozenset[str]:
        return self._files(commit)

    def commit_of(self, revision: str | None, time: int) -> str | None:
        """Returns the commit that samples came from, if their revision or a deploy says so."""
        return self._timeline.commit_of(revision, time) if self._repository else None

    def source(self, commit: str, path: str) -> list[str]:
        """Returns a file's lines, stripped."""
        content = self._repository and self._repository.file(commit, self._repository.prefix + path)
        return [line.decode(errors="replace").strip() for line in (content or b"").splitlines()]

    def diff(self, commit: str, files: Sequence[str] = (), reverse: bool = False) -> str:
        """A commit's unified diff, of `files` only if any are given. It is empty for what is no commit here."""
        found = self._repository.resolve([commit]).get(commit) if self._repository else None
        return self._repository.diff(found, files, reverse) if self._repository and found else ""

    def owners(self) -> Owners:
        """Returns the rules of the newest commit's CODEOWNERS."""
        if (repository := self._repository) and (tip := repository.newest):
            for place in PLACES:
                if (data := repository.file(tip, place)) is not None:
                    return Owners(data, repository.files(tip), repository.prefix, f"{repository.name}: {place}")
        return Owners()

    def close(self) -> None:
        if self._repository:
            self._repository.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def rolled_back(change: Change) -> Change:
    """The change that taking a commit out makes."""
    edits = tuple(map(undone, change.edits))
    upgrades = tuple(replace(upgrade, old=upgrade.new, new=upgrade.old) for upgrade in change.upgrades)
    return replace(change, title=ROLLED_BACK + change.title, edits=edits, upgrades=upgrades, rolled_back=True)


def _batch(arrival: Arrival) -> tuple[bool, int]:
    """Commits are handled together by deploy or, where none is known, by day."""
    return arrival.deployed, arrival.time if arrival.deployed else arrival.time // DAY


def _arrived(change: Change, arrival: Arrival) -> Change:
    change = rolled_back(change) if arrival.rolled_back else change
    return replace(change, time=arrival.time, deployed=arrival.deployed)
