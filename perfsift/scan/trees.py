"""Reads the stacks that a scan needs: once to estimate the traffic, and once to attribute the rises.

Stacks that fit the service's budget are read whole. The package `large` does the same steps for the others.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.traffic import fit_traffic, plain_traffic
from perfsift.detect.calltree.workload import Workload
from perfsift.rootcause.matching import in_repository
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job
from perfsift.scan.large.judging import pooled
from perfsift.scan.large.workload import LargeWorkload, fit_large_workload


def fit_workload(job: Job, executor: Executor, by_entry_point: bool) -> Workload:
    """Return the service's workload. Without `by_entry_point` no traffic is estimated, and series are plain gCPU."""
    if not job.span.fits(job.budget):
        return fit_large_workload(job, executor, by_entry_point)
    [workload] = executor.map(_fit_whole, [by_entry_point], job)
    return workload


def _fit_whole(job: Job, by_entry_point: bool) -> Workload:
    stack_totals, bins, (rows, counts) = job.span.stack_totals(), job.span.bins, job.span.counts()
    stacks = stack_totals.stacks.take(rows)
    traffic = fit_traffic(stacks, counts, bins) if by_entry_point else plain_traffic(stacks, bins)
    totals = np.zeros(len(stack_totals.stacks))  # its own are of whole files, which may reach beyond the windows
    totals[rows] = counts @ np.ones(len(bins))
    workload = Workload.of(stack_totals, totals, traffic.extended_to(stack_totals.stacks, rows))
    return replace(workload, blind=job.windows.largest_share(stacks.blind() @ counts, np.ones(len(rows)) @ counts))


def call_tree(job: Job, workload: Workload, files: Iterable[str], frames: Iterable[str]) -> CallTree:
    """Return the call tree: of all stacks or, for a large service, of its pools, in which `frames` are to be judged.

    `files` are those of the service's repository, which tell its own code from libraries.
    """
    if isinstance(workload, LargeWorkload):
        stacks, counts, traffic, windows = pooled(job, workload, frames)
    else:
        every, (rows, counts), windows = job.span.stack_totals().stacks, job.span.counts(), job.windows
        stacks = every.take(rows).compact()
        traffic = workload.traffic.restricted_to(rows, every, stacks)
    follows_moves = job.scan.method == "call-tree" and job.scan.uses("cost-shift")
    return CallTree(stacks, counts, traffic, windows, in_repository(stacks.frames, files), follows_moves)
