"""Tells the format of one file from its content, and reads it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from perfsift.bench.formats.snapshots import Snapshot, UnreadableLineError
from perfsift.bench.formats.tools import FROM_JSON, FROM_TEXT, criterion, go
from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.tables.delimited import read_delimited, refuse_conflict
from perfsift.tables.documents import is_json, parse_documents
from perfsift.tables.json_tables import TOOLS, json_table
from perfsift.tables.names import without_colour
from perfsift.tables.table import Table

T = TypeVar("T")

FORMATS = f"perfsift reads CSV, TSV, JSON and Parquet tables with a column of numbers, and the output of {TOOLS}."
_LONGEST_LINE = 4096  # of a tool's text
_SIGNS_OF_A_TOOL = ("Benchmark", "time: ", "bench: ", "FAIL\t")
_RESULT = re.compile(r" ns/op|time: {3}\[|bench: | [num]?s  | (?:thrpt|avgt|sample|ss)  ")
_LOG_PREFIX = re.compile(r"^(?:\d{4}-\d\d-\d\dT[\d:.]+Z )?(?:\[info\] )?")  # of a CI job's lines, and of sbt's
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_file(source: Source, path: Path) -> Table | list[Snapshot]:
    if source.data.startswith(b"PAR1") and not source.data[4:5].isalnum():
        from perfsift.tables.parquet import read_parquet  # pyarrow takes longer to load than a CSV to read

        return read_parquet(source)
    if source.data.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive", "Save it as CSV, or unpack it.", source.name)
    text = "".join(lines := lines_of(source))
    if "\n=======\n" in text:  # without that, a marker may be what a benchmark printed
        refuse_conflict(source, lines)
    if is_json(text):
        return _from_json(source, parse_documents(source, text), path)
    if any(sign in text for sign in _SIGNS_OF_A_TOOL) and (snapshots := _from_text(source, lines)):
        return snapshots
    return read_delimited(source, lines)


def lines_of(source: Source) -> list[str]:
    """Blanks a code fence and Excel's `sep=;`, so that the other lines keep their numbers."""
    lines = list(source.lines())
    if not any(map(str.strip, lines)):
        raise InputError("this file is empty", "Check that the benchmark ran and wrote its results.", source.name)
    for at in {*range(min(3, len(lines))), *range(max(len(lines) - 3, 0), len(lines))}:
        if re.fullmatch(r'```\w*|"?sep=."?', lines[at].strip(" \n")):
            lines[at] = "\n"
    return lines


def _from_json(source: Source, documents: Sequence[Any], path: Path) -> Table | list[Snapshot]:
    if lines := go.text_of_events(documents):
        return _from_text(source, lines, is_whole_file=False) or []
    if snapshots := _as_written_by("cargo-criterion", source, partial(criterion.from_messages, documents)):
        return snapshots
    for tool, read in FROM_JSON.items():
        if documents and (first := _as_written_by(tool, source, partial(read, documents[0], path))):
            others = [_as_written_by(tool, source, partial(read, document, path)) for document in documents[1:]]
            if None in others:
                raise InputError(f"only part of this is the output of {tool}", "Split the file.", source.name)
            return [first, *filter(None, others)]
    return json_table(source, documents)


def _from_text(source: Source, lines: Sequence[str], is_whole_file: bool = True) -> list[Snapshot] | None:
    """A job's log may hold one run of each of several tools."""
    plain = list(lines)
    try:
        for at, line in enumerate(lines):
            if len(line) >= _LONGEST_LINE and _RESULT.search(line):
                raise UnreadableLineError(at, f"has {_LONGEST_LINE:,} characters or more", "Shorten it.")
            plain[at] = _LOG_PREFIX.sub("", without_colour(line[:_LONGEST_LINE]).replace("\N{NO-BREAK SPACE}", " "))
        found = [own for tool, read in FROM_TEXT.items() if (own := _as_written_by(tool, source, partial(read, plain)))]
    except UnreadableLineError as error:
        place = source.place(error.at + 1) if is_whole_file else source.name
        raise InputError(f"{shown(' '.join(plain[error.at].split()))} {error.fault}", error.remedy, place) from None
    if len(found) < 2:
        return next(iter(found), None)
    if any(len(own) > 1 for own in found):
        raise InputError("it holds several runs of several tools", "Give each tool a file of its own.", source.name)
    runs = [own[0].run for own in found]
    run = replace(runs[0], failure=next((one.failure for one in runs if one.failure), ""))
    return [Snapshot([result for own in found for result in own[0].results], run)]


def _as_written_by(tool: str, source: Source, read: Callable[[], T]) -> T:
    """Readers take a tool's output to have its usual shape, and this explains where it has not."""
    try:
        return read()
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        cause = f"this looks like the output of {tool}, but is not as that writes it ({fault})"
        raise InputError(cause, "Export the results again.", source.name) from error
