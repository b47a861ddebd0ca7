"""Checks and records what people say of regressions."""

import re
from collections.abc import Sequence
from dataclasses import replace

from perfsift.config import Config
from perfsift.core.causes import Cause
from perfsift.core.errors import InputError
from perfsift.core.units import WEEK
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import NO_CAUSE, Action, Precision, Triage
from perfsift.rootcause.excerpts import with_diff
from perfsift.scan.services import open_changes, recorded_changes, repository_of
from perfsift.state import State
from perfsift.store import Store

LONGEST = {"by": 200, "assignee": 200, "ticket": 2000, "cause": 255, "duplicate_of": 200, "note": 10_000}

_SHORTEST_PREFIX = 4
_SURROGATE = re.compile("[\ud800-\udfff]")


class UnknownRegressionError(InputError):
    """No regression has this id."""


def measured_precision(state: State, services: Sequence[str] = ()) -> Precision:
    """Returns the share of real regressions among the judged reports of these services, or of all."""
    regressions = [
        regression for regression in state.regressions.briefs() if not services or regression.service in services
    ]
    return Precision.of(regressions, state.triage.read())


def find_regression(state: State, id: str) -> Regression:
    """Returns the regression with this id, or the only one whose id begins so."""
    id = _SURROGATE.sub("\ufffd", id.strip())
    if found := state.regressions.by_id([id]):
        return found[0]
    ids = (
        [regression.id for regression in state.regressions.briefs() if regression.id.startswith(id)]
        if len(id) >= _SHORTEST_PREFIX
        else []
    )
    if len(ids) == 1:
        return state.regressions.by_id(ids)[0]
    if ids:
        raise UnknownRegressionError(f"{len(ids)} regressions' ids begin with {id!r}", "Give more of the id.")
    raise UnknownRegressionError(f"no regression has the id {id[:80]!r}", "`perfsift report --all` lists them.")


def record(config: Config, id: str, wanted: Action, seen: int | None = None) -> None:
    """Adds to the record what `wanted` changes, if anything.

    `seen` is how many actions its form knew of. A form that is sent twice leaves its note once.
    """
    state = State.of(config)
    regression, log, action = find_regression(state, id), state.triage, _tidied(wanted)
    if action.duplicate_of and action.mark not in (None, "duplicate"):
        raise InputError(f"a regression that is {action.mark} is no duplicate", "Give only one of the two.")
    with state.store.locked(None, "triage"):  # or two regressions could become duplicates of each other
        if action.duplicate_of or action.mark == "duplicate":
            action = replace(action, mark="duplicate", duplicate_of=_original(state, regression, action.duplicate_of))
        if action.cause and action.cause != NO_CAUSE:
            change = _change(config, regression, action.cause)
            action = replace(action, cause=change.id, change=change)
        triage = log.read(regression.id)[regression.id]
        if seen is not None and (action.by, action.note) in [(past.by, past.note) for past in triage.actions[seen:]]:
            action = replace(action, note="")
        action = _without_repeats(replace(action, size=regression.size), triage, regression)
        if action != Action(action.time, action.by, size=action.size):
            log.add(regression.id, action)


def _tidied(action: Action) -> Action:
    for name, longest in LONGEST.items():
        if (given := getattr(action, name)) is not None:
            if len(text := _SURROGATE.sub("\ufffd", given).replace("\r\n", "\n").strip()) > longest:
                raise InputError(f"this has over {longest:,} characters", "Shorten it.", name)
            action = replace(action, **{name: text})  # type: ignore[arg-type]
    return replace(action, duplicate_of=action.duplicate_of or None)


def _without_repeats(action: Action, triage: Triage, regression: Regression) -> Action:
    """Returns the action without the fields that would change nothing."""
    if (action.mark, action.duplicate_of or "") == (triage.mark, triage.duplicate_of):
        action = action if triage.is_outgrown(regression) else replace(action, mark=None, duplicate_of=None)
    if action.cause == triage.cause:
        action = replace(action, cause=None, change=None)
    return replace(
        action,
        assignee=None if action.assignee == triage.assignee else action.assignee,
        ticket=None if action.ticket == triage.ticket else action.ticket,
    )


def _original(state: State, regression: Regression, id: str | None) -> str:
    if not id:
        raise InputError("a duplicate needs its original", "Give the id of the regression that it repeats.")
    try:
        original = link = find_regression(state, id).id
    except UnknownRegressionError as error:  # it is the request that is wrong, not its address
        raise InputError(error.cause, error.remedy) from None
    while link and link != regression.id:
        link = state.triage.read(link)[link].duplicate_of
    if link:
        raise InputError("that would make it a duplicate of itself", "Name the regression that stays open.", id)
    return original


def _change(config: Config, regression: Regression, id: str) -> Cause:
    """Returns the ranked cause, config change or commit with this id. Without a repository, any id is accepted."""
    service, reason = config.service(regression.service), "It was named in triage."
    for cause in regression.causes:
        if cause.id == id or (cause.kind == "commit" and len(id) >= _SHORTEST_PREFIX and cause.id.startswith(id)):
            return replace(cause, score=1, reason=f"{cause.reason} {reason}")
    for change in recorded_changes(State.of(config), regression.service, service)[1]:
        if change.id == id:
            return Cause(id, "config", change.title, 1, 1, reason, change.time)
    if not service.repo:
        return Cause(
            id, "commit" if re.fullmatch("[0-9a-f]{7,64}", id) else "config", "", 1, 1, reason, regression.started
        )
    with repository_of(Store.of(config), service) as repository:
        is_new = not (repository and repository.resolve([id]))
    with repository_of(Store.of(config), service, fetch=is_new) as repository:
        if not repository or not (commit := repository.resolve([id]).get(id)):
            remedy = f"Give a commit of the service's repository, a config change's id, or `{NO_CAUSE}`."
            raise InputError(f"there is no change named {id!r}", remedy, "cause")
        message, time = repository.message(commit), repository.commits(commit, f"{commit}^@")[-1].time
        cause = Cause(commit, "commit", message.title, 1, 1, reason, time, message.author)
        return with_diff(_as_deployed(config, regression, cause), repository.diff)


def _as_deployed(config: Config, regression: Regression, cause: Cause) -> Cause:
    """Returns the cause with the time of its deploy or rollback that was nearest to the regression's start."""
    service = config.service(regression.service)
    with open_changes(State.of(config), regression.service, service) as changes:
        arrivals = changes.between(regression.started - WEEK, regression.settled + service.bin, only=cause.id)
    if not arrivals:
        return cause
    nearest = min(arrivals, key=lambda change: abs(change.time - regression.started))
    return replace(cause, title=nearest.title, time=nearest.time, rolled_back=nearest.rolled_back)
