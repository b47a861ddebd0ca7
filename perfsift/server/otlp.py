"""The route of OpenTelemetry's profiles, which replies as OTLP over HTTP prescribes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from google.protobuf import json_format

from perfsift.config import Config
from perfsift.core.compression import inflate
from perfsift.core.errors import InputError, TooLargeError, printable
from perfsift.ingest.otlp import ExportResponse, Status
from perfsift.ingest.uploads import MAX_UPLOAD_BYTES, read_otlp
from perfsift.server.pushes.found import Found, origin_of
from perfsift.server.pushes.intake import Checked, Intake
from perfsift.server.web.access import Access
from perfsift.server.web.description import BINARY, body_of
from perfsift.server.web.metrics import Metrics
from perfsift.store import Store

PATH = "/v1development/profiles"

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"
_INVALID_ARGUMENT = 3  # among gRPC's codes


def router(config: Config, intake: Intake, access: Access, metrics: Metrics) -> APIRouter:
    routes = APIRouter(tags=["opentelemetry"], dependencies=[Depends(access.push)], default_response_class=Response)
    roots = {name: service.roots for name, service in config.services.items() if service.roots}

    @routes.post(PATH, openapi_extra=body_of({_PROTOBUF: BINARY, _JSON: {"type": "object"}}))
    async def export_profiles(request: Request) -> Response:
        """Takes an `ExportProfilesServiceRequest`, all of it or nothing, and replies once it is on the disk."""
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if kind not in (_PROTOBUF, "application/protobuf", _JSON):
            raise HTTPException(415, f"Send {_PROTOBUF} or {_JSON}, by OTLP over HTTP and not by gRPC.")
        try:
            skipped = (await intake.accept(partial(batch_of, await request.body(), roots))).skipped
        except InputError as error:
            status = Status(code=_INVALID_ARGUMENT, message=printable(str(error)))
            return _reply(status, kind, 413 if isinstance(error, TooLargeError) else 400)
        metrics.skipped.inc(len(skipped))
        rejected = {"rejected_profiles": len(skipped), "error_message": skipped[0][1]} if skipped else None
        return _reply(ExportResponse(partial_success=rejected), kind, 200)

    return routes


def batch_of(body: bytes, roots: Mapping[str, Sequence[str]], store: Store) -> Checked:
    data, found = inflate(body, "the request", MAX_UPLOAD_BYTES), Found()
    profiles, skipped = read_otlp(data, roots)
    origin = origin_of("", data)  # its times are to the nanosecond, so only a retry has the same, by whatever route
    for number, profile in enumerate(profiles):
        found.add(profile.service, [replace(profile, origin=f"{origin}/{number}")])
    return found.checked(store)._replace(skipped=tuple(skipped))


def _reply(message: Any, kind: str, status: int) -> Response:
    body = json_format.MessageToJson(message, indent=None) if kind == _JSON else message.SerializeToString()
    return Response(body, status, media_type=kind)
