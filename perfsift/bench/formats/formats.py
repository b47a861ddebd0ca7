"""Tells the format of one file from its content, and reads it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from perfsift.bench.formats.settings import results_table
from perfsift.bench.formats.snapshots import Snapshot, UnreadableLineError
from perfsift.bench.formats.tools import TOOLS, criterion, go
from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.core.text import lines_of
from perfsift.tables.delimited import refuse_conflict
from perfsift.tables.documents import is_json, parse_documents
from perfsift.tables.json_tables import UnknownJsonError
from perfsift.tables.names import without_colour
from perfsift.tables.reading import is_parquet, read_table, text_of
from perfsift.tables.table import Table

T = TypeVar("T")

_TOOL_NAMES = f"{', '.join(tool.name for tool in TOOLS[:-1])} and {TOOLS[-1].name}"
FORMATS = f"perfsift reads CSV, TSV, JSON and Parquet tables with a column of numbers, and the output of {_TOOL_NAMES}."
_LONGEST_LINE = 4096  # of a tool's text
_RESULT = re.compile(r" ns/op|time: {3}\[|bench: | [num]?s  | (?:thrpt|avgt|sample|ss)  ")
_LOG_PREFIX = re.compile(r"^(?:\d{4}-\d\d-\d\dT[\d:.]+Z )?(?:\[info\] )?")  # of a CI job's lines, and of sbt's


def read_file(source: Source, path: Path) -> Table | list[Snapshot]:
    """Returns the runs in a tool's output, or else the file's table."""
    if is_parquet(source):
        return read_table(source)
    if "\n=======\n" in (text := text_of(source)):  # without that, a marker may be what a benchmark printed
        refuse_conflict(source, text)
    if is_json(text):
        return _from_json(source, parse_documents(source, text), path)
    has_sign = any(sign in text for tool in TOOLS for sign in tool.signs)
    return (has_sign and _from_text(source, list(lines_of(text)))) or read_table(source)


def _from_json(source: Source, documents: Sequence[Any], path: Path) -> Table | list[Snapshot]:
    if lines := go.text_of_events(documents):
        return _from_text(source, lines, is_whole_file=False) or []
    if snapshots := _as_written_by("cargo-criterion", source, partial(criterion.from_messages, documents)):
        return snapshots
    for tool in TOOLS:
        if not tool.from_json:
            continue
        read = partial(_as_written_by, tool.name, source)
        if documents and (first := read(partial(tool.from_json, documents[0], path))):
            others = [read(partial(tool.from_json, document, path)) for document in documents[1:]]
            if None in others:
                raise InputError(f"only part of this is the output of {tool.name}", "Split the file.", source.name)
            return [first, *filter(None, others)]
    try:
        return results_table(source, documents)
    except UnknownJsonError as error:
        remedy = f"perfsift reads the output of {_TOOL_NAMES}. {error.remedy}"
        raise UnknownJsonError(f"{error.cause}, and is the output of no known tool", remedy, error.place) from None


def _from_text(source: Source, lines: Sequence[str], is_whole_file: bool = True) -> list[Snapshot] | None:
    """Returns the runs in a log, or None if it is no tool's. One run of each of several tools counts as one run."""
    plain = list(lines)
    try:
        for at, line in enumerate(lines):
            if len(line) >= _LONGEST_LINE and _RESULT.search(line):
                raise UnreadableLineError(at, f"has {_LONGEST_LINE:,} characters or more", "Shorten it.")
            plain[at] = _LOG_PREFIX.sub("", without_colour(line[:_LONGEST_LINE]).replace("\N{NO-BREAK SPACE}", " "))
        read = [_as_written_by(tool.name, source, partial(tool.from_text, plain)) for tool in TOOLS if tool.from_text]
    except UnreadableLineError as error:
        place = source.place(error.at + 1) if is_whole_file else source.name
        raise InputError(f"{shown(' '.join(plain[error.at].split()))} {error.fault}", error.remedy, place) from None
    if len(found := list(filter(None, read))) < 2:
        return next(iter(found), None)
    if any(len(snapshots) > 1 for snapshots in found):
        raise InputError("it holds several runs of several tools", "Give each tool a file of its own.", source.name)
    runs = [snapshots[0].run for snapshots in found]
    run = replace(runs[0], failure=next((run.failure for run in runs if run.failure), ""))
    return [Snapshot([result for snapshots in found for result in snapshots[0].results], run)]


def _as_written_by(tool: str, source: Source, read: Callable[[], T]) -> T:
    """Returns `read()`. Readers assume a tool's usual shape, and this turns their crash on another into a message."""
    try:
        return read()
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        cause = f"this looks like the output of {tool}, but is not as that writes it ({fault})"
        raise InputError(cause, "Export the results again.", source.name) from error
