"""Puts runs in the order of their commits. Dates do not: a rebase or a cherry-pick keeps the old ones."""

import logging
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from perfsift.bench.measurements import Measurements
from perfsift.core.units import counted
from perfsift.rootcause.git import Repository
from perfsift.tables.order import chronological

_MOST_TIPS = 5

log = logging.getLogger(__name__)


def by_ancestry(series: Sequence[Measurements], repo: Path) -> list[Measurements]:
    """Return the series with their runs in commit order.

    A run whose commit is not in the history that holds most of them stays after the run before it.
    """
    revisions = {
        id(runs): [run.revision for run in runs]
        for runs in {id(history.runs): history.runs for history in series}.values()
    }
    named = list(dict.fromkeys(revision for names in revisions.values() for revision in names if revision))
    with closing(Repository(repo)) as repository:
        positions = _positions(repository, named)
    if not named:
        log.warning("the runs name no commits, so %s cannot order them. Add a column called commit.", repo)
    elif lacking := [revision for revision in named if revision not in positions]:
        remedy = "If the clone is shallow, fetch the whole history. A rebase or a squash also leaves commits behind."
        log.warning(
            "the history in %s lacks %s, such as %s, whose runs keep their places. %s",
            repo,
            counted(len(lacking), "commit"),
            lacking[0],
            remedy,
        )
    orders = {
        key: chronological([np.array([positions.get(name or "", np.nan) for name in names], float)], len(names), False)
        for key, names in revisions.items()
    }
    return [history.take(orders[id(history.runs)]) for history in series]


def _positions(repository: Repository, revisions: Sequence[str]) -> dict[str, int]:
    """Return each revision's position in the history that holds most of them, which need not be checked out."""
    commits = repository.resolve(revisions)
    unseen = list(commits.values())
    best: dict[str, int] = {}
    for attempt in range(_MOST_TIPS):
        if len(best) == len(commits) or not unseen:
            break
        tip = repository.head if repository.head and not attempt else unseen[-1]
        line = {commit.id: position for position, commit in enumerate(repository.commits(tip))}
        best = max(best, {name: line[commit] for name, commit in commits.items() if commit in line}, key=len)
        unseen = [commit for commit in unseen if commit not in line]
    return best


def not_ancestors(repo: Path | None, revision: str | None, others: Collection[str | None]) -> set[str]:
    """Return those of `others` that the repository has but that are not ancestors of `revision`."""
    if not repo or not revision:
        return set()
    with closing(Repository(repo)) as repository:
        commits = repository.resolve([revision, *filter(None, others)])
        line = {commit.id for commit in repository.commits(commits[revision])} if revision in commits else None
    return {name for name, commit in commits.items() if line is not None and commit not in line}
