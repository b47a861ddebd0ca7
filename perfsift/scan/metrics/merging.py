"""Keeps each regression of a metric inside the regression that explains it, or else as a report of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from perfsift.core.findings import Candidate, Trace
from perfsift.dedup.across_metrics import RULES, explanation_of, relative_size
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triages
from perfsift.scan.job import Job

Finding = TypeVar("Finding", Candidate, Regression)


def turned(one: Finding, higher_is_better: bool) -> Finding:
    """From a metric's own levels to those that rise when it gets worse, as the stages want them; or back."""
    if not higher_is_better:
        return one
    trace = Trace(one.trace.times, tuple(0 - value for value in one.trace.values))
    return replace(one, before=0 - one.before, after=0 - one.after, trace=trace)


@dataclass
class Groups:
    """A service's regressions, all by id and with rising levels, and which of them explains which."""

    stored: Mapping[str, Regression]
    profiles: dict[str, Regression]
    metrics: dict[str, Regression]
    leaders: dict[str, str]

    @classmethod
    def of(cls, regressions: Iterable[Regression]) -> Self:
        stored = {one.id: one for one in regressions}
        alone = [one for one in stored.values() if one.measure.kind == "metric" and not one.life.merged_into]
        leaders = {member.id: one.id for one in stored.values() for member in one.metrics}
        metrics = [*alone, *(member for one in stored.values() for member in one.metrics)]
        return cls(
            stored,
            {id: one for id, one in stored.items() if one.measure.has_stacks},
            {one.id: replace(turned(one, one.measure.higher_is_better), metrics=()) for one in metrics},
            leaders,
        )

    def leader_of(self, id: str) -> Regression | None:
        leader = self.leaders.get(id, "")
        return self.profiles.get(leader) or self.metrics.get(leader)

    def regroup(self, job: Job, triages: Triages) -> None:
        """What somebody has closed explains nothing new, or that would go unseen."""
        self._release(job)
        if not job.scan.uses("pairwise"):
            return
        rules = RULES if job.scan.merge is None else job.scan.merge
        everything = self.profiles | self.metrics
        live = [one for id, one in everything.items() if one.is_open and not triages[id].closes(one)]
        subroutines = [one for one in live if one.measure.has_stacks]
        alone = [one for one in live if not one.measure.has_stacks and one.id not in self.leaders]
        leading: list[Regression] = []
        # Among metrics, the one that was reported first speaks for the others, and else the one that moved most.
        for one in sorted(alone, key=lambda one: (one.id not in self.stored, -relative_size(one), one.subroutine)):
            leader = explanation_of(one, subroutines, rules, job.tolerance, job.service.bin)
            if not leader and one.id not in self.stored:
                leader = explanation_of(one, leading, rules, job.tolerance, job.service.bin)
            if leader:
                moved = [one.id, *(id for id, its in self.leaders.items() if its == one.id)]
                self.leaders |= dict.fromkeys(moved, leader.id)
            else:
                leading.append(one)

    def _release(self, job: Job) -> None:
        """A metric that stays bad after its explanation has recovered was not explained by it."""
        for id, one in self.metrics.items():
            ended = leader.life.recovered if (leader := self.leader_of(id)) else None
            if one.is_open and ended and job.as_of - ended > 2 * (job.scan.analysis + job.scan.extended):
                del self.leaders[id]
                self.metrics[id] = (
                    one if id in self.stored else replace(one, life=replace(one.life, reported=job.as_of))
                )

    def changed(self) -> dict[str, Regression]:
        """The records that differ from the stored ones."""
        own = {id: turned(one, one.measure.higher_is_better) for id, one in self.metrics.items()}
        records = self.profiles | {id: one for id, one in own.items() if id not in self.leaders}
        records = {id: replace(one, metrics=()) for id, one in records.items()}
        for id, leader in sorted(self.leaders.items()):
            records[leader] = replace(records[leader], metrics=(*records[leader].metrics, own[id]))
            if id in self.stored:  # it has been reported, so its id must go on leading somewhere
                records[id] = replace(own[id], life=own[id].life.merge(leader))
        return {id: one for id, one in records.items() if one != self.stored.get(id)}
