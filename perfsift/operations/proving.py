"""Proves a regression's cause by running a workload at its suspects, and records what was found."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from perfsift.config import Config, Service
from perfsift.core.causes import Cause, Proof
from perfsift.core.errors import ConfigError, InputError
from perfsift.core.units import DAY
from perfsift.profiler.paired_runs import RATE, Workload, open_paired_runs
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Action
from perfsift.rootcause.changelog import ROLLED_BACK
from perfsift.rootcause.commit_reader import CommitReader
from perfsift.rootcause.excerpts import with_diff
from perfsift.rootcause.git import Repository
from perfsift.rootcause.proof import Comparison, Investigation, RunFailedError, Suspect
from perfsift.rootcause.sources import mirror_of
from perfsift.scan.services import open_changes, repository_of
from perfsift.state import State

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """What an attempt at a proof found."""

    comparisons: list[Comparison] = field(default_factory=list)
    cause: Cause | None = None  # the proven one
    measured: tuple[str, ...] = ()  # the frames that stood for the subroutine

    @property
    def is_reproduced(self) -> bool:
        return self.comparisons[0].outcome == "slower"


def prove(
    config: Config, regression: Regression, workload: Workload, most_runs: int, show: Callable[[Comparison], object]
) -> Findings:
    """Tries the regression's suspects, then bisects its release. The result is added to its triage record."""
    state, service, findings = State.of(config), config.service(regression.service), Findings()
    if regression.measure.type != "cpu":
        remedy = "Give the id of a regression in CPU profiles. For a benchmark, see `perfsift history`."
        raise InputError("only a rise in CPU time can be proven", remedy, regression.id)
    if not service.repo:
        raise ConfigError("the service has no repository", "Set its `repo`.", regression.service)

    def on_result(comparison: Comparison) -> None:
        findings.comparisons.append(comparison)
        show(comparison)

    with repository_of(state.store, service, fetch=True) as repository:
        if not repository:
            raise ConfigError("its repository has never been reached", "Run `perfsift doctor`.", regression.service)
        old, new = _release(state, service, regression, repository)
        listed = list(_listed_suspects(repository, state.triage.read()[regression.id].applied(regression).causes))
        commits = {old, new, *(suspect.id for suspect in listed)}
        place = _checkout_source(state, service, repository, commits)
        with open_paired_runs(place, repository.prefix, new, workload) as runs:
            investigation = Investigation(regression, runs.pairs, most_runs, on_result)
            try:
                is_reproduced = investigation.reproduces(old, new)
            except RunFailedError as failure:
                remedy = "It runs in a fresh checkout: give --setup to install or build there, or a longer --timeout."
                raise InputError(f"the command failed at {failure.args[0][:10]}: {failure.args[1]}", remedy) from None
            cleared = []
            for suspect in _suspects(investigation, repository, listed, (old, new), is_reproduced):
                result = investigation.try_suspect(suspect)
                cleared += [suspect.id] * (result.outcome == "cleared")
                if result.outcome == "proven":
                    findings.cause = _proven(repository, regression, suspect, result, workload.run)
                    break
    findings.measured, cause = investigation.frames, findings.cause
    if cause or cleared:
        action = Action(int(time.time()), "perfsift prove", cause=cause.id if cause else None, size=regression.size)
        state.triage.add(regression.id, replace(action, change=cause, cleared=tuple(cleared)))
    return findings


def _release(state: State, service: Service, regression: Regression, repository: Repository) -> tuple[str, str]:
    """Returns the commits that ran before and after the rise. Without a deploy, those of the day before it count."""
    ends: tuple[str | None, str | None]
    if regression.deploy and not regression.is_gradual:
        ends = regression.deploy.previous, regression.deploy.revision
    else:
        with open_changes(state, regression.service, service) as changes:
            ends = changes.running_at(regression.started - DAY), changes.running_at(regression.settled + service.bin)
    old, new = (repository.resolve([end]).get(end) if end else None for end in ends)
    if old and old == new:  # its deploy may have gone unrecorded
        for suspect in _listed_suspects(repository, regression.causes):
            return suspect.old, suspect.new
    if not old or not new or old == new:
        remedy = "Record your deploys, or name a suspect with `perfsift triage --cause`."
        raise InputError("no commit is known to have arrived when it began", remedy, regression.id)
    return old, new


def _listed_suspects(repository: Repository, causes: Iterable[Cause]) -> Iterator[Suspect]:
    for cause in causes:
        if cause.kind == "commit" and (id := repository.resolve([cause.id]).get(cause.id)):
            commit = repository.commits(id, f"{id}^@")[-1]
            yield from [Suspect.of(commit, cause.rolled_back)] if commit.parents else ()


def _suspects(
    investigation: Investigation,
    repository: Repository,
    listed: list[Suspect],
    release: tuple[str, str],
    is_reproduced: bool,
) -> Iterator[Suspect]:
    """Yields the listed suspects and then, if they are used up, the one that bisection finds."""
    old, new = release
    is_rollback = not (commits := repository.commits(new, old))
    commits = commits or repository.commits(old, new)
    inside = {commit.id for commit in commits}
    yield from (suspect for suspect in listed if is_reproduced or suspect.id not in inside)
    if is_reproduced:
        wanted = {id for id, change in CommitReader(repository).read(commits).items() if change.files}
        found = investigation.bisect(new if is_rollback else old, commits, wanted, is_rollback)
        if found and found.parents and (suspect := Suspect.of(found, is_rollback)) not in listed:
            yield suspect


def _checkout_source(state: State, service: Service, repository: Repository, commits: set[str]) -> Path:
    """Returns the clone if it has the commits, or else the copy of its remote. It refuses unmerged commits."""
    for commit in sorted(commits):
        if not repository.is_published(commit):  # anyone who can send a profile can name a revision
            remedy = "Its code would be run. If you trust it, give it a branch or a tag."
            raise InputError("this commit is on no branch or tag", remedy, commit[:10])
    assert service.repo
    mirror = mirror_of(service.repo, state.store.repositories)
    return mirror.path if mirror and mirror.exists else repository.path


def _proven(
    repository: Repository, regression: Regression, suspect: Suspect, result: Comparison, command: str
) -> Cause:
    proof = Proof(command, *result.whole, result.in_subroutine.rise, result.samples / RATE, result.runs)
    known = next((cause for cause in regression.causes if cause.id == suspect.id), None)
    if not known:
        message, is_rolled_back = repository.message(suspect.id), suspect.id == suspect.old
        arrived = regression.deploy.time if regression.deploy else repository.times([suspect.id])[suspect.id]
        title = ROLLED_BACK * is_rolled_back + message.title
        known = Cause(suspect.id, "commit", title, 1, 1, "", arrived, message.author, rolled_back=is_rolled_back)
    return with_diff(replace(known, score=1, support=1, proof=proof), repository.diff)
