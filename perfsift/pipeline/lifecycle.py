"""A regression's life: a candidate opens it, and later scans sharpen its figures."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from perfsift.findings import Candidate, Cause, Regression
from perfsift.pipeline.job import Job

_MOST_DIFF_LINES = 200
Diff = Callable[[str, Sequence[str]], str]


def changed_regressions(
    job: Job, found: Iterable[Candidate], known: Sequence[Regression], diff: Diff
) -> list[Regression]:
    """The regressions that a scan opened or learnt more of."""
    by_id = {one.id: one for one in known}
    changed: dict[str, Regression] = {}
    for candidate in found:
        if candidate.standing:
            regression = _opened(job, candidate)
        elif candidate.regression_id:
            earlier = changed.get(candidate.regression_id) or by_id[candidate.regression_id]
            regression = _refined(earlier, candidate, job)
        else:
            continue
        if regression != by_id.get(regression.id):
            changed[regression.id] = replace(
                regression, is_gradual=regression.settled - regression.started > job.tolerance
            )
    return [replace(one, causes=tuple(_with_diff(cause, diff) for cause in one.causes)) for one in changed.values()]


def _opened(job: Job, candidate: Candidate) -> Regression:
    # Made from the first sighting and then stored, so that better estimates of the start do not change it.
    identity = "\0".join([job.name, candidate.subroutine, candidate.callee or "", str(candidate.started)])
    return Regression(
        id=hashlib.blake2b(identity.encode(), digest_size=6).hexdigest(),
        service=job.name,
        scan=job.scan.name,
        subroutine=candidate.subroutine,
        reported=job.as_of,
        merged=candidate.merged,
        **_estimates(candidate),
    )


def _refined(earlier: Regression, candidate: Candidate, job: Job) -> Regression:
    if candidate.subroutine != earlier.subroutine:
        return replace(earlier, merged=tuple(dict.fromkeys([*earlier.merged, candidate.subroutine, *candidate.merged])))
    if earlier.recovered is not None or (candidate.part, candidate.callee) != (earlier.part, earlier.callee):
        return earlier
    if candidate.started > earlier.settled + job.tolerance:  # the rest of a roll-out
        return replace(earlier, settled=candidate.settled, after=max(earlier.after, candidate.after))
    has_grown = candidate.settled > earlier.settled + job.tolerance
    same_start = abs(candidate.started - earlier.started) <= job.tolerance
    if earlier.causes and not same_start:  # a change has fixed the start, and this is a wider view
        return replace(earlier, settled=candidate.settled, after=candidate.after) if has_grown else earlier
    if has_grown or candidate.error < earlier.error or candidate.started < earlier.started - job.tolerance:
        return replace(replace(earlier, **_estimates(candidate)), causes=candidate.causes or earlier.causes)
    return earlier


def _estimates(candidate: Candidate) -> dict[str, Any]:
    names = "started", "settled", "before", "after", "error", "part", "callee", "causes", "trace", "growth"
    passed = tuple(verdict for verdict in candidate.verdicts if verdict.keep)
    return {name: getattr(candidate, name) for name in names} | {"verdicts": passed}


def _with_diff(cause: Cause, diff: Diff) -> Cause:
    """Kept with the regression, so that a report needs no repository."""
    if cause.diff or cause.kind != "commit":
        return cause
    lines = diff(cause.id, cause.files).splitlines()
    rest = [f"… and {len(lines) - _MOST_DIFF_LINES} more lines"] if len(lines) > _MOST_DIFF_LINES else []
    return replace(cause, diff="\n".join(lines[:_MOST_DIFF_LINES] + rest))
