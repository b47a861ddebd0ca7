"""The Mozilla study's voting ensembles (§4.7 and §5.5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from perfsift.bench.detectors import registry
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint, Detector, ReplicateDetector


def agree(found: Sequence[Sequence[int]], consensus: int, margin: int) -> list[int]:
    """Return the mean index of each group of votes within `margin` of each other from at least `consensus` members.

    `found` has each member's changes. Greedy: the largest and then the tightest groups go first, and a vote counts
    once.
    """
    votes = sorted((index, member) for member, indexes in enumerate(found) for index in indexes)
    groups = []
    for at, (first, _) in enumerate(votes):
        group: dict[int, int] = {}
        for index, member in votes[at : at + (margin + 1) * len(found)]:
            if index - first <= margin:
                group.setdefault(member, index)
        groups.append(group)
    spent: set[tuple[int, int]] = set()
    agreed = set()
    for group in sorted(groups, key=lambda group: (-len(group), max(group.values()) - min(group.values()))):
        if len(free := group.items() - spent) >= consensus:
            spent |= free
            agreed.add(round(sum(index for _, index in free) / len(free)))
    return sorted(agreed)


@dataclass(frozen=True)
class Vote:
    """Reports a change where `consensus` of the `members` find one."""

    members: str = ""  # names, with commas between them
    consensus: int = 3
    margin: int = 5
    trusted: str = ""  # a method whose changes stand without a vote
    replicates: bool = False  # for the members that can weigh them

    GRID: ClassVar[Grid] = {"consensus": (1, 2, 3, 4), "margin": (1, 5)}

    def __post_init__(self) -> None:
        require(1 <= self.consensus <= len(self._members()), "consensus must be from 1 to the number of members")
        require(self.margin >= 0, "margin must not be negative")
        if self.trusted:
            self._create(self.trusted)

    @property
    def least_points(self) -> int:
        return sorted(int(getattr(member, "least_points", 0)) for member in self._members())[self.consensus - 1]

    @property
    def most_points(self) -> float:
        return min(getattr(member, "most_points", float("inf")) for member in self._members())

    def detect(self, values: Floats) -> list[ChangePoint]:
        return self.count(lambda member: member.detect(values))

    def detect_in_replicates(self, values: Floats, replicates: Sequence[Floats]) -> list[ChangePoint]:
        return self.count(
            lambda member: (
                member.detect_in_replicates(values, replicates)
                if isinstance(member, ReplicateDetector)
                else member.detect(values)
            )
        )

    def count(self, ask: Callable[[Detector], list[ChangePoint]]) -> list[ChangePoint]:
        """Return the changes that the vote accepts. `ask` returns a member's changes."""
        agreed = agree(
            [[point.index for point in ask(member)] for member in self._members()], self.consensus, self.margin
        )
        trusted_changes = [point.index for point in ask(self._create(self.trusted))] if self.trusted else []
        others = [index for index in agreed if all(abs(index - trusted) > self.margin for trusted in trusted_changes)]
        return [ChangePoint(index) for index in sorted(trusted_changes + others)]

    def _members(self) -> list[Detector]:
        return [self._create(name.strip()) for name in self.members.split(",") if name.strip()]

    def _create(self, name: str) -> Detector:
        return registry.create(name, {"replicates": self.replicates} if "replicates" in registry.defaults(name) else {})


@dataclass(frozen=True)
class OfflineVote(Vote):
    members: str = "binseg,cpnp,kcpa,mongodb"


@dataclass(frozen=True)
class OnlineVote(Vote):
    members: str = "bocpd,ewma-chart,page-hinkley,shewhart"
    consensus: int = 2


@dataclass(frozen=True)
class HybridVote(Vote):
    members: str = "perfherder,welch,mwu,ks,cvm,levene"

    GRID: ClassVar[Grid] = {"consensus": (1, 2, 3, 4, 5, 6), "margin": (1, 5)}


@dataclass(frozen=True)
class PerfherderOrVote(Vote):
    members: str = "welch,mwu,ks,cvm,levene"
    trusted: str = "perfherder"

    GRID: ClassVar[Grid] = {"consensus": (1, 2, 3, 4, 5), "margin": (1, 5)}
