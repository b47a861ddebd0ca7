"""Names the changes of a release that made it slower, with the change log and the ranking that scans use."""

from collections.abc import Sequence
from dataclasses import replace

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

_WITH_IT = 2 * MINUTE  # a config change so shortly before a release is part of it


def changed_during(check: ReleaseCheck, config_changes: Sequence[Change]) -> list[Change]:
    """Return the config changes that came with the release or while it ran, as if all had come at its start."""
    during = [change for change in config_changes if check.started - _WITH_IT <= change.time < check.as_of]
    return [replace(change, time=check.started) for change in during]


def with_causes(check: ReleaseCheck, repository: Repository | None, config_changes: Sequence[Change]) -> ReleaseCheck:
    """Return the check with the likeliest causes of what is slower: its commits, and config changes while it ran."""
    if not check.slower:
        return check
    during = changed_during(check, config_changes)
    log = ChangeLog(None, [], during)
    if repository and check.commits:
        hashes = repository.resolve_builds([check.control, check.revision])
        deploys = [Deploy(check.started - 1, hashes[check.control]), Deploy(check.started, hashes[check.revision])]
        log = ChangeLog(repository, deploys, during)
    if not (changes := log.between(check.started, check.started)):
        return check
    differences = (
        _ranked(found, log, changes, check.started) if found.kind == "slower" else found for found in check.differences
    )
    return replace(check, differences=tuple(differences))


def _ranked(found: ReleaseDifference, log: ChangeLog, changes: Sequence[Change], started: int) -> ReleaseDifference:
    rise = Candidate(
        found.subroutine, started, started, found.before, found.after, part=found.part, callee=found.callee
    )
    rise = replace(rise, growth=found.growth, onset=Onset(np.array([started]), np.ones(1), 1))
    touches = find_touches(changes, rise.grown_frames)
    # The release is known to have done it, so its changes are suspects even if none touches the code that grew.
    causes = rank_by_evidence(rise, changes, touches).causes or rank_by_evidence(rise, changes, touches, True).causes
    return replace(found, causes=tuple(with_diff(cause, log.diff) for cause in causes))
