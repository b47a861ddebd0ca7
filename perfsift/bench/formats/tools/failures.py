"""The lines by which a tool's text says that it did not finish, so that what it did print is not all there is."""

import re
from collections.abc import Sequence

from perfsift.tables.names import clean

GO = re.compile(r"FAIL(?:\s|$)|panic: |fatal error: |exit status \d|signal: \w|\*\*\* Test killed|.*--- FAIL: ")
RUST = re.compile(r"error: (?:bench failed|could not compile)|thread 'main' .*panicked at |test .*(?:\.\.\.|:) FAILED")
JMH = re.compile(r".*<failure>|<forked VM failed|<failure: |<binary link had failed")
GOOGLE_BENCHMARK = re.compile(r".*ERROR OCCURRED: |terminate called |.*Segmentation fault|.*\(core dumped\)")

_LONGEST = 120


def first_failure(lines: Sequence[str], sign: re.Pattern[str]) -> str:
    """Returns the first line that matches `sign`, shortened, or nothing."""
    return next((quoted(line) for line in lines if sign.match(line)), "")


def quoted(line: str) -> str:
    return clean(" ".join(line.split()))[:_LONGEST]
