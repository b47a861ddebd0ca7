"""What a change to a file does to the code that runs, in any language."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Literal

from perfsift.core.model import Edit

MODULE = "<module>"

_MAX_ALIGNED = 1_000_000  # pairs of lines: aligning takes quadratic time
_NEVER_RUNS = re.compile(
    r"""(?:^|/)(?:
        (?:tests?|__tests__|testdata|docs?|\.github|\.circleci)/
      | (?:
            test_[^/]*\.py | tests?\.py | conftest\.py | [^/]*(?:_test|\.test|\.spec)\.\w+ | [^/]*_spec\.rb
          | [^/]*\.(?i:md|rst|adoc|markdown|pyi)
          | (?:README|LICEN[CS]E|COPYING|NOTICE|AUTHORS|CHANGES|CHANGELOG|CODEOWNERS)(?:\.txt)?
          | \.git(?:ignore|attributes|lab-ci\.yml) | \.editorconfig | \.mailmap | \.pre-commit-config\.yaml
        )$
    )""",
    re.VERBOSE,
)
_OPPOSITE: dict[str, Literal["added", "removed", "changed"]] = {
    "added": "removed",
    "removed": "added",
    "changed": "changed",
}


def can_run(path: str) -> bool:
    """Whether a file can alter what a service does: tests, documents and the repository's own settings cannot."""
    return not _NEVER_RUNS.search(path)


def edit_between(name: str, file: str, old: Sequence[str] | None, new: Sequence[str] | None) -> Edit | None:
    """The edit from one version of a subroutine's lines to the next, if they differ. None is an absent version.

    The lines are compared with their indentation, as moving a statement into a loop is a change.
    """
    removed, added = _differing(old or (), new or ())
    if not removed and not added:
        return None
    kind: Literal["added", "removed", "changed"] = "added" if old is None else "removed" if new is None else "changed"
    return Edit(name, file, kind, tuple(map(str.strip, added)), tuple(map(str.strip, removed)))


def undone(edit: Edit) -> Edit:
    """Returns the edit that reverts this one."""
    return replace(edit, kind=_OPPOSITE[edit.kind], added=edit.removed, removed=edit.added)


def own_edits(by_parent: Sequence[Sequence[Edit]]) -> list[Edit]:
    """Returns the edits of a file that a commit has against every parent: for a clean merge, none."""
    edits = list(by_parent[0])
    for others in by_parent[1:]:
        named = {other.name: other for other in others}
        shared = [_shared(edit, named[edit.name]) for edit in edits if edit.name in named]
        edits = [edit for edit in shared if edit.added or edit.removed]
    return edits


def _shared(edit: Edit, other: Edit) -> Edit:
    added = tuple((Counter(edit.added) & Counter(other.added)).elements())
    removed = tuple((Counter(edit.removed) & Counter(other.removed)).elements())
    return Edit(edit.name, edit.file, edit.kind if edit.kind == other.kind else "changed", added, removed)


def _differing(old: Sequence[str], new: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """Returns the removed and the added lines, by difflib or, where that would be slow, as multisets."""
    for _ in ("start", "end"):  # cuts off the equal lines, and turns round for the other end
        equal = next((n for n, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
        old, new = old[equal:][::-1], new[equal:][::-1]
    if len(old) * len(new) > _MAX_ALIGNED:
        removed, added = Counter(old) - Counter(new), Counter(new) - Counter(old)
        return (list(removed.elements()), list(added.elements())) if removed or added else (old, new)
    blocks = [block for block in SequenceMatcher(None, old, new).get_opcodes() if block[0] != "equal"]
    return [line for _, a, b, _, _ in blocks for line in old[a:b]], [line for *_, a, b in blocks for line in new[a:b]]
