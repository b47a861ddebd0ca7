"""Asks Pyroscope and Parca for the profiles that they hold. A span includes its start, and not its end."""

import base64
import json
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from perfsift.core.units import format_time
from perfsift.ingest.metrics.endpoint import Endpoint
from perfsift.ingest.pprof import message_classes
from perfsift.ingest.sample_types import SampleType

_MergeRequest = message_classes(
    "querier.v1",
    {
        "SelectMergeProfileRequest": [
            (1, "profile_typeID", "string"),
            (2, "label_selector", "string"),
            (3, "start", "int64"),
            (4, "end", "int64"),
        ]
    },
)["SelectMergeProfileRequest"]


class Offered(NamedTuple):
    """One of a server's types of profile."""

    id: str  # such as process_cpu:cpu:nanoseconds:cpu:nanoseconds
    is_interval: bool  # each profile counts only since the one before, so that a sum of them means something

    @property
    def sample_type(self) -> SampleType:
        _, name, unit, *_ = self.id.split(":")
        return name, unit

    @property
    def period_type(self) -> SampleType:
        name, unit = self.id.split(":")[3:5]
        return name, unit


class ProfileServer(Protocol):
    @property
    def endpoint(self) -> Endpoint: ...

    def types(self, start: int, end: int) -> list[Offered]: ...

    def series(self, type: Offered, selector: str, keys: list[str], start: int, end: int) -> list[dict[str, str]]:
        """Returns the labels, at least those with these keys, of each series that has samples in or near the span."""
        ...

    def merged(self, type: Offered, selector: str, start: int, end: int) -> bytes:
        """Returns the sum of the span's profiles as pprof."""
        ...


@dataclass(frozen=True)
class Pyroscope:
    """Through `querier.v1.QuerierService`, by the Connect protocol. Its spans are in ms, and include their end."""

    endpoint: Endpoint

    def types(self, start: int, end: int) -> list[Offered]:
        with self.endpoint.answer(_querier("ProfileTypes"), body=_milliseconds(start, end)) as answer:
            return [Offered(type["ID"], True) for type in answer.get("profileTypes", ()) if type["ID"].count(":") > 3]

    def series(self, type: Offered, selector: str, keys: list[str], start: int, end: int) -> list[dict[str, str]]:
        query = {"profileTypeID": type.id, "labelSelector": selector, "groupBy": keys, "step": (end - start) / 4}
        with self.endpoint.answer(_querier("SelectSeries"), body=query | _milliseconds(start, end)) as answer:
            return [_labels(series.get("labels", [])) for series in answer.get("series", ())]

    def merged(self, type: Offered, selector: str, start: int, end: int) -> bytes:
        request = _MergeRequest(profile_typeID=type.id, label_selector=selector, **_milliseconds(start, end))
        return self.endpoint.fetch(_querier("SelectMergeProfile"), body=request.SerializeToString())


@dataclass(frozen=True)
class Parca:
    """Through the JSON gateway of `parca.query.v1alpha1.QueryService`. It answers 404 where it has no samples."""

    endpoint: Endpoint

    def types(self, start: int, end: int) -> list[Offered]:
        parts = ("name", "sampleType", "sampleUnit", "periodType", "periodUnit")
        with self.endpoint.answer("api/profiles/types", _instants("", start, end)) as answer:
            return [
                Offered(":".join(type.get(part, "") for part in parts) + ":delta" * is_delta, is_delta)
                for type in answer.get("types", ())
                for is_delta in [bool(type.get("delta"))]
            ]

    def series(self, type: Offered, selector: str, keys: list[str], start: int, end: int) -> list[dict[str, str]]:
        query = {"query": type.id + selector, "sum_by": keys, "step": f"{end - start}s"} | _instants("", start - 1, end)
        with self.endpoint.answer("api/profiles/query_range", query, missing=b"{}") as answer:
            return [_labels((series.get("labelset") or {}).get("labels", [])) for series in answer.get("series", ())]

    def merged(self, type: Offered, selector: str, start: int, end: int) -> bytes:
        query = {"mode": "MODE_MERGE", "report_type": "REPORT_TYPE_PPROF", "merge.query": type.id + selector}
        with self.endpoint.answer(
            "api/profiles/query", query | _instants("merge.", start, end), missing=b"{}"
        ) as answer:
            return base64.b64decode(answer.get("pprof") or "")


SERVERS: dict[str, type[Pyroscope | Parca]] = {"pyroscope": Pyroscope, "parca": Parca}


def narrowed(selector: str, labels: dict[str, str]) -> str:
    """Returns a selector such as `{job="shop"}` with more labels to match. An empty value matches a missing label."""
    matchers = [selector.strip().removeprefix("{").removesuffix("}").strip(" ,")]
    matchers += [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in labels.items()]
    return f"{{{','.join(filter(None, matchers))}}}"


def _querier(method: str) -> str:
    return f"querier.v1.QuerierService/{method}"


def _milliseconds(start: int, end: int) -> dict[str, int]:
    return {"start": start * 1000, "end": end * 1000 - 1}


def _instants(prefix: str, start: int, end: int) -> dict[str, str]:
    return {f"{prefix}start": format_time(start), f"{prefix}end": format_time(end - 1).replace("Z", ".999999999Z")}


def _labels(pairs: list[dict[str, str]]) -> dict[str, str]:
    return {str(pair["name"]): str(pair.get("value", "")) for pair in pairs}
