"""Reads the stacks that a scan needs: once to estimate the traffic, and once to attribute the rises."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.calltree import focus
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.traffic import fit_traffic, plain_traffic
from perfsift.detect.calltree.workload import Workload
from perfsift.detect.series.prefilter import SLACK
from perfsift.rootcause.matching import in_repository
from perfsift.scan.job import Job
from perfsift.stats.arrays import ratio


def fit_workload(job: Job, by_entry_point: bool) -> Workload:
    """Return the service's workload. Without `by_entry_point` no traffic is estimated, and series are plain gCPU."""
    stack_totals, bins = job.span.stack_totals(), job.span.bins
    chosen = focus.for_traffic(stack_totals, len(bins))
    rows, counts = job.span.counts(chosen)
    stacks = stack_totals.stacks.take(rows)
    traffic = fit_traffic(stacks, counts, bins) if by_entry_point else plain_traffic(stacks, bins)
    totals = stack_totals.totals.copy()  # those are of whole files, which may reach beyond the windows
    totals[chosen] = 0
    totals[rows] = counts @ np.ones(len(bins))
    workload = Workload.of(stack_totals, totals, traffic.extended_to(stack_totals.stacks, rows), rows)
    workload = replace(workload, blind=_largest_share(job, stacks.blind() @ counts, np.ones(len(rows)) @ counts))
    return workload if len(chosen) == len(stack_totals.stacks) else _without_light_series(job, workload)


def _largest_share(job: Job, part: Floats, whole: Floats) -> float:
    """Return the largest ratio of `part` to `whole` in the history, the analysis window or the extended window.

    They are taken apart, since a long history would hide a release that has lost its symbols.
    """
    windows = np.split(np.array([part, whole]), [job.windows.analysis, job.windows.extended], axis=1)
    return max(float(ratio(*window.sum(axis=1, keepdims=True))[0]) for window in windows)


def _without_light_series(job: Job, workload: Workload) -> Workload:
    """Return the workload of a huge service, with only the subroutines to screen that could reach the threshold.

    Most cost less in all than a rise must add, so their history need not be read.
    """
    stack_totals, windows, traffic = job.span.stack_totals(), job.windows, workload.traffic
    recent = job.span.most_since(windows.time(windows.analysis))
    exposure = traffic.direct[:, windows.extended - 1 :].sum(axis=1)[traffic.groups.of_stack]
    heavy = focus.heavy_enough(stack_totals, recent, exposure, SLACK * job.scan.least_change)
    return replace(workload, watched=stack_totals.frame_ids[heavy], watched_part=float(heavy.mean()))


def call_tree(job: Job, workload: Workload, files: Iterable[str], frames: Iterable[str]) -> CallTree:
    """Return the call tree: of all stacks or, for a huge service, of those that bear on `frames`.

    `files` are those of the service's repository, which tell its own code from libraries.
    """
    stack_totals, bins = job.span.stack_totals(), len(job.span.bins)
    rows, counts = job.span.counts(focus.for_tracing(stack_totals, bins, frames, workload.fitted_rows))
    stacks = stack_totals.stacks.take(rows).compact()
    traffic = workload.traffic.restricted_to(rows, stack_totals.stacks, stacks)
    follows_moves = job.scan.method == "call-tree" and job.scan.uses("cost-shift")
    return CallTree(stacks, counts, traffic, job.windows, in_repository(stacks.frames, files), follows_moves)
