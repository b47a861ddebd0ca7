"""The part of a commit's diff that is kept with a regression, so that a report needs no repository."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from perfsift.core.causes import Cause

Diff = Callable[[str, Sequence[str], bool], str]  # of a commit, in these files, and whether in reverse

_MOST_LINES = 200


def with_diff(cause: Cause, diff: Diff) -> Cause:
    if cause.diff or cause.kind != "commit":
        return cause
    lines = diff(cause.id, cause.files, cause.rolled_back).splitlines()
    rest = [f"… and {len(lines) - _MOST_LINES} more lines"] if len(lines) > _MOST_LINES else []
    return replace(cause, diff="\n".join(lines[:_MOST_LINES] + rest))
