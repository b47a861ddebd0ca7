"""Tables in JSON: records, columns, or rows under a header. The meaning of any other shape is not guessed at."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.tables.documents import RepeatedKeys, column_of
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean
from perfsift.tables.table import Table, check_cells, distinct

Record = Mapping[str, Any]

_SHAPES = (
    "Turn it into flat records, in a list or one on each line, such as "
    '{"commit": "3f2a9c1", "name": "sort", "value": 12.5, "unit": "ms"}, or into columns, such as '
    '{"run": [1, 2], "latency": [12.5, 12.7]}.'
)
_WRAPPERS = ("attributes", "metrics", "results", "values", "tags", "labels", "meta", "metadata", "data")
RESULT_KEYS = ("metrics", "results", "values")
_HISTORIES = ("runs", "history", "records", "rows")
_DATE = re.compile(r"\d{9}|\d+[-/.]\d+[-/.]\d")


class UnknownJsonError(InputError):
    """Valid JSON, which is not a table in any of the shapes that are read."""


def json_table(source: Source, documents: Sequence[Any]) -> Table:
    columns = _columns(documents[0] if len(documents) == 1 else list(documents), source)
    made = list(map(column_of, distinct([clean(str(key)) for key in columns]), columns.values()))
    return Table(source.name, made, lambda row: f"{source.name}: record {row + 1}")


def _columns(document: Any, source: Source) -> Mapping[Any, Sequence[Any]]:
    if isinstance(document, dict):
        if (columns := as_columns(_unrepeated(document, source.name), source)) is not None:
            return columns
        document = [document]
    if not isinstance(document, list):
        return {"value": [document]}
    if document and all(isinstance(row, list) for row in document) and {type(cell) for cell in document[0]} == {str}:
        return _under_header(document[0], document[1:], source)
    records: list[Record] = []
    keys: dict[str, Any] = {}
    for number, row in enumerate(document, 1):
        place = f"{source.name}: record {number}" if len(document) > 1 else source.name
        for record in _rows(row if isinstance(row, dict) else {"value": row}, place):
            records.append(record)
            keys.update(record)
            check_cells(len(keys) * len(records), source.name)
    return {key: [record.get(key) for record in records] for key in keys}


def as_columns(document: Record, source: Source) -> Mapping[Any, Sequence[Any]] | None:
    """Returns the columns of an object that holds a list for each, and None for an object that is a record."""
    parts = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):  # pandas' `split`
        return _under_header(list(map(str, document["columns"])), document["data"], source)
    if parts and all(isinstance(part, dict) and all(map(str.isdecimal, part)) for part in parts):  # its default
        rows = dict.fromkeys(row for part in parts for row in part)
        check_cells(len(rows) * len(parts), source.name)
        return {key: [part.get(row) for row in rows] for key, part in document.items()}
    lists = {key: part for key, part in document.items() if isinstance(part, list) and part}
    if not lists or any(isinstance(part[0], dict) for part in lists.values()):
        return None
    length = max(map(len, lists.values()))
    check_cells(length * len(lists), source.name)
    if is_of_a_run({key: part[0] for key, part in lists.items()}):
        if short := next((key for key, part in lists.items() if len(part) < length), None):
            cause = f"the column {shown(short)} has {len(lists[short])} values, and another {length}"
            raise InputError(cause, "Write null for each run that has no value.", source.name)
    elif any(part != [] and key not in lists for key, part in document.items()):
        if is_of_a_run(document):
            return None
        raise not_a_table(f"{shown(next(iter(lists)))} may list runs, or the trials of one", source.name)
    return {key: part + [None] * (length - len(part)) for key, part in lists.items()}


def _under_header(header: Sequence[str], rows: Sequence[Any], source: Source) -> Mapping[Any, Sequence[Any]]:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            cause = f"this row is not a list of {len(header)} cells, as the header is"
            raise InputError(cause, "Write null for each missing value.", f"{source.name}: record {number}")
    return {key: [row[at] for row in rows] for at, key in enumerate(distinct(header))}


def _rows(record: Record, place: str, is_run: bool = False, levels: int = 2) -> Iterator[Record]:
    """Yields the record, or else a row for each run or named result that it lists, with the record's other fields."""
    if type(record) is dict and not any(isinstance(value, dict | list) for value in record.values()):
        yield record
        return
    own, lists = _fields(record, place)
    if not lists:
        yield own
        return
    (key, inner), *others = lists.items()
    if others or not levels:
        raise not_a_table(f"{shown(others[0][0] if others else key)} is one more list of objects", place)
    check_cells(len(own) * len(inner), place)
    is_run = is_run or is_of_a_run(own)
    are_runs, names = key in _HISTORIES or (key in _WRAPPERS and not own), set()
    for item in inner:
        fields, deeper = _fields(item, place)
        if (deeper or not are_runs) and not is_of_a_run(fields):
            name = tuple(str(value) for heading, value in fields.items() if role_of(heading) == "name")
            if deeper or not name or (name in names and not is_run):
                raise not_a_table(f"the objects in {shown(key)} are neither runs nor named results", place)
            names.add(name)
        yield from ({**own, **row} for row in _rows(item, place, is_run, levels - 1))


def _fields(record: Record, place: str) -> tuple[dict[str, Any], dict[str, list[Record]]]:
    """Returns a record's flattened values, and its lists of objects. Only a run's record may nest its values."""
    own: dict[str, Any] = {}
    lists: dict[str, list[Record]] = {}
    groups = []
    pending = [(key, value, 0) for key, value in _unrepeated(record, place).items()]
    for key, value, depth in pending:
        if isinstance(value, dict):
            if depth == 2:
                raise not_a_table(f"{shown(key)} is nested too deeply", place)
            groups += [key] * (bool(value) and key not in (*_WRAPPERS, "params", "parameters"))
            for name, item in _unrepeated(value, place).items():
                is_bare = key in _WRAPPERS and name not in record and name not in own
                pending.append((name if is_bare else f"{key}.{name}", item, depth + 1))
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            lists |= {key: value} if value else {}
        else:
            own[key] = value
    if groups and not is_of_a_run(own):
        raise not_a_table(f"{shown(groups[0])} is an object, in a record without a time, run or commit", place)
    return own, lists


def is_of_a_run(fields: Record) -> bool:
    """Returns whether the fields have a run's number, revision or date, as against a `time` that something took."""
    return any(
        role_of(key) in ("counter", "revision")
        or (role_of(key) == "time" and (key.casefold() != "time" or _DATE.match(str(value))))
        for key, value in fields.items()
    )


def _unrepeated(record: Record, place: str) -> Record:
    if isinstance(record, RepeatedKeys):
        raise InputError(f"an object has the key {shown(record.repeated)} twice", "Rename or remove one.", place)
    return record


def not_a_table(reason: str, place: str) -> UnknownJsonError:
    return UnknownJsonError(f"this JSON is not a plain table ({reason})", _SHAPES, place)
