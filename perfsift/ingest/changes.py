"""Reads `changes.jsonl`: a JSON object on each line, for a deploy or for a change of configuration."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from perfsift.core.errors import ConfigError, InputError
from perfsift.core.model import Change, Deploy
from perfsift.core.source import Source, shown
from perfsift.tables.times import parse_times

Record = dict[str, object]

_EXAMPLES = {
    "deploy": '{"time": "2026-03-02T14:30:00Z", "kind": "deploy", "revision": "3f2a9c1"}',
    "config": '{"time": "2026-03-02T14:30:00Z", "kind": "config", "id": "flag-7", "title": "Turn on tracing"}',
}
_ONE_A_LINE = f"Write one object on each line, such as {_EXAMPLES['deploy']}."


def read_change_records(path: Path) -> tuple[list[Deploy], list[Change]]:
    """The deploys and the config changes, each oldest first. A repeated record counts once."""
    try:
        source = Source.read(path)
    except InputError as error:
        raise ConfigError(error.cause, "Correct the service's `changes` setting.", error.place) from error
    return parse_change_records(source)


def parse_change_records(source: Source, now: int | None = None) -> tuple[list[Deploy], list[Change]]:
    """`now` is the time of a record that comes alone and has none."""
    records = [(_record(given, place), place) for given, place in _values(source)]
    if now and len(records) == 1 and not records[0][0].get("time"):
        records[0][0]["time"] = str(now)
    times = parse_times([_text(record, "time", place) for record, place in records], lambda index: records[index][1])
    deploys, changes = [], []
    for time, (record, place) in sorted(zip(times.tolist(), records, strict=True), key=lambda pair: pair[0]):
        if record["kind"] == "deploy":
            deploys.append(Deploy(time, _text(record, "revision", place)))
        else:
            id, title = _text(record, "id", place), _text(record, "title", place)
            description, author = (_text(record, key, place, required=False) for key in ("description", "author"))
            changes.append(Change(id, "config", title, time, description=description, author=author))
    return list(dict.fromkeys(deploys)), list(dict.fromkeys(changes))


def _values(source: Source) -> Iterator[tuple[object, str]]:
    """Yields each JSON value with its place: the items of a list, a lone object, or one value on each line."""
    with suppress(ValueError, RecursionError):
        whole = _parsed(source.text())
        if isinstance(whole, list):
            yield from ((given, f"{source.name}: record {number}") for number, given in enumerate(whole, 1))
        else:
            yield whole, source.place(1)
        return
    for number, line in enumerate(map(str.strip, source.lines()), 1):
        if line and not line.startswith(("#", "//")):
            try:
                yield _parsed(line.removesuffix(",")), source.place(number)
            except (ValueError, RecursionError) as error:
                why = f"{error.msg} at column {error.colno}" if isinstance(error, json.JSONDecodeError) else "too deep"
                raise InputError(f"this line is not valid JSON ({why})", _ONE_A_LINE, source.place(number)) from None


def _parsed(text: str) -> object:
    """Numbers stay text: a short hash such as 1234e56 must not become a float."""
    return json.loads(text, parse_int=str, parse_float=str, strict=False)


def _record(given: object, place: str) -> Record:
    if not isinstance(given, dict):
        raise InputError("this is not a JSON object", _ONE_A_LINE, place)
    record: Record = {key.strip().casefold(): value for key, value in given.items()}
    record["kind"] = kind = _text(record, "kind", place).casefold()
    if kind not in _EXAMPLES:
        raise InputError(f"{shown(kind)} is not a kind of change", 'Write "deploy" or "config".', place)
    return record


def _text(record: Record, key: str, place: str, required: bool = True) -> str:
    value = "" if record.get(key) is None else record[key]
    if isinstance(value, str) and (value.strip() or not required):
        return value.strip().encode(errors="replace").decode()  # JSON can spell half a surrogate pair
    cause = f'"{key}" is missing' if isinstance(value, str) else f'"{key}" is {shown(json.dumps(value))}, not text'
    raise InputError(cause, f"Write it as in {_EXAMPLES.get(str(record.get('kind')), _EXAMPLES['deploy'])}.", place)
