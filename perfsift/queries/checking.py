"""Finds the release and the control that `check` is asked about, and checks them."""

from contextlib import suppress

from perfsift.config import Config
from perfsift.core.errors import InputError
from perfsift.core.measure import ProfileType
from perfsift.core.releases import ReleaseCheck
from perfsift.queries.comparing import same_revisions
from perfsift.report.words import short_revision
from perfsift.rootcause.git import Repository
from perfsift.scan.releases.checking import Checker
from perfsift.scan.releases.history import History
from perfsift.scan.services import recorded_changes, repository_of, service_names
from perfsift.state import State
from perfsift.store.rollouts import Rollout

_MOST_NAMED = 3
_NO_REVISIONS = "no samples name their revision yet. Ingest them with --revision, set `revision`, or record deploys"


def only_service(config: Config, name: str | None, type: ProfileType = "cpu") -> str:
    """Return the service that is named, or else the only one."""
    if name and name in State.of(config).store.services(type):
        return name
    if len(names := service_names(config, [name] if name else [])) != 1:
        cause = f"there are several services: {', '.join(names)}" if names else "there is no service"
        raise InputError(cause, "Name one with --service." if names else "Record or ingest its profiles first.")
    return names[0]


def check_types(
    config: Config,
    name: str,
    revision: str | None,
    against: str | None,
    as_of: int,
    type: ProfileType | None = None,
    fetch: bool = False,
) -> ReleaseCheck:
    """Return the check of one type, or else of the first of the service's types in which the release is slower.

    If it is in none, the verdict is that of its main type. Others that were not recorded for it do not hold that up.
    """
    first, *others = [type] if type else State.of(config).store.cost_types(name) or ["cpu"]
    main = check_revision(config, name, revision, against, as_of, first, fetch)
    for other in others if main.control else ():
        with suppress(InputError):  # the control has no profiles of this type
            check = check_revision(config, name, main.revision, main.control, as_of, other)
            if check.verdict == "slower" and (main.verdict != "slower" or check.has_calls_in_turn):
                return check
    return main


def check_revision(
    config: Config,
    name: str,
    revision: str | None,
    against: str | None,
    as_of: int,
    type: ProfileType = "cpu",
    fetch: bool = False,
) -> ReleaseCheck:
    """Return the check of a revision's latest roll-out, by default the newest revision's.

    One that has sent nothing is undecided, as it may be about to.
    """
    state, service = State.of(config), config.service(name)
    witnesses = {type, "resident"} if type == "memory" else {type}  # a process that does not grow sends only its size
    if type != "cpu" and witnesses.isdisjoint(state.store.types(name)):
        reason = f"it has no `{type}` profiles yet. Ingest some or, for `wait` and `memory`, list them in `agent.types`"
        return ReleaseCheck(service=name, revision=revision or "", started=as_of, as_of=as_of, type=type, reason=reason)
    history = History.of(state, name, service, as_of, type)
    with repository_of(
        state.store, service, fetch, [rollout.revision for rollout in history.rollouts[-2:]]
    ) as repository:
        newest = next(reversed(history.rollouts), None)
        if not (release := _named(revision, history, repository) if revision else newest):
            reason = f"no samples have this revision yet; {_known(history)}" if revision else _NO_REVISIONS
            return ReleaseCheck(
                service=name, revision=revision or "", started=as_of, as_of=as_of, type=type, reason=reason
            )
        control = history.control_of(release)
        if against:
            earlier = History([rollout for rollout in history.rollouts if rollout.first <= release.last])
            if not (control := _named(against, earlier, repository) or _named(against, history, repository)):
                raise InputError(f"no samples have this revision; {_known(history)}", "Name another.", against)
            if control.revision == release.revision:
                raise InputError("it is the revision that is checked", "Name another, or leave it out.", "--against")
        config_changes = recorded_changes(state, name, service)[1]
        return Checker(state.store, name, service, repository, type, config_changes).check(release, control, as_of)


def _named(revision: str, history: History, repository: Repository | None) -> Rollout | None:
    known = list(dict.fromkeys(rollout.revision for rollout in history.rollouts))
    return history.latest_of(same_revisions(revision, known, repository))


def _known(history: History) -> str:
    newest = list(dict.fromkeys(short_revision(rollout.revision) for rollout in reversed(history.rollouts)))
    return f"the newest are {', '.join(newest[:_MOST_NAMED])}" if newest else "none has a revision at all"
