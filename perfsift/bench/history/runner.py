"""Runs a search on a real benchmark, and saves each run so that the search can resume."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from itertools import starmap
from pathlib import Path

from perfsift.bench.history.command import Benchmark, RunError
from perfsift.bench.history.records import History, Revision, Trial
from perfsift.bench.history.search import Campaign
from perfsift.core.errors import TooLittleDataError
from perfsift.core.git import GitError
from perfsift.core.source import shown
from perfsift.core.units import counted
from perfsift.core.worktree import Worktree, git_folder, open_worktree
from perfsift.state import State
from perfsift.store import Store
from perfsift.tables.numbers import last_number

log = logging.getLogger(__name__)


def map_history(
    campaign: Campaign,
    benchmark: Benchmark,
    repo: Path | None,
    store: Store,
    fresh: bool = False,
    watch: Callable[[int, Revision], None] = lambda *_: None,
) -> History:
    """Return the history that the saved and the new runs give.

    `watch` is called before each run, with the number of those that are done.
    """
    benchmark.check_names(campaign.index_of)
    if repo:  # the default store lies in the current folder, which is likely the user's checkout
        store = Store(git_folder(repo) / "perfsift")
    store.create()  # a store that cannot be written should say so before the first long run
    saved = State(store).trials(os.fsencode((repo or Path()).resolve()), os.fsencode(benchmark.command))
    saved.narrow_to(benchmark.scripts_digest(in_worktree=bool(repo)))
    if fresh:
        saved.forget()
    relevant = (trial for trial in starmap(Trial, saved.read()) if trial.revision in campaign.index_of)
    if trials := [trial for trial in relevant if not benchmark.is_worth_retrying(trial.failure)]:
        log.info("resuming after %s; --fresh starts over", counted(len(trials), "saved run"))

    with ExitStack() as stack:
        worktree = stack.enter_context(open_worktree(repo, campaign.revisions[-1].name)) if repo else None

        def measure(revision: Revision) -> Trial:
            watch(len(trials), revision)
            return _trial(benchmark, revision.name, worktree)

        for trial in campaign.trials(trials, measure):
            saved.add(trial.revision, trial.value, trial.failure)
            trials.append(trial)
    if all(trial.value is None for trial in trials):
        saved.forget(only_failures=True)  # the fault is likelier the command's than the revisions'
        cause = f"no run gave a figure; at {shown(trials[0].revision)} {trials[0].failure}"
        raise TooLittleDataError(cause, "The command must exit with 0 and print a number last.", "--run")
    return campaign.history(trials, benchmark.command)


def _trial(benchmark: Benchmark, revision: str, worktree: Worktree | None) -> Trial:
    try:
        if worktree:
            worktree.check_out(revision)
        line = benchmark.run(revision, worktree.folder if worktree else None)
    except GitError as error:
        return Trial(revision, failure=error.cause)
    except RunError as error:
        return Trial(revision, failure=str(error))
    if (value := last_number(line)) is None:
        return Trial(
            revision, failure=f"it ended with {shown(line)}, which is no figure" if line else "it printed nothing"
        )
    return Trial(revision, value)
