"""The routes, with the statuses that Pyroscope gives."""

import logging
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response

from perfsift.config import Config
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.source import shown
from perfsift.core.units import counted
from perfsift.server.pushes.intake import Intake
from perfsift.server.pyroscope.connect import JSON, PROTO, uploads_in
from perfsift.server.pyroscope.ingest import Ingestion
from perfsift.server.pyroscope.uploads import Upload, batch_of
from perfsift.server.web.access import Access
from perfsift.server.web.description import BINARY, body_of
from perfsift.server.web.metrics import Metrics

SKIPPED_HEADER = "Perfsift-Skipped"

_MOST_MENTIONS = 1000
_PORT = re.compile(r"^([\d.]+|\[.*\]):\d+$")
_PARAMETERS = {
    "name": "The application and its labels, such as `shop{region=eu}`",
    "from": "When the profile began, in epoch seconds or finer (default: `until`, or now)",
    "until": "When it ended",
    "format": "`pprof`, `jfr`, `speedscope`, `lines` or `folded` (default: `pprof` for a form, or else `folded`)",
    "sampleRate": "Samples a second, where the profile does not say (default: 100)",
    "units": "What the numbers of folded stacks are: `samples` (the default), `bytes`, or time such as `nanoseconds`",
}
_FORM = {"type": "object", "properties": {"profile": BINARY}, "required": ["profile"]}
_INGEST: dict[str, Any] = {
    **body_of({"application/octet-stream": BINARY, "multipart/form-data": _FORM}),
    "parameters": [
        {"name": name, "in": "query", "required": name == "name", "description": about, "schema": {"type": "string"}}
        for name, about in _PARAMETERS.items()
    ],
}
_CONNECT = body_of({PROTO: BINARY, JSON: {"type": "object"}})

log = logging.getLogger(__name__)


def router(config: Config, intake: Intake, access: Access, metrics: Metrics) -> APIRouter:
    routes = APIRouter(tags=["pyroscope"], dependencies=[Depends(access.push)], default_response_class=Response)
    roots = {name: service.roots for name, service in config.services.items() if service.roots}
    mentioned: set[tuple[str, str]] = set()

    async def accept(uploads: Callable[[], Iterable[Upload]]) -> dict[str, str]:
        """Gives the headers of the reply."""
        skipped = (await intake.accept(partial(batch_of, uploads, roots))).skipped
        # Clients send goroutines and the like, and would log a refusal every ten seconds, or send them again.
        for service, why in skipped:
            metrics.skipped.inc()
            if (key := (service[:80], re.sub(r"\d+% .*", "", why))) not in mentioned and len(
                mentioned
            ) < _MOST_MENTIONS:
                mentioned.add(key)
                log.warning("skipping profiles that %s sends: %s", shown(service), why)
        if not skipped:
            return {}
        why = skipped[0][1].encode("ascii", "backslashreplace").decode()
        return {SKIPPED_HEADER: f"{counted(len(skipped), 'profile')} skipped: {why}"}

    @routes.post("/pyroscope/ingest", include_in_schema=False)
    @routes.post("/ingest", openapi_extra=_INGEST)
    async def ingest(request: Request) -> Response:
        """Takes one profile, compressed or not, and replies once it is on the disk."""
        ingestion = Ingestion.of(request.query_params, request.headers.get("content-type", ""), _client(request))
        body = await request.body()
        try:
            headers = await accept(partial(ingestion.uploads_in, body))
        except InputError as error:
            raise HTTPException(413 if isinstance(error, TooLargeError) else 422, str(error)) from None
        return Response(headers.get(SKIPPED_HEADER), headers=headers, media_type="text/plain" if headers else None)

    @routes.post("/push.v1.PusherService/Push", openapi_extra=_CONNECT)
    async def connect_push(request: Request) -> Response:
        """Takes a `push.v1.PushRequest`, all of it or nothing, and replies once it is on the disk."""
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if kind not in (PROTO, JSON):
            raise HTTPException(415, f"Send {PROTO} or {JSON}, by the Connect protocol and not by gRPC.")
        headers = await accept(partial(uploads_in, await request.body(), kind, _client(request)))
        return Response(b"{}" if kind == JSON else b"", headers=headers, media_type=kind)

    return routes


def _client(request: Request) -> str:
    """Its address, also behind a proxy. Without the port, as a retry may come by a new connection."""
    address = request.headers.get("x-forwarded-for", "").partition(",")[0].strip()
    address = address or request.headers.get("x-real-ip") or (request.client.host if request.client else "")
    return _PORT.sub(r"\1", address)
