"""The server's routes. A refusal is JSON with the reason under `detail`."""

import asyncio
import hmac
import logging
from typing import Literal

from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from perfsift import batches
from perfsift.config import Config
from perfsift.errors import InputError, StoreError
from perfsift.store import Store

WRITERS = 2  # each may hold an inflated batch
BODY_SECONDS = 60

log = logging.getLogger(__name__)


class Receipt(BaseModel):
    """Together, all the samples of the batch."""

    stored: int = 0
    repeated: int = 0


class Health(BaseModel):
    status: Literal["ok"] = "ok"


def make_app(config: Config, token: str) -> FastAPI:
    """With an empty `token`, anyone who can connect may push."""
    app = FastAPI(title="perfsift", version="1", docs_url=None, redoc_url=None)  # those pages load others' scripts
    store, writers = Store.of(config), asyncio.Semaphore(WRITERS)

    def write(body: bytes) -> Receipt:
        services, receipt = batches.read_batch(body, "the request"), Receipt()
        for service in services:
            store.files(service)  # refuses a name before anything is written
        for service, profiles in services.items():
            written = store.write(service, profiles, config.service(service).bin)
            receipt.stored += written.samples
            receipt.repeated += written.repeated
        return receipt

    @app.get("/healthz")
    async def health() -> Health:
        """Answers while the server runs. It needs no token."""
        return Health()

    @app.post(batches.PUSH_PATH)
    async def push(request: Request) -> Receipt:
        """Stores an agent's batch, and replies once it is on the disk. A batch may be sent any number of times."""
        _check_token(request, token)
        # A web page cannot send this type to another site unasked, so it cannot fill a server that has no token.
        if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HTTPException(415, "A batch is JSON, gzipped or not. Send `Content-Type: application/json`.")
        body = await _body(request)
        try:
            async with writers:
                return await run_in_threadpool(write, body)
        except InputError as error:
            raise HTTPException(413 if isinstance(error, batches.TooLargeError) else 400, str(error)) from None
        except StoreError as error:
            log.error("%s", error)
            raise HTTPException(503, "The store cannot be written; the server's log says why. Try again.") from None

    return app


def _check_token(request: Request, token: str) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if token and not (scheme.lower() == "bearer" and hmac.compare_digest(given.encode(), token.encode())):
        reason = f"The token is missing or wrong. Give the agent the server's {batches.TOKEN_VARIABLE}."
        raise HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})


async def _body(request: Request) -> bytes:
    too_large = HTTPException(413, f"The body is over {batches.MAX_BYTES >> 20} MiB. Send less at a time.")
    if int(request.headers.get("content-length", 0)) > batches.MAX_BYTES:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > batches.MAX_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The body did not arrive within {BODY_SECONDS} s. Try again.") from None
    return bytes(body)
