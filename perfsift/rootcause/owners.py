"""Who owns a regression, by the repository's CODEOWNERS, as GitHub and GitLab read it."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from codeowners import path_to_regex

from perfsift.core.frames import same_file, split_frame
from perfsift.core.text import NotTextError, decode, encoding_of
from perfsift.regressions.regression import Regression

PLACES = (".github/CODEOWNERS", "CODEOWNERS", "docs/CODEOWNERS", ".gitlab/CODEOWNERS")  # in GitHub's order

_SECTION = re.compile(r"\^?\[([^\]]+)\](?:\[\s*\d*\s*\])?(\s.*)?")
_RULE = re.compile(r"(!?)((?:\\.|\S)+)(.*)")
_OWNER = re.compile(r"@@?\w[\w./-]*|[^@\s]+@[^@\s]+")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Rule:
    pattern: re.Pattern[str]
    owners: tuple[str, ...]
    excludes: bool


class Owners:
    """`files` are the service's, and `prefix` is its folder in the repository. An invalid line is skipped."""

    def __init__(self, data: bytes = b"", files: Collection[str] = (), prefix: str = "", place: str = "") -> None:
        self._files, self._prefix = files, prefix
        self._sections: dict[str, list[_Rule]] = defaultdict(list)
        lines = list(_lines(data, place))
        is_gitlab = place.endswith(PLACES[-1]) or (
            not place.endswith(PLACES[0]) and any(_SECTION.fullmatch(line) for _, line in lines)
        )
        section, default = "", tuple[str, ...]()
        for number, line in lines:
            try:
                if heading := _SECTION.fullmatch(line):
                    section, default = heading[1].strip().casefold(), _owners(heading[2] or "", is_gitlab)
                else:
                    self._sections[section].append(_rule(line, default, is_gitlab))
            except (ValueError, re.error) as error:
                log.warning("%s:%d: this line is skipped (%s). Correct it, and commit the file.", place, number, error)

    def of(self, regression: Regression) -> tuple[str, ...]:
        """Returns the owners of the subroutine's file, and of the relevant files of the likeliest cause."""
        sampled = split_frame(regression.subroutine)[1] if regression.measure.has_stacks else ""
        files = [sampled] if sampled in self._files else [file for file in self._files if same_file(sampled, file)]
        files += [file for cause in regression.causes[:1] for file in cause.files]
        return tuple(sorted({owner for file in files for owner in self._of_file(self._prefix + file)}))

    def _of_file(self, path: str) -> Iterator[str]:
        """In each section, the last rule that matches counts."""
        for rules in self._sections.values():
            matching = [rule for rule in rules if rule.pattern.search(path)]
            if matching and not any(rule.excludes for rule in matching):
                yield from matching[-1].owners


def _lines(data: bytes, place: str) -> Iterator[tuple[int, str]]:
    """Yields the number and the text of each line that is not empty once its comment is cut."""
    data = data if encoding_of(data) == "utf-8" else decode(data, place).encode()
    for number, line in enumerate(data.splitlines(), 1):
        try:
            if text := decode(re.sub(rb"(^|^\xef\xbb\xbf|\s)#.*", b"", line), place).strip():
                yield number, text
        except NotTextError:
            log.warning("%s:%d: this line is skipped (it is not UTF-8 text). Save the file as UTF-8.", place, number)


def _rule(line: str, default: tuple[str, ...], is_gitlab: bool) -> _Rule:
    found = _RULE.fullmatch(line)
    assert found
    excludes, pattern, owners = bool(found[1]), found[2], _owners(found[3], is_gitlab)
    if excludes and owners:
        raise ValueError("a pattern with ! takes no owners")
    if "***" in pattern:
        raise ValueError("a pattern cannot have ***")
    if is_gitlab and "/" in pattern[:-1] and not pattern.startswith(("/", "**/")):
        pattern = f"**/{pattern}"  # there, such a path matches at any depth
    return _Rule(path_to_regex(pattern), owners or default, excludes)


def _owners(text: str, is_gitlab: bool) -> tuple[str, ...]:
    """GitLab passes over a word that is no owner, and GitHub over the whole line."""
    words = text.split()
    owners = tuple(word for word in words if _OWNER.fullmatch(word))
    if len(owners) < len(words) and not (is_gitlab and owners):
        raise ValueError(f"{next(word for word in words if word not in owners)[:80]!r} is no @name or email address")
    return owners
