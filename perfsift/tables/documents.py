"""JSON as tools write it and people edit it."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.tables.table import Column

_START = re.compile(r"(?:\s*//.*\n)*\s*(?:\{\s*[\"}/]|\[\s*(?:[\[\]{\"/]|(?:-?[\d.eE+-]+|null|NaN)\s*[,\]]))")
_TEXT = r'("(?:[^"\\\n]|\\.)*+"?)'
_COMMENT, _LAST_COMMA = re.compile(rf"{_TEXT}|//.*"), re.compile(rf"{_TEXT}|,(?=\s*+[\]}}])")
_C_NUMBER = re.compile(rf"{_TEXT}|-?\b(?:nan|inf)\b")
_SPACE = re.compile(r"\s*")


class RepeatedKeys(dict[str, Any]):
    """An object that had a key twice, of which only the last value is left."""

    repeated: str


def is_json(text: str) -> bool:
    return bool(_START.match(text[:4096]))


def parse_documents(source: Source, text: str) -> list[Any]:
    """Returns the documents: one, or several as in JSON Lines. Comments and trailing commas are allowed."""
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


def read_side_file(path: Path) -> Mapping[str, Any]:
    """Returns the JSON object in which a tool describes its results, or an empty one if there is no such file."""
    if not path.is_file():
        return {}
    return _cached_side_file(path, path.stat().st_mtime_ns)


@lru_cache(4)
def _cached_side_file(path: Path, modified: int) -> Mapping[str, Any]:
    source = Source.read(path)
    documents = parse_documents(source, source.text())
    return documents[0] if documents and isinstance(documents[0], dict) else {}


def _documents(text: str) -> list[Any]:
    decoder, documents, at = json.JSONDecoder(strict=False, object_pairs_hook=_object), [], 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        document, at = decoder.raw_decode(text, space.end())
        documents.append(document)
    return documents


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(whole := dict(pairs)) < len(pairs):
        whole = RepeatedKeys(whole)
        [(whole.repeated, _)] = Counter(key for key, _ in pairs).most_common(1)
    return whole


def column_of(heading: str, cells: Sequence[Any]) -> Column:
    """Returns a column of Python's values. A list of numbers holds the trials of one run, and counts as its median."""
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
        cells = [None if isinstance(cell, list) and not any(cell) else cell for cell in cells]
        cells = [float(np.median(trials[row])) if row in trials else cell for row, cell in enumerate(cells)]
    texts = ["" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else str(cell) for cell in cells]
    return Column(heading, texts, trials=trials)
