"""A commit's diff as numbered lines, with those that concern one subroutine picked out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from perfsift.core.frames import call_name, same_file, split_frame

_HEADER = re.compile(r"@@ -(\d{1,9})(?:,\d+)? \+(\d{1,9})(?:,\d+)? @@ ?(.*)")
_DEFINITION = re.compile(
    r"\s*(?:(?:async|pub|export|static)\s+)*(?:def|class|fn|func|function)\s+(?:\([^)]*\)\s*)?(\w+)"
)


@dataclass(frozen=True)
class PatchLine:
    kind: Literal["added", "removed", "context"]
    old: int | None
    new: int | None
    text: str
    is_inside: bool  # of the subroutine, or a changed line that names it


@dataclass(frozen=True)
class Hunk:
    file: str
    heading: str
    lines: list[PatchLine] = field(default_factory=list)

    @property
    def concerns_it(self) -> bool:
        return any(line.is_inside and line.kind != "context" for line in self.lines)


def split_patch(diff: str, subroutine: str) -> tuple[list[Hunk], list[Hunk]]:
    """Return the hunks that change the subroutine or its calls, and the others. If none does, all come first."""
    hunks = list(_hunks(diff.split("\n"), call_name(subroutine), split_frame(subroutine)[1]))
    first = [hunk for hunk in hunks if hunk.concerns_it]
    return (first, [hunk for hunk in hunks if not hunk.concerns_it]) if first else (hunks, [])


def _hunks(lines: Sequence[str], name: str, its_file: str) -> Iterator[Hunk]:
    file, start = "", None
    for number, line in enumerate([*lines, "diff "]):
        if line.startswith(("diff ", "@@ ")) and start is not None:
            yield _hunk(file, lines[start:number], name, not its_file or same_file(file, its_file))
            start = None
        if _HEADER.match(line):
            start = number
        elif start is None and line.startswith(("--- a/", "+++ b/")):
            file = line[6:].rstrip("\t")


def _hunk(file: str, lines: Sequence[str], name: str, is_its_file: bool) -> Hunk:
    header = _HEADER.match(lines[0])
    assert header
    hunk, old, new = Hunk(file, header[3]), int(header[1]), int(header[2])
    mention = re.compile(rf"\b{re.escape(name)}\b" if name else "(?!)")
    # Git names the definition above the hunk. While inside the subroutine, this is the indentation of its own.
    depth = 0 if is_its_file and mention.search(header[3]) else None
    for line in lines[1:]:
        sign, text = line[:1], line[1:]
        if sign not in ("+", "-", " "):  # a remark: that a newline is missing, or that the rest is cut
            hunk.lines.extend([PatchLine("context", None, None, line, False)] * line.startswith("…"))
            continue
        indentation, defined = len(text) - len(text.lstrip()), _DEFINITION.match(text)
        if is_its_file and defined and defined[1] == name:
            depth = indentation
        elif depth is not None and indentation <= depth and text.strip()[:1] not in ("", ")", "}", "{", "#"):
            depth = None
        is_inside = depth is not None or (sign != " " and bool(mention.search(text)))
        kind: Literal["added", "removed", "context"] = (
            "added" if sign == "+" else "removed" if sign == "-" else "context"
        )
        hunk.lines.append(PatchLine(kind, None if sign == "+" else old, None if sign == "-" else new, text, is_inside))
        old, new = old + (sign != "+"), new + (sign != "-")
    return hunk
