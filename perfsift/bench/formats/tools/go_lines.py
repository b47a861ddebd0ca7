"""Go prints a benchmark's name, runs it, and prints its figures. What the code prints meanwhile comes between them."""

import re
from collections.abc import Sequence

from perfsift.bench.formats.snapshots import UnreadableLineError
from perfsift.bench.formats.tools import failures

_NAME, _NUMBER = r"Benchmark(?![a-z])\S*", r"[-+]?(?:[\d.]+(?:e[-+]?\d+)?|NaN|Inf)"
_FIGURE = rf"\s+{_NUMBER}\s+[^\s\d]\S*"
RESULT = re.compile(rf"({_NAME})\s+\d+((?:{_FIGURE})+)\s*$")
STARTED = re.compile(rf"{_NAME}(?:\s+[\d.]+)*\s*$")
_ANNOUNCED = re.compile(r"(Benchmark(?![a-z])\S+?)(?: *\t|  |(?<=\d) | +(?=\d))")
_TIMED = re.compile(rf"\d\s+{_NUMBER} ns/op(?:{_FIGURE})*\s*$")
_ONLY_FIGURES = re.compile(rf"\s*\d+(?=\t)(?:{_FIGURE})+\s*$")
_GOES_ON = re.compile(r"PASS$|ok\s+\S+\s+[\d(]|goos: ")
_UNITS = ("ns/op", "B/op", "allocs/op", "MB/s")
_REMEDY = "Give Go's output whole. If the benchmark prints, run it with -v, which keeps each result on one line."


def rejoined(lines: Sequence[str]) -> list[str]:
    """Returns the lines with each result on one line, and without what was printed in the middle of one."""
    if not any(
        RESULT.match(line) or line.startswith("goos: ") or re.match(r" *\d+\t +\S+ ns/op", line) for line in lines
    ):
        return list(lines)
    plain, waiting = list(lines), None
    for at, line in enumerate(lines):
        if failures.GO.match(line) or "--- SKIP" in line:
            waiting = None
        elif waiting is not None:
            if figures := _TIMED.search(line) or _ONLY_FIGURES.match(line):
                if RESULT.match(line):
                    break
                plain[at], plain[waiting], waiting = f"{lines[waiting].split()[0]} {figures[0]}", "", None
            elif _GOES_ON.match(line):
                break
            else:
                plain[at] = ""
        elif RESULT.match(line):
            last = line.split()[-1]
            if not line.endswith("\n") and any(unit.startswith(last) and unit != last for unit in _UNITS):
                raise UnreadableLineError(at, "is cut short", _REMEDY)
        elif announced := _ANNOUNCED.match(line):
            figures = _TIMED.search(line, announced.end())
            plain[at], waiting = (f"{announced[1]} {figures[0]}", None) if figures else (line, at)
        elif _TIMED.search(line) and not re.match(r"\s+\S+\.go:\d+: ", line):  # but b.Log may say anything
            raise UnreadableLineError(at, "has results, but does not start with a benchmark's name", _REMEDY)
    if waiting is not None and (any(map(str.strip, lines[waiting + 1 :])) or not STARTED.match(lines[waiting])):
        raise UnreadableLineError(waiting, "starts a benchmark whose results cannot be read", _REMEDY)
    return plain
