"""Reads the sampled lines on both sides of a regression, each with the source of the commit that ran."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import cache

from perfsift.core.causes import GrownLine
from perfsift.core.findings import Finding
from perfsift.core.frames import call_name, split_frame
from perfsift.core.model import LONGEST_WITH_LINES
from perfsift.regressions.regression import Regression
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.lines import Side, Source, grown_lines
from perfsift.rootcause.matching import in_repository, source_files
from perfsift.scan.job import Job
from perfsift.store.lines import read_lines


def lines_of(job: Job, changes: ChangeLog, rise: Finding, files: Collection[str]) -> tuple[GrownLine, ...]:
    """Return the lines that grew in the subroutine of a rise in CPU time and below it, if they are in `files`."""
    frames = sorted({frame for row in rise.growth for frame in _from(rise.subroutine, row.stack)})
    own = [frame for frame, is_own in zip(frames, in_repository(frames, files), strict=True) if is_own]
    if not own:
        return ()
    length, since = job.scan.analysis + job.scan.extended, rise.settled + job.service.bin
    frames = _with_namesakes(own, job.frames())
    old = _side(job, changes, frames, rise.started - length, rise.started)
    if not old:
        return ()
    # A profile's lines are filed under its end, which short windows may not reach.
    for end in (since + length, since + length + LONGEST_WITH_LINES):
        if new := _side(job, changes, frames, since, min(end, job.as_of)):
            return tuple(line for line in grown_lines(old, new, rise.size) if line.subroutine in own)
    return ()


def awaits_lines(job: Job, regression: Regression) -> bool:
    """Return whether it has no lines, and the profile that brings them may have ended since the last scan."""
    return not regression.lines and job.as_of - job.scan.every <= regression.settled + LONGEST_WITH_LINES


def _from(subroutine: str, stack: tuple[str, ...]) -> tuple[str, ...]:
    return stack[stack.index(subroutine) :] if subroutine in stack else stack


def _with_namesakes(own: list[str], frames: Iterable[str]) -> list[str]:
    """Add the frames that these may have been before they moved to another file or class."""
    names = {split_frame(frame)[0] for frame in own}
    in_files = {(call_name(frame), split_frame(frame)[1]) for frame in own}
    others = (
        frame
        for frame in frames
        if split_frame(frame)[0] in names or (call_name(frame), split_frame(frame)[1]) in in_files
    )
    return sorted({*own, *others})


def _side(job: Job, changes: ChangeLog, frames: list[str], start: int, end: int) -> Side | None:
    """Return the lines of the commit that has most samples in a span, as line numbers differ among commits."""
    lines, totals = defaultdict[str, Counter[tuple[str, int]]](Counter), Counter[str]()
    commit_of = cache(changes.commit_of)
    for sampled in read_lines(job.span.files, frames, start, end):
        if commit := commit_of(sampled.revision, sampled.time // job.service.bin * job.service.bin):
            lines[commit].update(sampled.lines)
            totals[commit] += sampled.samples
    if not totals:
        return None
    [(commit, samples)] = totals.most_common(1)
    return Side(lines[commit], samples, _sources(changes, commit, frames))


def _sources(changes: ChangeLog, commit: str, frames: list[str]) -> dict[str, Source]:
    """Return the file of each frame whose path fits exactly one of the commit's."""
    read, found = cache(changes.source), zip(frames, source_files(frames, changes.files_of(commit)), strict=True)
    return {frame: Source(paths[0], read(commit, paths[0])) for frame, paths in found if len(paths) == 1}
