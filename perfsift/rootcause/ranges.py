"""The commits that lead from one revision to another."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from perfsift.core.model import Change
from perfsift.rootcause.changelog import rolled_back
from perfsift.rootcause.commit_reader import CommitReader
from perfsift.rootcause.git import Repository

_MOST_COMMITS = 500

log = logging.getLogger(__name__)


def changes_between(repository: Repository, revisions: Sequence[set[str]]) -> tuple[frozenset[str], list[Change]]:
    """Return the files of both sides and, if each side is one commit, the commits from the first to the second."""
    commits = repository.resolve_builds(revision for side in revisions for revision in side if revision)
    old, new = ({commits.get(revision) for revision in side} for side in revisions)
    if len(old) > 1 or len(new) > 1 or not (before := old.pop()) or not (after := new.pop()):
        return repository.files(repository.head) if repository.head else frozenset(), []
    files = repository.files(before) | repository.files(after)
    added, dropped = repository.commits(after, before), repository.commits(before, after)
    if len(added) + len(dropped) > _MOST_COMMITS:
        log.info("the revisions are over %d commits apart, so only the samples tell what moved", _MOST_COMMITS)
        return files, []
    reader = CommitReader(repository)
    changes = list(reader.read(added).values())
    changes += map(rolled_back, reader.read(dropped).values())
    return files, [replace(change, time=0, deployed=True) for change in changes]
