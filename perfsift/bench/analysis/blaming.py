"""Names the commits that may have caused the shifts of benchmark series."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

from perfsift.bench.analysis.ranking import rank_for_benchmark
from perfsift.bench.detectors.interface import Analysis, Shift
from perfsift.bench.measurements import Measurements
from perfsift.rootcause.changelog import rolled_back
from perfsift.rootcause.commit_reader import CommitReader
from perfsift.rootcause.git import Repository

MOST_COMMITS = 1000  # of one range

log = logging.getLogger(__name__)


def with_causes(analyses: Sequence[Analysis], repo: Path) -> list[Analysis]:
    """A shift whose runs name no commits that the repository has is left without causes."""
    with closing(Repository(repo)) as repository:
        reader, commits = CommitReader(repository), cache(repository.commits)
        named = (
            one.series.runs[row].revision
            for one in analyses
            for shift in one.shifts
            for row in _rows(one.series, shift)
        )
        known = repository.resolve(revision for revision in named if revision)

        def blamed(series: Measurements, shift: Shift) -> Shift:
            good, before, after, bad = (known.get(series.runs[row].revision or "") for row in _rows(series, shift))
            if not good or not bad:
                return shift
            is_rollback = not commits(bad, good)  # the newer run is of an older revision
            if is_rollback:
                good, before, after, bad = bad, after, before, good
            if len(suspects := commits(bad, good)) > MOST_COMMITS:
                log.warning("%s: %s commits lie between two runs, too many to rank.", series.metric, len(suspects))
                return shift
            likeliest = {commit.id for commit in commits(after or bad, before or good)}
            changes = list(reader.read(suspects).values())
            changes = [rolled_back(change) for change in changes] if is_rollback else changes
            return replace(shift, causes=rank_for_benchmark(series.metric, changes, likeliest))

        return [replace(one, shifts=[blamed(one.series, shift) for shift in one.shifts]) for one in analyses]


def _rows(series: Measurements, shift: Shift) -> tuple[int, int, int, int]:
    """The last run that is surely old, the measured runs on either side of the change, and the first surely new."""
    earlier = range(shift.point.index - 1, shift.span[0], -1)
    before = next((row for row in earlier if math.isfinite(series.values[row])), shift.span[0])
    return shift.span[0], before, shift.point.index, shift.span[1]
