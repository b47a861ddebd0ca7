"""Reads the sampled lines on both sides of a rise, each with the source of the commit that ran."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from perfsift.core.causes import GrownLine
from perfsift.core.findings import Finding
from perfsift.core.frames import call_name, split_frame
from perfsift.core.model import LONGEST_WITH_LINES
from perfsift.regressions.regression import Regression
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.lines import Side, Source, grown_lines
from perfsift.rootcause.matching import in_repository, source_files
from perfsift.scan.job import Job
from perfsift.store.catalog import Catalog
from perfsift.store.layout import ServiceFiles
from perfsift.store.lines import read_lines
from perfsift.store.stack_files import frames_in


class Stretch(NamedTuple):
    """The samples of one commit in a span, as line numbers differ among commits. By default it is the busiest."""

    start: int
    end: int
    commit: str | None = None


@dataclass(frozen=True)
class LineReader:
    samples: ServiceFiles
    changes: ChangeLog
    width: int = 1  # seconds: a profile without a revision is of the commit that ran when its bin began

    def grown(self, rise: Finding, files: Collection[str], old: Stretch, *new: Stretch) -> tuple[GrownLine, ...]:
        """Return the lines that grew in the subroutine of a rise in CPU time and below it, if they are in `files`.

        `old` is compared with the first of `new` that has lines.
        """
        frames = sorted({frame for row in rise.growth for frame in _from(rise.subroutine, row.stack)})
        own = [frame for frame, is_own in zip(frames, in_repository(frames, files), strict=True) if is_own]
        if not own:
            return ()
        parts = Catalog.of(self.samples, old.start, old.end).parts(old.start, old.end)
        frames = _with_namesakes(own, frames_in(self.samples, parts))
        before = self._side(frames, old)
        after = before and next(filter(None, (self._side(frames, stretch) for stretch in new)), None)
        if not before or not after:
            return ()
        return tuple(line for line in grown_lines(before, after, rise.size) if line.subroutine in own)

    def _side(self, frames: list[str], stretch: Stretch) -> Side | None:
        lines, totals = defaultdict[str, Counter[tuple[str, int]]](Counter), Counter[str]()
        commit_of = cache(self.changes.commit_of)
        for sampled in read_lines(self.samples, frames, stretch.start, stretch.end):
            commit = commit_of(sampled.revision, sampled.time // self.width * self.width)
            if commit and stretch.commit in (None, commit):
                lines[commit].update(sampled.lines)
                totals[commit] += sampled.samples
        if not totals:
            return None
        [(commit, samples)] = totals.most_common(1)
        return Side(lines[commit], samples, self._sources(commit, frames))

    def _sources(self, commit: str, frames: list[str]) -> dict[str, Source]:
        """Return the file of each frame whose path fits exactly one of the commit's."""
        found = zip(frames, source_files(frames, self.changes.files_of(commit)), strict=True)
        read = cache(self.changes.source)
        return {frame: Source(paths[0], read(commit, paths[0])) for frame, paths in found if len(paths) == 1}


def lines_of(job: Job, changes: ChangeLog, rise: Finding, files: Collection[str]) -> tuple[GrownLine, ...]:
    """Return the lines of a rise that a scan found."""
    length, since = job.scan.analysis + job.scan.extended, rise.settled + job.service.bin
    # A profile's lines are filed under its end, which short windows may not reach.
    new = (Stretch(since, min(since + length + late, job.as_of)) for late in (0, LONGEST_WITH_LINES))
    reader = LineReader(job.span.files, changes, job.service.bin)
    return reader.grown(rise, files, Stretch(rise.started - length, rise.started), *new)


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
