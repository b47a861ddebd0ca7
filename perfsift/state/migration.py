"""Brings the state from format 1 to format 2, in one transaction. Ids stay, with all that is filed under them."""

import json
import re
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from perfsift.core.calls import StackTable
from perfsift.core.names import normal_frame
from perfsift.store.folders import FORMAT

Roots = Mapping[str, Sequence[str]]  # by service
_Rename = Callable[[str], str]

_METRIC = re.compile(r"[\w.:-]+\{.*\}")


def migrate_state(connection: sqlite3.Connection, roots: Roots) -> None:
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        if connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT:  # or another process was first
            for step in STEPS:
                step(connection, roots)
            connection.execute(f"PRAGMA user_version = {FORMAT}")


def _rename_frames(connection: sqlite3.Connection, roots: Roots) -> None:
    """In JSON as it is stored, so that this holds whatever becomes of the records in memory."""
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'regressions'").fetchone():
        return

    @cache
    def namer(service: str) -> _Rename:
        return cache(lambda frame: normal_frame(frame, roots.get(service, ())))

    def frame(service: str, old: str | None) -> str | None:
        return old if not old or _METRIC.fullmatch(old) else namer(service)(old) or old

    functions: dict[str, Callable[[str, Any], str | None]] = {
        "frame": frame,
        "regression": lambda service, text: json.dumps(_regression(json.loads(text), namer(service))),
        "verdicts": lambda service, text: json.dumps(_verdicts(json.loads(text), namer(service))),
    }
    for name, function in functions.items():
        connection.create_function(f"renamed_{name}", 2, function)
    connection.execute("""
        UPDATE regressions SET brief = renamed_regression(service, brief), record = renamed_regression(service, record)
        WHERE json_extract(brief, '$.kind') = 'profile'
    """)
    connection.execute("""
        UPDATE rejections SET subroutine = renamed_frame(service, subroutine), callee = renamed_frame(service, callee),
            verdicts = iif(instr(verdicts, '"subroutine"'), renamed_verdicts(service, verdicts), verdicts)
    """)


def _regression(one: dict[str, Any], name: _Rename) -> dict[str, Any]:
    """One that names a process or a thread keeps that name, as it has no other."""
    subroutine = name(one["subroutine"]) or one["subroutine"]
    merged: dict[str, float] = {}
    for frame, size in one["merged"].items():
        if name(frame) not in ("", subroutine):
            merged[name(frame)] = merged.get(name(frame), 0) + size
    growth: dict[tuple[str, ...], dict[str, Any]] = {}
    stacks = StackTable.of([tuple(old["stack"]) for old in one["growth"]]).renamed(name)
    for stack, old in zip(stacks, one["growth"], strict=True):
        new = growth.setdefault(stack, {"stack": stack, "before": 0, "after": 0})
        new.update(before=new["before"] + old["before"], after=new["after"] + old["after"])
    return one | {
        "subroutine": subroutine,
        "callee": one["callee"] and (name(one["callee"]) or one["callee"]),
        "merged": merged,
        "growth": list(growth.values()),
        "verdicts": _verdicts(one["verdicts"], name),
    }


def _verdicts(verdicts: list[dict[str, Any]], name: _Rename) -> list[dict[str, Any]]:
    for evidence in (verdict["evidence"] for verdict in verdicts):
        if frame := evidence.get("subroutine"):
            evidence["subroutine"] = name(frame) or frame
    return verdicts


STEPS: list[Callable[[sqlite3.Connection, Roots], None]] = [_rename_frames]
