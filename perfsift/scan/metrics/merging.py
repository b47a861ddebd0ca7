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


def oriented(finding: Finding, higher_is_better: bool) -> Finding:
    """Return the finding negated if higher is better, so that worse is up. It is its own inverse."""
    if not higher_is_better:
        return finding
    trace = Trace(finding.trace.times, tuple(0 - value for value in finding.trace.values))
    return replace(finding, before=0 - finding.before, after=0 - finding.after, trace=trace)


@dataclass
class Groups:
    """A service's regressions by id, with worse as up. `leaders` maps a metric's to the one that explains it."""

    stored: Mapping[str, Regression]
    profiles: dict[str, Regression]
    metrics: dict[str, Regression]
    leaders: dict[str, str]

    @classmethod
    def of(cls, regressions: Iterable[Regression]) -> Self:
        stored = {regression.id: regression for regression in regressions}
        alone = [
            regression
            for regression in stored.values()
            if regression.measure.kind == "metric" and not regression.life.merged_into
        ]
        leaders = {member.id: regression.id for regression in stored.values() for member in regression.metrics}
        metrics = [*alone, *(member for regression in stored.values() for member in regression.metrics)]
        return cls(
            stored,
            {id: regression for id, regression in stored.items() if regression.measure.has_stacks},
            {
                regression.id: replace(oriented(regression, regression.measure.higher_is_better), metrics=())
                for regression in metrics
            },
            leaders,
        )

    def leader_of(self, id: str) -> Regression | None:
        leader = self.leaders.get(id, "")
        return self.profiles.get(leader) or self.metrics.get(leader)

    def regroup(self, job: Job, triages: Triages) -> None:
        """Merge each open regression of a metric into a subroutine's or another metric's that explains it.

        One that was closed in triage explains nothing new, since nobody would see it there.
        """
        self._release(job)
        if not job.scan.uses("pairwise"):
            return
        rules = RULES if job.scan.merge is None else job.scan.merge
        everything = self.profiles | self.metrics
        live = [
            regression
            for id, regression in everything.items()
            if regression.is_open and not triages[id].closes(regression)
        ]
        subroutines = [regression for regression in live if regression.measure.has_stacks]
        alone = [
            regression for regression in live if not regression.measure.has_stacks and regression.id not in self.leaders
        ]
        leading: list[Regression] = []
        # Among metrics, the one that was reported first speaks for the others, and else the one that moved most.
        for regression in sorted(
            alone,
            key=lambda regression: (
                regression.id not in self.stored,
                -relative_size(regression),
                regression.subroutine,
            ),
        ):
            leader = explanation_of(regression, subroutines, rules, job.tolerance, job.service.bin)
            if not leader and regression.id not in self.stored:
                leader = explanation_of(regression, leading, rules, job.tolerance, job.service.bin)
            if leader:
                moved = [regression.id, *(id for id, leader_id in self.leaders.items() if leader_id == regression.id)]
                self.leaders |= dict.fromkeys(moved, leader.id)
            else:
                leading.append(regression)

    def _release(self, job: Job) -> None:
        """Unmerge each metric that stays bad well after its leader has recovered, and so was not explained by it."""
        for id, metric in self.metrics.items():
            ended = leader.life.recovered if (leader := self.leader_of(id)) else None
            if metric.is_open and ended and job.as_of - ended > 2 * (job.scan.analysis + job.scan.extended):
                del self.leaders[id]
                self.metrics[id] = (
                    metric if id in self.stored else replace(metric, life=replace(metric.life, reported=job.as_of))
                )

    def changed(self) -> dict[str, Regression]:
        """Return the regressions that differ from the stored ones, by id, with their own signs."""
        own = {id: oriented(regression, regression.measure.higher_is_better) for id, regression in self.metrics.items()}
        records = self.profiles | {id: regression for id, regression in own.items() if id not in self.leaders}
        records = {id: replace(regression, metrics=()) for id, regression in records.items()}
        for id, leader in sorted(self.leaders.items()):
            records[leader] = replace(records[leader], metrics=(*records[leader].metrics, own[id]))
            if id in self.stored:  # it has been reported, so its id must go on leading somewhere
                records[id] = replace(own[id], life=own[id].life.merge(leader))
        return {id: regression for id, regression in records.items() if regression != self.stored.get(id)}
