"""Gathers a service's releases with their stored checks, for the pages and the API."""

import time
from dataclasses import replace

from perfsift.config import Config
from perfsift.core.measure import COST_TYPES, ProfileType
from perfsift.core.releases import ReleaseCheck
from perfsift.queries.comparing import same_revisions
from perfsift.scan.releases.due import LONGEST, Progress
from perfsift.scan.services import repository_of
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.rollouts import Rollout

MOST_RELEASES = 100


def list_releases(config: Config, name: str) -> list[ReleaseCheck]:
    """Return the newest releases first, each with its stored check, or undecided if it has none. No sample is read.

    As for `perfsift check`, that is the check of the first type in which it is slower, or else of the main type.
    """
    state = State.of(config)
    main = state.store.main_type(name)
    slower = [check for check in state.releases.of(name) if check.verdict == "slower" and check.type != main]
    slower.sort(key=lambda check: COST_TYPES.index(check.type))

    def worst(check: ReleaseCheck) -> ReleaseCheck:
        same = (other for other in slower if other.revision == check.revision)
        same = (other for other in same if other.started <= check.as_of and check.started <= other.as_of)
        other = next(same, None)
        if not other or (check.verdict == "slower" and not other.has_calls_in_turn):
            return check
        return replace(other, started=check.started, endpoints=check.endpoints)

    return [worst(check) for check in _releases_in(config, name, main)]


def _releases_in(config: Config, name: str, type: ProfileType) -> list[ReleaseCheck]:
    service, now = config.service(name), int(time.time())
    progress = Progress.of(State.of(config), name, service, now, type)

    def unchecked(rollout: Rollout) -> ReleaseCheck:
        control = progress.history.control_of(rollout)
        is_due = config.server.schedule and service.check.automatic and rollout.first >= now - LONGEST
        reason = "the server checks it next" if is_due else "the server did not check it"
        check = ReleaseCheck(
            service=name, revision=rollout.revision, started=rollout.first, as_of=rollout.first, type=type
        )
        if not control:
            return replace(check, reason="it is the first revision that was seen, so there is none to compare it with")
        return replace(check, control=control.revision, reason=reason)

    rollouts = progress.history.rollouts[-MOST_RELEASES:]
    checks = [*progress.checks, *(unchecked(rollout) for rollout in rollouts if not progress.check_of(rollout))]
    return list(map(progress.with_ending, sorted(checks, key=lambda check: -check.started)[:MOST_RELEASES]))


def check_of_revision(config: Config, name: str, revision: str, started: int | None = None) -> ReleaseCheck:
    """Return the stored check of a revision, by any name of its commit: the roll-out nearest `started`, or the newest.

    One that has sent nothing is undecided, as it may be about to.
    """
    checks, now = list_releases(config, name), int(time.time())
    known = list(dict.fromkeys(check.revision for check in checks))
    if not (same := same_revisions(revision, known, None)):
        with repository_of(Store.of(config), config.service(name)) as repository:
            same = same_revisions(revision, known, repository)
    if own := [check for check in checks if check.revision in same]:
        return own[0] if started is None else min(own, key=lambda check: abs(check.started - started))
    reason = f"none of its newest {MOST_RELEASES} releases has this revision"
    if len(checks) < MOST_RELEASES:
        reason = "no samples have this revision yet"
    return ReleaseCheck(service=name, revision=revision, started=now, as_of=now, reason=reason)
