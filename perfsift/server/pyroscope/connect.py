"""Connect Push: a protobuf or JSON message with labelled series of pprof profiles."""

import time
from collections.abc import Iterator

from google.protobuf import json_format
from google.protobuf.message import DecodeError

from perfsift.core.batches import MAX_PROFILES, check_json_size
from perfsift.core.compression import inflate
from perfsift.core.errors import InputError, TooLargeError
from perfsift.ingest.pprof import message_classes
from perfsift.ingest.uploads import MAX_RECORDS, MAX_UPLOAD_BYTES
from perfsift.server.pushes.found import origin_of
from perfsift.server.pyroscope.uploads import Upload

PROTO, JSON = "application/proto", "application/json"

PushRequest = message_classes(
    "push.v1",
    {
        "PushRequest": [(1, "series", "RawProfileSeries*")],
        "RawProfileSeries": [(1, "labels", "LabelPair*"), (2, "samples", "RawSample*")],
        "LabelPair": [(1, "name", "string"), (2, "value", "string")],
        "RawSample": [(1, "raw_profile", "bytes"), (2, "ID", "string")],
    },
)["PushRequest"]

_UNIQUE_ID = 32  # the digits of a UUID; a shorter id may be a counter, which each client has
_UNNAMED = "unspecified"


def uploads_in(body: bytes, content_type: str, client: str) -> Iterator[Upload]:
    data, now = inflate(body, "the request", MAX_UPLOAD_BYTES), int(time.time())
    try:
        if content_type == JSON:
            check_json_size(data, "the request")
            request = json_format.Parse(data, PushRequest(), ignore_unknown_fields=True)
        else:
            request = PushRequest.FromString(data)
    except (DecodeError, json_format.ParseError, ValueError):
        raise InputError(
            "this is not a PushRequest", f"Send a bare message as {PROTO} or {JSON}.", "the request"
        ) from None
    if len(request.series) > MAX_PROFILES or sum(len(series.samples) for series in request.series) > MAX_PROFILES:
        raise TooLargeError(f"it holds more than {MAX_PROFILES:,} profiles", "Send less at a time.", "the request")
    if sum(len(series.labels) for series in request.series) > MAX_RECORDS:
        raise TooLargeError(f"it holds more than {MAX_RECORDS:,} labels", "Send less at a time.", "the request")
    for series in request.series:
        labels = {pair.name: pair.value for pair in series.labels}
        service, kind = labels.get("service_name") or _UNNAMED, labels.get("__name__", "")
        is_interval = labels.get("__delta__") == "false"  # which says that the server need not subtract
        for sample in series.samples:
            origin = origin_of(
                sample.ID if len(sample.ID) >= _UNIQUE_ID else f"{client} {sample.ID}", sample.raw_profile
            )
            yield Upload(service, labels, sample.raw_profile, "pprof", now, origin, kind, is_interval=is_interval)
