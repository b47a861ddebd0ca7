"""Which releases are due for a check, and which have ended. It loads little, so the server can ask it often."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from perfsift.config import Service
from perfsift.core.measure import ProfileType
from perfsift.core.releases import ReleaseCheck
from perfsift.core.units import HOUR, MINUTE
from perfsift.regressions.regression import Regression
from perfsift.scan.releases.history import History
from perfsift.state import State
from perfsift.store.rollouts import Rollout

LONGEST = 6 * HOUR  # of a release is looked at; by then the scans have it

_CONTROL_BINS = 24
_DECIDED = HOUR  # for so long a release is watched after its verdict
_PATIENCE = 90  # seconds: a host that pushes every minute is not gone sooner
_EAGER, _GROWTH = 10 * MINUTE, 0.2  # after so long, the next look waits until there is this much more to see


def control_length(width: int) -> int:
    """Return how much of the control a check reads, before the release began."""
    return max(HOUR, _CONTROL_BINS * width)


def spans_read(release: Rollout, control: Rollout | None, width: int) -> list[tuple[int, int]]:
    """Return the most that a check reads: each revision's first hours, and the control's last before the release."""
    spans = [(side.first, min(side.first + LONGEST, side.last + 1)) for side in (release, control) if side]
    if control:
        end = min(control.last + 1, release.first + LONGEST)
        spans.append((max(control.first, min(end, release.first) - control_length(width)), end))
    return spans


@dataclass(frozen=True)
class Progress:
    """What the samples say of a service's releases, beside what is stored of their checks."""

    history: History
    checks: Sequence[ReleaseCheck]

    @classmethod
    def of(cls, state: State, name: str, service: Service, now: int, type: ProfileType = "cpu") -> Self:
        history = History.of(state, name, service, now + 1, type)
        checks = [check for check in state.releases.of(name) if check.type == type] if history.rollouts else []
        return cls(history, checks)

    def check_of(self, rollout: Rollout) -> ReleaseCheck | None:
        """A host that pushes late can show that a release began before its check's start."""
        own = (check for check in self.checks if check.revision == rollout.revision)
        return next((check for check in own if rollout.first <= check.started <= rollout.last), None)

    def due(self, now: int) -> list[Rollout]:
        """Return the recent releases that have a control, and enough samples that their last check has not seen."""
        due = []
        for rollout in (rollout for rollout in self.history.rollouts if rollout.first >= now - LONGEST):
            if not (check := self.check_of(rollout)):
                due += [rollout] * bool(self.history.control_of(rollout))
            elif (age := check.as_of - check.started) < _DECIDED or check.verdict == "undecided" or check.is_canary:
                due += [rollout] * (rollout.last >= check.as_of + (age > _EAGER) * _GROWTH * age)
        return due

    def with_ending(self, check: ReleaseCheck) -> ReleaseCheck:
        """Return the check with the time at which its release stopped running, if it has."""
        own = (rollout for rollout in self.history.rollouts if rollout.revision == check.revision)
        if not (rollout := next((own for own in own if own.first <= check.started <= own.last), None)):
            return check  # its samples are past the retention
        if not (successor := self.history.successor_of(rollout, _PATIENCE)):
            return replace(check, ended=None, is_rolled_back=False)
        return replace(check, ended=rollout.last + 1, is_rolled_back=self.history.is_older(successor.revision, rollout))

    def taken_out(self, regression: Regression) -> int | None:
        """Return since when only revisions from before a regression's release have run, if that is so."""
        order = list(dict.fromkeys(rollout.revision for rollout in self.history.rollouts))
        if regression.release not in order or not regression.status.needs_attention:
            return None
        since = set(order[order.index(regression.release) :])
        last = max(rollout.last for rollout in self.history.rollouts if rollout.revision in since)
        return last + 1 if any(rollout.last > last + _PATIENCE for rollout in self.history.rollouts) else None


def has_work(state: State, name: str, service: Service, now: int) -> bool:
    """Return whether `follow_releases` would change anything, in any of the service's types."""
    return any(
        _has_work(state, Progress.of(state, name, service, now, type), now) for type in state.store.cost_types(name)
    )


def _has_work(state: State, progress: Progress, now: int) -> bool:
    if progress.due(now) or any(progress.with_ending(check) != check for check in progress.checks):
        return True
    ids = [found.regression for check in progress.checks for found in check.differences if found.regression]
    return any(progress.taken_out(regression) for regression in state.regressions.by_id(ids))
