"""Format 1 to 2: portable tables, a type for each regression, and the frames' normal names.

Ids stay, with all that is filed under them. It works on rows and JSON as they are stored, and declares its own
tables, so that it holds whatever becomes of the records and of `schema`.
"""

import json
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import sqlalchemy as sa
from alembic import context, op

from perfsift.core.calls import StackTable
from perfsift.core.names import normal_frame

revision = "2"
down_revision = None  # format 1 was made without Alembic

Json = dict[str, Any]
Rename = Callable[[str], str]

_METRIC = re.compile(r"[\w.:-]+\{.*\}")
_TEXT, _TIME, _BYTES = sa.Text, sa.BigInteger, sa.LargeBinary
_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")
_TABLES: dict[str, Json] = {
    "identity": {"id": _TEXT},
    "regressions": {"number": _NUMBER, "id": _TEXT, "service": _TEXT, "brief": _TEXT, "record": _TEXT},
    "scans": {"number": _NUMBER, "service": _TEXT, "scan": _TEXT, "as_of": _TIME}
    | {"judged": sa.Boolean, "record": _TEXT},
    "rejections": {"number": _NUMBER, "service": _TEXT, "scan": _TEXT, "as_of": _TIME}
    | {"subroutine": _TEXT, "part": _TEXT, "callee": _TEXT, "started": _TIME}
    | {"before": sa.Double, "after": sa.Double, "stage": _TEXT, "verdicts": _TEXT},
    "triage": {"number": _NUMBER, "regression": _TEXT, "action": _TEXT},
    "changes": {"number": _NUMBER, "service": _TEXT, "time": _TIME, "kind": _TEXT, "id": _TEXT}
    | {"title": _TEXT, "description": _TEXT, "author": _TEXT},
    "releases": {"service": _TEXT, "type": _TEXT, "revision": _TEXT, "started": _TIME, "record": _TEXT},
    "deliveries": {"regression": _TEXT, "event": _TEXT, "channel": _TEXT}
    | {"time": _TIME, "attempts": sa.Integer, "error": _TEXT},
    "sign_outs": {"session": _TEXT, "until": _TIME},
    "history_trials": {"number": _NUMBER, "folder": _BYTES, "command": _BYTES}
    | {"revision": _TEXT, "value": sa.Double, "failure": _TEXT},
    "history_scripts": {"folder": _BYTES, "command": _BYTES, "digest": _BYTES},
}
_PRIMARY_KEYS = {  # the others have `number`
    "identity": ["id"],
    "releases": ["service", "type", "revision", "started"],
    "deliveries": ["regression", "event", "channel"],
    "sign_outs": ["session"],
    "history_scripts": ["folder", "command"],
}
_NULLABLE = ("callee", "value")


def upgrade() -> None:
    roots = context.config.attributes["roots"]

    @cache
    def renamer(service: str) -> Rename:
        return cache(lambda frame: frame if roots is None else normal_frame(frame, roots.get(service, ())))

    conversions: dict[str, Callable[[Json], Json]] = {
        "regressions": lambda row: _regression_row(row, renamer(row["service"])),
        "rejections": lambda row: _rejection_row(row, renamer(row["service"])),
        "scans": lambda row: row | {"judged": not json.loads(row["record"])["problem"]},
    }
    for name in _TABLES:
        _rebuild(name, conversions.get(name, dict))
    op.create_index("regressions_by_id", "regressions", ["id"], unique=True)
    op.create_index("regressions_by_service", "regressions", ["service"])
    op.create_index("scans_by_time", "scans", ["service", "scan", "as_of"], unique=True)
    op.create_index("rejections_by_scan", "rejections", ["service", "scan", "as_of"])
    op.create_index("triage_by_regression", "triage", ["regression"])
    op.create_index("changes_by_time", "changes", ["service", "time", "kind", "id"], unique=True)
    op.create_index("history_trials_by_command", "history_trials", ["folder", "command"])


def _rebuild(name: str, convert: Callable[[Json], Json]) -> None:
    """Makes a table anew, with the old one's rows in their order. Format 1 made each only when it first needed it."""
    connection = op.get_bind()
    if existed := sa.inspect(connection).has_table(name):
        op.rename_table(name, "old")
    columns = (sa.Column(column, type, nullable=column in _NULLABLE) for column, type in _TABLES[name].items())
    table = op.create_table(name, *columns, sa.PrimaryKeyConstraint(*_PRIMARY_KEYS.get(name, ["number"])))
    if existed:
        old = connection.exec_driver_sql("SELECT * FROM old ORDER BY rowid")  # format 1 was always in SQLite
        for rows in old.mappings().partitions(1000):
            connection.execute(table.insert(), [convert(dict(row)) for row in rows])
        op.drop_table("old")


def _regression_row(row: Json, rename: Rename) -> Json:
    return row | {name: json.dumps(_regression(json.loads(row[name]), rename)) for name in ("brief", "record")}


def _rejection_row(row: Json, rename: Rename) -> Json:
    frames = {name: row[name] for name in ("subroutine", "callee") if row[name] and not _METRIC.fullmatch(row[name])}
    verdicts = json.dumps(_verdicts(json.loads(row["verdicts"]), rename))
    return row | {name: rename(frame) or frame for name, frame in frames.items()} | {"verdicts": verdicts}


def _regression(old: Json, rename: Rename) -> Json:
    """Every profile of format 1 was of the CPU."""
    kind, metrics = old.pop("kind"), [_regression(metric, rename) for metric in old["metrics"]]
    changes = {"type": "cpu", **_renamed_frames(old, rename)} if kind == "profile" else {"type": kind}
    return old | changes | {"metrics": metrics}


def _renamed_frames(old: Json, rename: Rename) -> Json:
    """A regression that names a process or a thread keeps that name, as it has no other."""
    subroutine = rename(old["subroutine"]) or old["subroutine"]
    merged: dict[str, float] = {}
    for frame, size in old["merged"].items():
        if rename(frame) not in ("", subroutine):
            merged[rename(frame)] = merged.get(rename(frame), 0) + size
    growth: dict[tuple[str, ...], Json] = {}
    stacks = StackTable.of([tuple(grown["stack"]) for grown in old["growth"]]).renamed(rename)
    for stack, grown in zip(stacks, old["growth"], strict=True):
        new = growth.setdefault(stack, {"stack": stack, "before": 0, "after": 0})
        new.update(before=new["before"] + grown["before"], after=new["after"] + grown["after"])
    return {
        "subroutine": subroutine,
        "callee": old["callee"] and (rename(old["callee"]) or old["callee"]),
        "merged": merged,
        "growth": list(growth.values()),
        "verdicts": _verdicts(old["verdicts"], rename),
    }


def _verdicts(verdicts: list[Json], rename: Rename) -> list[Json]:
    for evidence in (verdict["evidence"] for verdict in verdicts):
        if frame := evidence.get("subroutine"):
            evidence["subroutine"] = rename(frame) or frame
    return verdicts
