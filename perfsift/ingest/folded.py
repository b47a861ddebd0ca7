"""Folded stacks: a line holds the frames from root to leaf, joined by `;`, then a space and a count."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TextIO

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN
from perfsift.core.model import Profile, Stack
from perfsift.core.source import HOST_KEYS, OtherTypeError, Source, shown
from perfsift.ingest.sample_types import type_in_words
from perfsift.ingest.tally import period_of, round_counts
from perfsift.ingest.waiting import check_leaves
from perfsift.tables.numbers import by_decimal_mark, parse_counts

_COMMENT = re.compile(r"(?:#|//)(?:\s|[^;]*$)")  # but `#private;f 3` is a stack
_NOTE = re.compile(r"^# (\w+): (.*?)\s*$", re.MULTILINE)
_COUNTS = re.compile(r"\s*(?:#|//)\s*counts\s*[:=](.*)", re.IGNORECASE)
_ENDS_IN_NUMBER = re.compile(r" \d+(?:\.\d+)?$")
_SPACED_THOUSANDS = re.compile(r"(\.\w+(?::\d+)?\))? ([1-9]\d{0,2}(?: \d{3})+)$")
_AUSTIN_THREAD, _AUSTIN_FRAME = re.compile(r"^P\d+;T[\w:]+"), re.compile(r"^(.+):([^:]+):\d+$")


class FoldedReader:
    description = "folded stacks (`main;work 42`)"

    def recognises(self, source: Source) -> bool:
        """Whether half of the first lines fit: the others then get a message of their own."""
        rows = [_split(line) for line in source.head() if _holds_data(line)]
        fitting = sum(bool(stack) and _is_number(count) for stack, count in rows)
        return fitting > 0 and fitting >= len(rows) // 2

    def read(self, source: Source) -> list[Profile]:
        stacks: dict[str, int] = {}
        spellings: dict[str, int] = {}
        spaced: dict[str, InputError] = {}
        rows = [
            (stacks.setdefault(stack, len(stacks)), spellings.setdefault(count, len(spellings)), line)
            for stack, count, line in _rows(source, spaced)
        ]
        stack_index, count_index, lines = np.array(rows, np.int64).reshape(-1, 3).T
        if len(stacks) > 1 and all(map(_ENDS_IN_NUMBER.search, stacks)):
            cause = "every line has two counts, so this is a comparison of two profiles"
            raise InputError(cause, "Ingest each of the two profiles instead.", source.place(lines[0]))
        _check_spaced(spaced, stacks, spellings)
        counts = parse_counts(list(spellings), lambda index: source.place(lines[(count_index == index).argmax()]))
        times = np.full(len(rows), source.modified)
        notes = dict(_NOTE.findall("".join(source.head(8))))
        split = _austin_stack if "austin" in notes else split_stack
        units, host = _stated_units(source), next((notes[key] for key in HOST_KEYS if key in notes), "")
        told = [type_in_words(text, source) for unit, text in units.items() if unit not in ("periods", "samples", "")]
        type, scale = told[0] if told else (source.type or "cpu", 1)
        whole = round_counts(counts[count_index] * scale, stack_index, times)
        counted = "cpu samples" in units
        profile = Profile(list(map(split, stacks)), stack_index, times, whole, time_assumed=True, host=host)
        profile = replace(profile, counted=counted, summed="periods" in units, type=type)
        if "austin" in notes:
            return [_austin_samples(profile, notes, source)]
        if type == "cpu" and not counted:
            check_leaves(profile, source)
        return [profile]


def split_stack(text: str) -> Stack:
    """The frames in a stack's text. Samples without any frame still count towards the total."""
    return tuple(filter(None, map(str.strip, text.split(";")))) or (UNKNOWN,)


def write_folded(counts: Mapping[Stack, int], out: TextIO) -> None:
    """Writes one line for each stack, in sorted order."""
    for stack, count in sorted(counts.items()):
        text = ";".join(stack)
        gap = "  " if 100 <= count < 1000 and _ENDS_IN_NUMBER.search(text) else " "  # or `f 1 234` may be 1,234
        out.write(f"{text}{gap}{count}\n")


def _stated_units(source: Source) -> dict[str, str]:
    """Returns what the file says that it counts, as plain words and as written. A bare `samples` tells nothing."""
    said = [found[1].strip() for line in source.head() if not _holds_data(line) and (found := _COUNTS.match(line))]
    return {" ".join(re.findall(r"[^\W\d_]+", text.lower())): text for text in said}


def _austin_samples(profile: Profile, notes: Mapping[str, str], source: Source) -> Profile:
    """Returns Austin's microseconds as samples. One is worth its interval, or more where Austin cannot keep up."""
    if (mode := notes.get("mode", "wall")) not in ("cpu", "wall"):
        cause = f"Austin recorded this in the mode {shown(mode)}, so it is not of CPU time"
        raise OtherTypeError(cause, "Record with `austin --sleepless`, which is `--cpu` from version 4.", source.name)
    interval = notes.get("interval", "")
    period = max(int(interval[:9]) * 1000 if interval.isdecimal() else 0, period_of(profile.counts * 1000.0))
    counts = round_counts(profile.counts * (1000 / period), profile.stack_index, profile.times)
    return replace(profile, counts=counts, period_ns=period, counted=True, type="cpu" if mode == "cpu" else "wall")


def _austin_stack(text: str) -> Stack:
    """Austin starts with the process and the thread, and writes a frame as `file:name:line`."""
    return tuple(_AUSTIN_FRAME.sub(r"\2 (\1)", frame) for frame in split_stack(_AUSTIN_THREAD.sub("", text)))


def _check_spaced(spaced: Mapping[str, InputError], stacks: Iterable[str], counts: Iterable[str]) -> None:
    """Refuses `f 1 234` as ambiguous, unless the file has the frame `f 1` elsewhere or never groups thousands."""
    if not spaced or any(len(count) > 3 and count.isdigit() for count in counts):
        return
    frames = {frame for stack in stacks for frame in split_stack(stack)[: -1 if stack in spaced else None]}
    for stack, error in spaced.items():
        if split_stack(stack)[-1] not in frames:
            raise error


def _rows(source: Source, doubts: dict[str, InputError]) -> Iterator[tuple[str, str, int]]:
    """Yields each line's stack, count and number. Stacks whose end may belong to the count are put into `doubts`."""
    for number, line in enumerate(source.lines(), 1):
        if not _holds_data(line):
            continue
        stack, count = _split(line)
        # A tab or a last comma is a table's, whose other cells must not become part of a frame.
        if not _is_number(count) or "\t" in stack or stack.endswith(","):
            remedy = "Write the frames joined by `;`, a space and a count; or start the line with `# `."
            raise InputError(f"{shown(line.strip())} is not a folded stack", remedy, source.place(number))
        if len(count) == 3 and (spaced := _SPACED_THOUSANDS.search(line.rstrip()[-60:])):
            cause, remedy = f"{shown(spaced[2])} may be one count", "If it is, remove its spaces."
            if spaced[1] or count.startswith("0"):  # no frame goes on after its file, and no count starts with 0
                raise InputError(cause, remedy, source.place(number))
            remedy += f" If the count is {count}, put two spaces before it."
            doubts.setdefault(stack, InputError(cause, remedy, source.place(number)))
        yield stack, count, number


def _is_number(text: str) -> bool:
    return (text.isascii() and text.isdigit()) or bool(by_decimal_mark(text))


def _holds_data(line: str) -> bool:
    line = line.strip()
    return bool(line) and not _COMMENT.match(line)


def _split(line: str) -> tuple[str, str]:
    """The stack and the count. A bare number counts samples without frames only after a space, as py-spy writes it."""
    line = line.rstrip()
    gap = max(line.rfind(" "), line.rfind("\t"))
    return (line[:gap].strip(), line[gap + 1 :]) if gap >= 0 else (line, "")
