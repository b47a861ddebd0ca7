"""A service's releases in order, and the control of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

from perfsift.config import Service
from perfsift.core.measure import ProfileType
from perfsift.core.model import Deploy
from perfsift.core.units import MINUTE
from perfsift.scan.services import recorded_changes
from perfsift.state import State
from perfsift.store.rollouts import Rollout, rollouts

_LATE = 2 * MINUTE  # by which one host's push may follow another's


@dataclass(frozen=True)
class History:
    rollouts: Sequence[Rollout]  # oldest first

    @classmethod
    def of(cls, state: State, name: str, service: Service, as_of: int, type: ProfileType = "cpu") -> Self:
        """The samples' revision labels tell. Where they have none, the deploy records do."""
        store = state.store
        if type == "memory":  # a process that does not grow sends none, and still runs
            type = store.main_type(name)
        labelled = store.despite_damage(name, lambda: rollouts(store.files(name, type), service.bin, as_of))
        if not (extent := store.extent(name, type)):
            return cls([])
        since = max((rollout.last for rollout in labelled), default=-1) + 1
        recorded = _recorded(recorded_changes(state, name, service)[0], extent[0], min(extent[1] + 1, as_of))
        return cls([*labelled, *(rollout for rollout in recorded if rollout.first >= since)])

    def latest_of(self, revisions: Sequence[str]) -> Rollout | None:
        return next((rollout for rollout in reversed(self.rollouts) if rollout.revision in revisions), None)

    def control_of(self, release: Rollout) -> Rollout | None:
        """Return the revision that did most of the work when the release began."""
        earlier = [old for old in self.rollouts if old.first < release.first and old.revision != release.revision]
        latest = min(max((old.last for old in earlier), default=0), release.first)
        # A predecessor that had already gone does not count, however briefly the last one ran.
        grace = min(_LATE, (release.first - max((old.first for old in earlier), default=0)) // 2)
        running = [old for old in earlier if old.last >= latest - grace]
        return max(running, key=lambda old: (old.samples / (old.last - old.first + MINUTE), old.first), default=None)

    def successor_of(self, release: Rollout, patience: int) -> Rollout | None:
        """Return what runs in its place, if it has sent nothing for `patience` seconds while that did."""
        later = [other for other in self.rollouts if other.last > release.last + patience]
        return min(later, key=lambda other: max(other.first, release.last), default=None)

    def is_older(self, revision: str, release: Rollout) -> bool:
        """Return whether a revision first ran before the release's did."""
        order = list(dict.fromkeys(rollout.revision for rollout in self.rollouts))
        return order.index(revision) < order.index(release.revision)


def _recorded(deploys: Sequence[Deploy], start: int, end: int) -> list[Rollout]:
    firsts = [next(same) for _, same in groupby(deploys, lambda deploy: deploy.revision)]
    ends = [*(deploy.time for deploy in firsts[1:]), end]
    spans = [(max(deploy.time, start), min(until, end)) for deploy, until in zip(firsts, ends, strict=False)]
    return [
        Rollout(deploy.revision, first, until - 1, until - first, is_labelled=False)
        for deploy, (first, until) in zip(firsts, spans, strict=True)
        if first < until
    ]
