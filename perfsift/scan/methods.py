"""The two methods of a scan: `call-tree`, and `fbdetect` as the paper has it. Workers run their heavy steps."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from perfsift.config.scans import MergeRule, Method
from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate, each, together
from perfsift.core.model import Change, SeriesBlock
from perfsift.dedup.groups import by_importance, fold
from perfsift.dedup.pairwise import merge_pairwise
from perfsift.detect.calltree.attribution import Attributor
from perfsift.detect.calltree.decisions import control_false_discoveries, judge_threshold, unless_caused
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses
from perfsift.detect.calltree.traffic_shifts import entry_point_rises
from perfsift.detect.calltree.workload import Workload
from perfsift.detect.fbdetect import stages as paper
from perfsift.detect.recovery import Progress, as_relapse, follow
from perfsift.detect.screening import Screened, screen
from perfsift.regressions.regression import Regression
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence, rank_by_factors
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job, Releases
from perfsift.scan.large.judging import with_entry_points, with_pools
from perfsift.scan.large.workload import LargeWorkload
from perfsift.scan.trees import call_tree, fit_workload


class Evidence(NamedTuple):
    """What a method judges its candidates with: the call tree's hypotheses, recent changes and earlier regressions."""

    hypotheses: Hypotheses
    changes: Sequence[Change]
    touches: Sequence[Touch]
    domains: Domains
    known: Sequence[Regression]


class Judged(NamedTuple):
    candidates: list[Candidate]
    recoveries: dict[str, Candidate]  # by the id of a regression, the fall that ended it
    progress: dict[str, Progress]  # of the scan's own regressions that stay open


class Steps(Protocol):
    """The steps in which the methods differ. None drops a candidate: rejected ones are returned with their verdicts."""

    merge_rules: Sequence[MergeRule]

    def fit_workload(self, job: Job, executor: Executor) -> Workload:
        """Return the traffic that the series are measured against."""

    def screen(self, job: Job, workload: Workload, shard: int) -> Screened:
        """Return the change points in one shard's series, after the filters that need only the series itself."""

    def judge(self, job: Job, screened: Screened, evidence: Evidence) -> list[Candidate]:
        """Return the candidates after the filters that need the stacks, each with its ranked causes."""

    def merge_cluster(self, job: Job, cluster: Sequence[Candidate]) -> list[Candidate]:
        """Return the candidates of one node of the self-organising map, with the duplicates rejected."""


class CallTreeSteps:
    merge_rules: Sequence[MergeRule] = (MergeRule(cause=0.4), MergeRule(stacks=0.5))

    def fit_workload(self, job: Job, executor: Executor) -> Workload:
        return fit_workload(job, executor, job.scan.uses("traffic"))

    def screen(self, job: Job, workload: Workload, shard: int) -> Screened:
        return screen(_series(job, workload, shard), workload, job.windows, job.scan)

    def judge(self, job: Job, screened: Screened, evidence: Evidence) -> list[Candidate]:
        scan, (hypotheses, changes, touches, domains, known) = job.scan, evidence
        attributor = Attributor(hypotheses, touches, domains, known, scan)
        found = together(
            screened.candidates, attributor.attribute if scan.uses("attribution") else attributor.without_attribution
        )
        found += entry_point_rises(hypotheses.tree, touches, scan)
        found = each(found, lambda rise: rise.judged(judge_threshold(rise, scan)))
        found = each(found, lambda rise: as_relapse(rise, known, scan.history))
        found = each(found, lambda rise: unless_caused(rank_by_evidence(rise, changes, touches)))
        edited = len({touch.frame for touch in touches if job.is_in_analysis(touch.change.time)})
        rate = scan.false_discovery_rate
        return together(found, lambda standing: control_false_discoveries(standing, screened.exposed, edited, rate))

    def merge_cluster(self, job: Job, cluster: Sequence[Candidate]) -> list[Candidate]:
        # A map with fewer nodes than regressions must group unrelated ones, so the pairwise rules have the last word.
        return merge_pairwise(cluster, [], merge_rules(job), job.tolerance, "som")


class FbdetectSteps:
    merge_rules: Sequence[MergeRule] = (MergeRule(correlation=0.5, stacks=0.5), MergeRule(correlation=0.9, name=0.8))

    def fit_workload(self, job: Job, executor: Executor) -> Workload:
        return fit_workload(job, executor, by_entry_point=False)

    def screen(self, job: Job, workload: Workload, shard: int) -> Screened:
        return paper.screen(_series(job, workload, shard), job.windows, job.scan)

    def judge(self, job: Job, screened: Screened, evidence: Evidence) -> list[Candidate]:
        hypotheses, changes, touches, domains, _ = evidence
        found = each(
            screened.candidates, lambda rise: paper.with_stacks(rise, hypotheses.tree, touches, domains, job.scan)
        )
        return each(found, lambda rise: rank_by_factors(rise, changes, touches))

    def merge_cluster(self, job: Job, cluster: Sequence[Candidate]) -> list[Candidate]:
        return fold(by_importance(cluster), "som")


METHODS: dict[Method, Steps] = {"call-tree": CallTreeSteps(), "fbdetect": FbdetectSteps()}


def _series(job: Job, workload: Workload, shard: int) -> SeriesBlock:
    return job.span.series(shard, job.shards(workload.watched_part), workload.watched)


def merge_rules(job: Job) -> Sequence[MergeRule]:
    return METHODS[job.scan.method].merge_rules if job.scan.merge is None else job.scan.merge


def with_stacks(
    job: Job,
    executor: Executor,
    workload: Workload,
    screened: Screened,
    known: Sequence[Regression],
    releases: Releases,
) -> Workload:
    """Return a large service's workload with the stacks that judge its candidates, and any other's as it is."""
    if not isinstance(workload, LargeWorkload):
        return workload
    judged, entries = _judged_frames(screened, known), workload.entry_frames
    has_edits = any(change.edits for change in releases.changes)
    touches = find_touches(releases.changes, job.frames()) if has_edits else []
    # An entry point that grew as a whole is only judged if it, or a call to it, was edited.
    if not judged and not any(touch.frame == entry or touch.calls(entry) for touch in touches for entry in entries):
        return with_entry_points(job, workload)
    changed = [*(touch.frame for touch in touches), *(frame for _, frame in screened.fallen)]
    changed += [rise.subroutine for rise in screened.candidates]
    return with_pools(job, executor, workload, judged, changed)


def _judged_frames(screened: Screened, known: Sequence[Regression]) -> list[str]:
    """Return the frames of the open regressions, and of the candidates that stand, the most significant first."""
    findings: list[Candidate | Regression] = [old for old in known if old.is_open]
    findings += sorted((rise for rise in screened.candidates if rise.standing), key=lambda rise: rise.p_value)
    heirs = [heir for old in known if old.is_open and old.life.baseline for heir in old.life.baseline.heirs]
    return heirs + [frame for finding in findings for frame in (finding.subroutine, finding.callee) if frame]


def judge(job: Job, workload: Workload, screened: Screened, known: Sequence[Regression], releases: Releases) -> Judged:
    """Read the stacks, and return the judged candidates, and which open regressions have recovered or shrunk.

    Both need the call tree, so one task does them.
    """
    tree = call_tree(job, workload, releases.files, _judged_frames(screened, known))
    touches = find_touches(releases.changes, tree.stacks.frames)
    tree = tree.comparable(touches)
    domains = Domains(tree.stacks.frames, job.service.domains)
    evidence = Evidence(Hypotheses.of(tree), releases.changes, touches, domains, known)
    followed = {old.id: follow(old, evidence.hypotheses, touches, domains) for old in known if old.is_open}
    recoveries = {
        id: rank_by_evidence(news.fall, releases.changes, touches) for id, news in followed.items() if news.fall
    }
    own = {old.id for old in known if old.scan == job.scan.name}
    progress = {id: news for id, news in followed.items() if id in own and not news.fall}
    return Judged(METHODS[job.scan.method].judge(job, screened, evidence), recoveries, progress)
