"""A scan's summary: how many candidates each stage removed, and what it could not see."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import get_args

import numpy as np

from perfsift.core.calls import MOST_BLIND
from perfsift.core.findings import Candidate, Stage
from perfsift.core.runs import ScanRun
from perfsift.core.units import format_share, format_time
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.workload import Workload
from perfsift.detect.screening import Screened
from perfsift.scan.job import Job

_MATTERS = 0.05  # of the CPU. A scan that would miss such a rise cannot say that there is none


def summarise(job: Job, workload: Workload, screened: Screened, found: Sequence[Candidate]) -> ScanRun:
    """Return the record of a scan, with notes where its samples were too few or had no symbols."""
    removed = Counter(candidate.rejection.stage for candidate in found if candidate.rejection)
    funnel = {stage: removed[stage] for stage in get_args(Stage) if removed[stage]}
    notes, smallest, is_coarse = job.notes(), None, False
    if len(screened.smallest):
        smallest, threshold = np.median(screened.smallest, axis=0).tolist()
        is_coarse = smallest > threshold > 0 and smallest > _MATTERS
        if smallest > threshold > 0:
            factor = max(float(f"{(smallest / threshold) ** 2:.2g}"), 1.1)  # "1 times" would be no advice
            notes.append(
                f"the threshold of {format_share(threshold)} is finer than the samples allow: in a typical function "
                f"only a rise of {format_share(smallest, 2)} of the CPU would show. It needs about {factor:,.10g} "
                "times as many samples, from a higher rate or longer `analysis` and `extended` windows"
            )
    if workload.blind > MOST_BLIND:
        is_coarse = True
        notes.append(
            f"{format_share(workload.blind, 2)} of the stacks in part of the scanned time are cut off or unnamed. "
            "Record with symbols"
        )
    notes += _empty_domains(job)
    series = screened.series if workload.watched is None else workload.series
    seen = series, len(found), funnel, smallest
    return ScanRun(job.name, job.scan.name, job.as_of, "", tuple(notes), *seen, is_coarse=is_coarse)


def _empty_domains(job: Job) -> list[str]:
    """Return a note for each cost domain that matches nothing. A typo would otherwise show only as a false report."""
    frames = job.frames() if job.service.domains else ()
    return [
        f"the domain {name!r} matches no sampled subroutine; patterns match whole names or files, as `Cart.*` does"
        for name, members in Domains(frames, job.service.domains).declared.items()
        if not members.any()
    ]


def unjudged_spans(job: Job, earlier: Sequence[int]) -> list[str]:
    """Return a note if some time fell between the analysis windows of two runs, and so was never checked.

    `earlier` are the times of this scan's runs during its history.
    """
    windows, scan = job.windows, job.scan
    for previous, next_run in pairwise([*earlier, job.as_of]):
        start, end = previous - scan.extended, next_run - scan.extended - scan.analysis
        if windows.bins.at(end) - windows.bins.at(start) > 1:
            span = f"{format_time(start)} to {format_time(end)}"
            return [f"no scan has looked for changes from {span}; `scan --replay-from {format_time(previous)}` does"]
    return []
