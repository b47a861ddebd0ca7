"""The JSON in which records are stored: each stored key, and the attribute that it comes from.

To rename an attribute, change the right side; a key on the left changes only with a migration. To store a new
attribute, add a line. It needs a default, which the documents that lack its key then get.
"""

import json
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter

from perfsift.core.findings import Verdict
from perfsift.core.releases import ReleaseCheck
from perfsift.core.runs import ScanRun
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Action

T = TypeVar("T")

# From a stored key to an attribute's dotted path, or to that and the keys of the record or records that it holds.
Keys = Mapping[str, "str | tuple[str, Keys]"]

_VERDICT: Keys = {"stage": "stage", "keep": "keep", "reason": "reason", "evidence": "evidence"}
_PROOF: Keys = {
    "command": "command",
    "rise": "rise",
    "low": "low",
    "high": "high",
    "in_subroutine": "in_subroutine",
    "seconds": "seconds",
    "runs": "runs",
}
_CAUSE: Keys = {
    "id": "id",
    "kind": "kind",
    "title": "title",
    "score": "score",
    "support": "support",
    "reason": "reason",
    "time": "time",
    "author": "author",
    "files": "files",
    "diff": "diff",
    "rolled_back": "rolled_back",
    "is_named": "is_named",
    "proof": ("proof", _PROOF),
}
_RELEASE: Keys = {
    "revision": "revision",
    "previous": "previous",
    "time": "time",
    "commits": ("commits", {"id": "id", "title": "title", "author": "author"}),
    "count": "count",
}
_LINE: Keys = {
    "subroutine": "subroutine",
    "file": "file",
    "number": "number",
    "text": "text",
    "before": "before",
    "after": "after",
    "is_new": "is_new",
}
_BASELINE: Keys = {
    "usual": "usual",
    "first": "first",
    "last": "last",
    "level": "level",
    "peak": "peak",
    "heirs": "heirs",
}
_COST: Keys = {name: name for name in ("per_second", "per_request", "endpoint", "monthly", "currency")}
_REGRESSION: dict[str, str | tuple[str, Keys]] = {
    "id": "id",
    "service": "service",
    "scan": "scan",
    "labels": "labels",
    # Measure
    "type": "measure.type",
    "metric": "measure.name",
    "unit": "measure.unit",
    "higher_is_better": "measure.higher_is_better",
    # Location
    "subroutine": "subroutine",
    "part": "part",
    "callee": "callee",
    "merged": "merged",
    # LevelChange
    "started": "started",
    "settled": "settled",
    "before": "before",
    "after": "after",
    "error": "error",
    "dilution": "dilution",
    "is_gradual": "is_gradual",
    "cost": ("cost", _COST),
    # Evidence
    "trace": ("trace", {"times": "times", "values": "values"}),
    "growth": ("growth", {"stack": "stack", "before": "before", "after": "after"}),
    "verdicts": ("verdicts", _VERDICT),
    # Causes
    "causes": ("causes", _CAUSE),
    "no_cause": "no_cause",
    "notes": "notes",
    "deploy": ("deploy", _RELEASE),
    "library": "library",
    "lines": ("lines", _LINE),
    # Life
    "reported": "life.reported",
    "status": "life.status",
    "recovered": "life.recovered",
    "fix": ("life.fix", _CAUSE),
    "merged_into": "life.merged_into",
    "baseline": ("life.baseline", _BASELINE),
    "left": "life.left",
    "eased": "life.eased",
}
_REGRESSION["metrics"] = ("metrics", _REGRESSION)
_RUN: Keys = {
    "service": "service",
    "scan": "scan",
    "as_of": "as_of",
    "problem": "problem",
    "notes": "notes",
    "series": "series",
    "candidates": "candidates",
    "removed": "removed",
    "smallest_change": "smallest_change",
    "is_partial": "is_partial",
    "is_coarse": "is_coarse",
    "types": "types",
}
_SERVED: Keys = {name: name for name in ("requests", "per_request", "latency", "error_rate")}
_DIFFERENCE: Keys = {
    **{name: name for name in ("kind", "subroutine", "part", "callee", "before", "after", "error", "inclusive")},
    **{name: name for name in ("moved", "moved_from", "notes", "unit", "scale", "regression")},
    "cost": ("cost", _COST),
    "causes": ("causes", _CAUSE),
}
_CHECK: Keys = {
    **{name: name for name in ("service", "type", "revision", "control", "started", "as_of", "verdict", "reason")},
    **{name: name for name in ("samples", "share", "warm_up", "smallest", "smallest_in_heaviest", "ruled_out")},
    **{name: name for name in ("even", "per_request", "ended", "is_rolled_back")},
    "differences": ("differences", _DIFFERENCE),
    "endpoints": ("endpoints", {"endpoint": "endpoint", "before": ("before", _SERVED), "after": ("after", _SERVED)}),
    "commits": ("commits", {"id": "id", "title": "title", "author": "author"}),
}
_ACTION: Keys = {
    "time": "time",
    "by": "by",
    "mark": "mark",
    "duplicate_of": "duplicate_of",
    "assignee": "assignee",
    "ticket": "ticket",
    "cause": "cause",
    "note": "note",
    "size": "size",
    "change": ("change", _CAUSE),
    "cleared": "cleared",
}


class Document(Generic[T]):
    """Turns a record, or a tuple of records, into its stored JSON and back."""

    def __init__(self, record_type: type[T], keys: Keys) -> None:
        self._adapter, self._keys = TypeAdapter(record_type), keys

    def dump(self, record: T) -> str:
        return json.dumps(_convert(record, self._keys, _to_stored), separators=(",", ":"))

    def load(self, text: str) -> T:
        return self._adapter.validate_python(_convert(json.loads(text), self._keys, _to_attributes))


def _convert(value: Any, keys: Keys | None, convert: Callable[[Any, Keys], dict[str, Any]]) -> Any:
    if keys is None or value is None:
        return value
    return [convert(item, keys) for item in value] if isinstance(value, tuple | list) else convert(value, keys)


def _to_stored(record: object, keys: Keys) -> dict[str, Any]:
    stored = {}
    for key, source in keys.items():
        path, inner = (source, None) if isinstance(source, str) else source
        stored[key] = _convert(attrgetter(path)(record), inner, _to_stored)
    return stored


def _to_attributes(stored: dict[str, Any], keys: Keys) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for key, source in keys.items():
        if key in stored:
            path, inner = (source, None) if isinstance(source, str) else source
            part, _, name = path.rpartition(".")
            owner = attributes.setdefault(part, {}) if part else attributes
            owner[name] = _convert(stored[key], inner, _to_attributes)
    return attributes


REGRESSION = Document(Regression, _REGRESSION)
CHECK = Document(ReleaseCheck, _CHECK)
RUN = Document(ScanRun, _RUN)
ACTION = Document(Action, _ACTION)
VERDICTS = Document(tuple[Verdict, ...], _VERDICT)
