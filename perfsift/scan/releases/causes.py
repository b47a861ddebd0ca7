"""Names the changes of a release that made it slower, with the change log and the ranking that scans use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from perfsift.core.causes import Onset
from perfsift.core.findings import Candidate
from perfsift.core.model import Change, Deploy
from perfsift.core.releases import ReleaseCheck, ReleaseDifference
from perfsift.core.units import MINUTE
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.excerpts import with_diff
from perfsift.rootcause.git import Repository
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.scan.lines import LineReader, Stretch
from perfsift.store.layout import ServiceFiles

_WITH_IT = 2 * MINUTE  # a config change so shortly before a release is part of it


def changed_during(check: ReleaseCheck, config_changes: Sequence[Change]) -> list[Change]:
    """Return the config changes that came with the release or while it ran, as if all had come at its start."""
    during = [change for change in config_changes if check.started - _WITH_IT <= change.time < check.as_of]
    return [replace(change, time=check.started) for change in during]


def with_causes(
    check: ReleaseCheck,
    repository: Repository | None,
    config_changes: Sequence[Change],
    samples: ServiceFiles,
    control_since: int,
) -> ReleaseCheck:
    """Return the check with the lines and the likeliest causes of what is slower: commits, and config changes."""
    if not check.slower:
        return check
    during, since = changed_during(check, config_changes), min(control_since, check.started - 1)
    log, commits = ChangeLog(None, [], during), None
    if repository and check.commits:
        hashes = repository.resolve_builds([check.control, check.revision])
        commits = hashes[check.control], hashes[check.revision]
        log = ChangeLog(repository, [Deploy(since, commits[0]), Deploy(check.started, commits[1])], during)
    if not (changes := log.between(check.started, check.started)):
        return check

    def explained(found: ReleaseDifference) -> ReleaseDifference:
        rise = _as_candidate(found, check.started)
        if commits:
            sides = Stretch(since, check.as_of + 1, commits[0]), Stretch(check.started, check.as_of + 1, commits[1])
            found = replace(found, lines=LineReader(samples, log).grown(rise, log.files_of(commits[1]), *sides))
        rank = partial(rank_by_evidence, rise, changes, find_touches(changes, rise.grown_frames))
        # The release is known to have done it, so its changes are suspects even if none touches the code that grew.
        causes = rank(lines=found.lines).causes or rank(blind=True).causes
        return replace(found, causes=tuple(with_diff(cause, log.diff) for cause in causes))

    differences = (explained(found) if found.kind == "slower" else found for found in check.differences)
    return replace(check, differences=tuple(differences))


def _as_candidate(found: ReleaseDifference, started: int) -> Candidate:
    rise = Candidate(
        found.subroutine, started, started, found.before, found.after, part=found.part, callee=found.callee
    )
    return replace(rise, growth=found.growth, onset=Onset(np.array([started]), np.ones(1), 1))
