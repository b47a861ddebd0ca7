"""Checks each new release until it is decided, reports what is slower, and closes that when it is taken out."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from perfsift.config import Service
from perfsift.core.causes import SURE, Release
from perfsift.core.findings import Verdict
from perfsift.core.measure import Measure, ProfileType
from perfsift.core.releases import ReleaseCheck, ReleaseDifference
from perfsift.core.requests import ENDPOINT
from perfsift.regressions.life import Life, Status
from perfsift.regressions.regression import Regression
from perfsift.scan.amounts.warnings import in_its_unit, other_side
from perfsift.scan.releases.checking import Checker
from perfsift.scan.releases.due import Progress
from perfsift.scan.requests import pull_requests
from perfsift.scan.services import recorded_changes, repository_of
from perfsift.state import State

SCAN = "check"  # what a regression has for its scan's name, until a scan confirms it

_FIXED = 0.75  # of a regression's rise: a release that takes back so much ends it


def follow_releases(
    state: State, name: str, service: Service, now: int, type: ProfileType = "cpu"
) -> list[ReleaseCheck]:
    """Bring the checks and their regressions up to date, and return the checks whose verdict is new."""
    news = []
    with state.store.locked(name, "checking"):
        progress = Progress.of(state, name, service, now, type)
        if due := progress.due(now):
            pull_requests(state.store, name, service, now)
            is_new = any(not (old := progress.check_of(rollout)) or not old.commits for rollout in due)
            config_changes = recorded_changes(state, name, service)[1]
            with repository_of(state.store, service, is_new, [rollout.revision for rollout in due]) as repository:
                checker = Checker(state.store, name, service, repository, type, config_changes)
                for rollout in due:
                    earlier = progress.check_of(rollout)
                    check = checker.check(rollout, progress.history.control_of(rollout), rollout.last + 1)
                    check, changed = _reported(check, earlier, state.regressions.all(name), service.check.margin, now)
                    state.releases.save(check, changed, earlier)
                    news += [check] * (check.verdict != (earlier.verdict if earlier else "undecided"))
            progress = Progress.of(state, name, service, now, type)
        for check in progress.checks:
            if (ended := progress.with_ending(check)) != check:
                state.releases.save(ended)
        gone = ((regression, progress.taken_out(regression)) for regression in _known(state, name, type))
        if closed := [replace(old, life=old.life.recover(time)) for old, time in gone if time]:
            state.regressions.save(closed)
    return news


def _known(state: State, name: str, type: ProfileType) -> list[Regression]:
    return [regression for regression in state.regressions.all(name) if regression.measure.type == type]


def _reported(
    check: ReleaseCheck, earlier: ReleaseCheck | None, everything: Sequence[Regression], margin: float, now: int
) -> tuple[ReleaseCheck, list[Regression]]:
    """Return the check with the id of each slower difference, and the regressions that it opens, sharpens or ends.

    A verdict of "slower" stands, as the test's error rate is that of ever saying so.
    """
    known = [regression for regression in everything if regression.measure.type == check.type]
    if earlier and earlier.slower and not check.slower:
        check = _carried_on(earlier, check)
        own = (old for old in known if old.release == check.revision and old.is_canary != check.is_canary)
        return check, [replace(old, labels=_endpoint_label(old) | _labels(check)) for old in own]
    changed, ids = list(_fixed(check, known)), dict[str, str]()
    if earlier and _is_still_fine(earlier, check, margin):
        return _carried_on(earlier, check), changed
    for leader, *others in _by_cause(check.slower):
        if not (regression := other_side(check, leader, everything)):
            changed.append(regression := _as_regression(check, leader, others, known, now))
        ids |= {found.subroutine: regression.id for found in (leader, *others)}
    differences = (
        replace(found, regression=ids[found.subroutine]) if found.kind == "slower" else found
        for found in check.differences
    )
    return replace(check, differences=tuple(differences)), changed


def _is_still_fine(earlier: ReleaseCheck, check: ReleaseCheck, margin: float) -> bool:
    """Return whether only noise has made a fine release undecided: a bound near the margin wanders across it."""
    if (earlier.verdict, check.verdict) != ("fine", "undecided") or check.ruled_out is None:
        return False
    has_risen = check.ruled_out > (earlier.ruled_out or 0) + margin
    return not has_risen and all(found.kind != "traffic" for found in check.differences)


def _carried_on(earlier: ReleaseCheck, check: ReleaseCheck) -> ReleaseCheck:
    return replace(earlier, started=check.started, as_of=check.as_of, share=check.share)


def _by_cause(slower: Sequence[ReleaseDifference]) -> list[list[ReleaseDifference]]:
    """Return the differences in groups, keeping their order. Those that surely have one cause are one regression."""
    groups: dict[str | int, list[ReleaseDifference]] = {}
    for at, found in enumerate(slower):
        is_sure = found.causes and found.causes[0].score >= SURE
        groups.setdefault(found.causes[0].id if is_sure else at, []).append(found)
    return list(groups.values())


def _as_regression(
    check: ReleaseCheck,
    found: ReleaseDifference,
    others: Sequence[ReleaseDifference],
    known: Sequence[Regression],
    now: int,
) -> Regression:
    """Return a new early warning, or the regression that the difference repeats, with its latest figures."""
    same = [old for old in known if any(_is_same(old, check, one) for one in (found, *others))]
    standing = [old for old in same if old.life.recovered is None or old.life.recovered >= check.as_of]
    if standing and standing[-1].status is not Status.WARNING and not standing[-1].is_canary:
        return standing[-1]  # a scan has judged it, from more samples
    identity = "\0".join(
        [check.service, check.type, check.revision, found.subroutine, str(check.started), str(len(same))]
    )
    reason = "it holds up in a test that allows for every look since the release, and for all its functions"
    deploy = Release(check.revision, check.control, check.started, check.commits, len(check.commits))
    regression = Regression(
        id=standing[-1].id if standing else hashlib.blake2b(identity.encode(), digest_size=6).hexdigest(),
        service=check.service,
        scan=standing[-1].scan if standing else SCAN,
        life=standing[-1].life if standing else Life(now).warn(),
        measure=Measure.of_profile(check.type),
        labels=_labels(check),
        started=check.started,
        settled=check.started,
        before=found.inclusive,
        after=found.inclusive + found.size,
        verdicts=(Verdict("significance", True, reason, {"error": found.error}),),
        **{name: getattr(found, name) for name in ("subroutine", "part", "callee", "error", "cost", "causes")},
        trace=replace(
            found.trace, values=tuple(value + found.inclusive - found.before for value in found.trace.values)
        ),
        growth=found.growth,
        lines=found.lines,
        merged={other.subroutine: other.size * other.scale for other in others},
        deploy=deploy if check.commits else None,
    )
    return regression if regression.measure.is_share else in_its_unit(regression, found)


def _is_same(old: Regression, check: ReleaseCheck, found: ReleaseDifference) -> bool:
    """More samples can put the same growth under another name. A scan may also have been first."""
    if old.release != check.revision and (old.release or not check.started <= old.settled <= check.as_of):
        return False
    if found.subroutine in (old.subroutine, *old.merged):
        return True
    is_renamed = all(old.subroutine != other.subroutine for other in check.slower)
    return is_renamed and any(old.growth and old.growth[0].stack == growth.stack for growth in found.growth)


def _labels(check: ReleaseCheck) -> dict[str, str]:
    return {"release": check.revision} | ({"canary": "true"} if check.is_canary else {})


def _endpoint_label(regression: Regression) -> dict[str, str]:
    return {key: value for key, value in regression.labels.items() if key == ENDPOINT}


def _fixed(check: ReleaseCheck, known: Sequence[Regression]) -> Iterator[Regression]:
    """Yield the earlier releases' regressions that this one takes back, as recovered."""
    falls = {found.subroutine: -found.size * found.scale for found in check.differences if found.kind == "faster"}
    for old in known if not check.is_canary else ():
        is_earlier = old.release and old.status.needs_attention and old.started < check.started
        size = old.added / (1 + old.added) if old.measure.is_share else old.size
        if is_earlier and falls.get(old.subroutine, 0) >= _FIXED * size:
            yield replace(old, life=old.life.recover(check.started))
