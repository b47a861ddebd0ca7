"""JSON as tools write it and people edit it, and the tables that it holds."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from perfsift.errors import InputError
from perfsift.ingest.results.names import clean
from perfsift.ingest.results.size import check_cells
from perfsift.ingest.results.table import Column, Table, distinct
from perfsift.ingest.source import Source

_START = re.compile(r"(?:\s*//.*\n)*\s*(?:\{\s*[\"}/]|\[\s*(?:[\[\]{\"/]|(?:-?[\d.eE+-]+|null|NaN)\s*[,\]]))")
_TEXT = r'("(?:[^"\\\n]|\\.)*+"?)'
_COMMENT, _LAST_COMMA = re.compile(rf"{_TEXT}|//.*"), re.compile(rf"{_TEXT}|,(?=\s*+[\]}}])")
_C_NUMBER = re.compile(rf"{_TEXT}|-?\b(?:nan|inf)\b")
_SPACE = re.compile(r"\s*")
_WRAPPERS = ("attributes", "metrics", "results", "values", "tags", "labels", "meta", "metadata", "data")


def is_json(text: str) -> bool:
    return bool(_START.match(text[:4096]))


def parse_documents(source: Source, text: str) -> list[Any]:
    """One document, or several in a row as in JSON Lines. Comments and commas after a last item are passed over."""
    with suppress(ValueError, RecursionError):
        return _documents(text)
    for pattern in (_COMMENT, _LAST_COMMA):
        text = pattern.sub(lambda found: found[1] or "", text)
    try:
        return _documents(_C_NUMBER.sub(lambda found: found[1] or "NaN", text))
    except json.JSONDecodeError as error:
        remedy = "Check that the benchmark finished writing it."
        raise InputError(f"this is not valid JSON ({error.msg})", remedy, source.place(error.lineno)) from None
    except (ValueError, RecursionError):
        raise InputError("this JSON is nested too deeply, or has an endless number", "Check it.", source.name) from None


def beside(path: Path) -> Mapping[str, Any]:
    """A file in which a tool describes its results, if it is there."""
    if not path.is_file():
        return {}
    return _described(path, path.stat().st_mtime_ns)


@lru_cache(4)
def _described(path: Path, modified: int) -> Mapping[str, Any]:
    source = Source.read(path)
    documents = parse_documents(source, source.text())
    return documents[0] if documents and isinstance(documents[0], dict) else {}


def _documents(text: str) -> list[Any]:
    decoder, documents, at = json.JSONDecoder(strict=False), [], 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        document, at = decoder.raw_decode(text, space.end())
        documents.append(document)
    return documents


def json_table(source: Source, documents: Sequence[Any]) -> Table:
    try:
        columns = _columns(documents[0] if len(documents) == 1 else list(documents), source)
    except RecursionError:
        raise InputError("this JSON is nested too deeply", "Give a list of records.", source.name) from None
    made = list(map(column_of, distinct([clean(str(key)) for key in columns]), columns.values()))
    return Table(source.name, made, lambda row: f"{source.name}: record {row + 1}")


def column_of(heading: str, cells: Sequence[Any]) -> Column:
    """A column from Python's values. A list of numbers holds the trials of one run."""
    kinds = set(map(type, cells))
    if kinds <= {float, int, type(None)}:
        with suppress(OverflowError):
            return Column(heading, np.array(cells, float))
    trials = {}
    if list in kinds:
        for row, cell in enumerate(cells):
            with suppress(TypeError, ValueError, OverflowError):
                if isinstance(cell, list) and np.isfinite(numbers := np.array(cell, float).ravel()).any():
                    trials[row] = numbers[np.isfinite(numbers)]
        cells = [float(np.median(trials[row])) if row in trials else cell or None for row, cell in enumerate(cells)]
    texts = ["" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else str(cell) for cell in cells]
    return Column(heading, texts, trials=trials)


def _columns(document: Any, source: Source) -> Mapping[Any, Sequence[Any]]:
    if isinstance(document, dict):
        parts = list(document.values())
        if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):  # pandas' `split`
            return _columns([document["columns"], *document["data"]], source)
        if lists := {key: part for key, part in document.items() if isinstance(part, list) and part}:
            if not any(isinstance(part[0], dict) for part in lists.values()):
                length = max(map(len, lists.values()))
                check_cells(length * len(lists), source.name)
                return {key: part + [None] * (length - len(part)) for key, part in lists.items()}
        elif parts and all(isinstance(part, dict) and all(map(str.isdecimal, part)) for part in parts):  # its default
            rows = dict.fromkeys(row for part in parts for row in part)
            check_cells(len(rows) * len(parts), source.name)
            return {key: [part.get(row) for row in rows] for key, part in document.items()}
        document = [document]
    if not isinstance(document, list):
        return {"value": [document]}
    if document and all(isinstance(row, list) for row in document) and {type(one) for one in document[0]} == {str}:
        document = [dict(zip(document[0], row, strict=False)) for row in document[1:]]
    records: list[Mapping[str, Any]] = []
    keys: dict[str, Any] = {}
    for row in document:
        for record in _flattened(row if isinstance(row, dict) else {"value": row}, source):
            records.append(record)
            keys.update(record)
            check_cells(len(keys) * len(records), source.name)
    return {key: [record.get(key) for record in records] for key in keys}


def _flattened(record: Mapping[str, Any], source: Source) -> Iterator[Mapping[str, Any]]:
    """A row for each record inside this one, which lends them its own fields."""
    if not any(isinstance(value, dict | list) for value in record.values()):
        yield record
        return
    own: dict[str, Any] = {}
    inner: list[Mapping[str, Any]] = []
    pending = list(record.items())
    for key, value in pending:
        if isinstance(value, dict):
            pending += [(name if key in _WRAPPERS else f"{key}.{name}", one) for name, one in value.items()]
        elif isinstance(value, list) and all(isinstance(one, dict) for one in value):
            inner += value
        else:
            own[key] = value
    if not inner:
        yield own
    check_cells(len(own) * len(inner), source.name)
    for one in inner:
        yield from ({**own, **flat} for flat in _flattened(one, source))
