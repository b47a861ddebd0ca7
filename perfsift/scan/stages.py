"""One scan, from the store's series to the regressions that are new."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from perfsift.core.findings import Candidate, each, together
from perfsift.core.runs import ScanRun
from perfsift.dedup.pairwise import merge_pairwise
from perfsift.dedup.same_regression import merge_repeats
from perfsift.dedup.som import som_clusters
from perfsift.detect.recovery import Progress
from perfsift.detect.screening import Screened
from perfsift.regressions.regression import Regression
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job, Releases
from perfsift.scan.methods import METHODS, judge, merge_rules, with_stacks
from perfsift.scan.per_request import has_requests, is_per_request, judge_per_request
from perfsift.scan.summary import summarise


@dataclass(frozen=True)
class Outcome:
    """What one scan found: its summary, every candidate with its verdicts, and the news of open regressions."""

    run: ScanRun
    candidates: list[Candidate]  # those still standing are new regressions
    recoveries: dict[str, Candidate]
    progress: dict[str, Progress] = field(default_factory=dict)


def run_scan(job: Job, releases: Releases, known: Sequence[Regression], executor: Executor) -> Outcome:
    """Run one scan's stages in order, and return what it found. Nothing is saved here.

    The executor fits the workload, screens the series a shard at a time, and judges the candidates. Duplicates are then
    merged in this process, with each other and with the `known` regressions.
    """
    scan, steps = job.scan, METHODS[job.scan.method]

    def merge_clusters(standing: list[Candidate]) -> list[Candidate]:
        return [merged for cluster in som_clusters(standing) for merged in steps.merge_cluster(job, cluster)]

    workload = steps.fit_workload(job, executor)
    shards = range(job.shards(workload.watched_part))
    screened = Screened.together(list(executor.map(steps.screen, shards, job, workload)))
    by_share = [regression for regression in known if not is_per_request(regression)]
    workload = with_stacks(job, executor, workload, screened, by_share, releases)
    [(found, recoveries, progress)] = executor.map(judge, [releases], job, workload, screened, by_share)
    if has_requests(job):
        [(found, falls)] = executor.map(judge_per_request, [releases], job, found, known)
        recoveries |= falls

    found = each(found, lambda candidate: merge_repeats(candidate, known, job.tolerance))
    if scan.uses("som"):
        found = together(found, merge_clusters)
    if scan.uses("pairwise"):
        found = together(found, lambda standing: merge_pairwise(standing, known, merge_rules(job), job.tolerance))

    return Outcome(summarise(job, workload, screened, found), found, recoveries, progress)
