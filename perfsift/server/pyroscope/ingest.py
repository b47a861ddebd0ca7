"""`/ingest`: one profile in the body, and the rest in the query."""

import re
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from python_multipart import FormParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from perfsift.core.compression import inflate
from perfsift.core.errors import InputError
from perfsift.core.source import shown
from perfsift.core.units import parse_duration
from perfsift.ingest.uploads import FORMATS, MAX_UPLOAD_BYTES
from perfsift.server.pushes.found import origin_of
from perfsift.server.pyroscope.uploads import CPU_KINDS, Upload
from perfsift.tables.times import parse_times

_TYPES = re.compile(
    r"cpu|itimer|wall|off_?cpu|(?:alloc|inuse|lock|mutex|block)_\w+|goroutines?|exceptions|live|allocs?|heap|mutex"
)
_UNREAD_FORMATS = ("trie", "tree")
_MOST_PARTS = 16


@dataclass(frozen=True)
class Ingestion:
    """What the query and the headers say. It is worked out first, as a fault in it has a status of its own."""

    upload: Upload
    boundary: bytes | None
    sender: str  # the client, and the times to their last digit

    @classmethod
    def of(cls, query: Mapping[str, str], content_type: str, client: str) -> Self:
        kind, options = parse_options_header(content_type)
        boundary = options.get(b"boundary", b"") if kind.lower() == b"multipart/form-data" else None
        format = query.get("format") or ("folded" if boundary is None else "pprof")
        if format in _UNREAD_FORMATS:
            remedy = f"Have the client send one of: {', '.join(FORMATS)}."
            raise InputError(f"perfsift does not read {format}", remedy, "format")
        format = format if format in FORMATS else "folded"
        application, labels = _split_name(query.get("name", ""))
        service, _, suffix = application.rpartition(".")
        service, suffix = (service, suffix) if service and _TYPES.fullmatch(suffix) else (application, "")
        units = query.get("units", "") if format in ("folded", "lines") else ""
        kinds = [suffix, labels.get("__name__", "")]
        kinds = kinds if any(kinds) or units != "lock_nanoseconds" else ["wait"]
        start = _time(query, "from") or _time(query, "until")
        upload = Upload(
            labels.get("service_name") or service,
            labels,
            b"",
            format,
            start or int(time.time()),
            # Without a time, the same body again is more likely the next interval of a steady program than a retry.
            origin="" if start or format in ("pprof", "jfr") else uuid.uuid4().hex,
            kind=next((known for known in kinds if known not in CPU_KINDS), "cpu"),
            period_ns=_period(query.get("sampleRate", "")),
            units=units,
        )
        return cls(upload, boundary, f"{client} {query.get('from')} {query.get('until')}")

    def uploads_in(self, body: bytes) -> list[Upload]:
        data = inflate(body, "the profile", MAX_UPLOAD_BYTES)
        is_jfr = self.upload.format == "jfr"
        parts = {b"profile": data} if self.boundary is None else _parts(data, self.boundary)
        if (found := parts.get(b"profile", parts.get(b"jfr") if is_jfr else None)) is None:
            cause = f"this form is damaged, or has no part named `{'jfr' if is_jfr else 'profile'}`"
            raise InputError(cause, "Send the profile in one.", "the request")
        origin = self.upload.origin or origin_of(self.sender, found)
        previous, contexts = parts.get(b"prev_profile", b""), parts.get(b"labels", b"") if is_jfr else b""
        return [replace(self.upload, data=found, origin=origin, previous=previous, contexts=contexts)]


def _split_name(name: str) -> tuple[str, dict[str, str]]:
    application, brace, rest = name.strip().partition("{")
    pairs = [pair.partition("=") for pair in rest.removesuffix("}").split(",") if pair.strip()]
    labels = {key.strip(): value.strip() for key, _, value in pairs}
    is_whole = not brace or (rest.endswith("}") and all(equals for _, equals, _ in pairs))
    if not is_whole or not (application.strip() or labels.get("service_name")):
        cause = f"{shown(name)} is not an application with labels" if name.strip() else "it is missing"
        raise InputError(cause, "Write one such as shop{region=eu,host=a1}.", "name")
    return application.strip(), labels


def _time(query: Mapping[str, str], key: str) -> int | None:
    text = query.get(key, "").strip()[:64]
    if text.startswith("now"):
        with suppress(ValueError):
            return max(1, int(time.time() - parse_duration(text.removeprefix("now").removeprefix("-") or "0")))
    return int(parse_times([text], lambda _: key)[0]) if text not in ("", "0") else None


def _period(rate: str) -> int | None:
    """Like Pyroscope, it passes over a rate that makes no sense."""
    with suppress(ValueError):
        return round(1e9 / float(rate)) if 0.001 <= float(rate) <= 1e9 else None
    return None


def _parts(body: bytes, boundary: bytes) -> dict[bytes, bytes]:
    parts: dict[bytes, bytes] = {}

    def on_field(field: Any) -> None:
        parts[field.field_name] = field.value or b""

    def on_file(file: Any) -> None:
        parts[file.field_name] = file.file_object.getvalue()

    if boundary and body.count(b"--" + boundary) <= _MOST_PARTS:
        in_memory = {"MAX_MEMORY_FILE_SIZE": len(body)}
        with suppress(FormParserError, ValueError):
            parser = FormParser("multipart/form-data", on_field, on_file, boundary=boundary, config=in_memory)
            parser.write(body)
            parser.finalize()
    return parts
