"""A refusal is JSON with a `code` and a `message`, which is also what Pyroscope's clients and Connect expect."""

import logging
from collections.abc import Callable, Mapping

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from perfsift.core.errors import InputError, PerfsiftError, TooLargeError, TooLittleDataError, printable

_CODES = {  # Connect's names
    401: "unauthenticated",
    403: "permission_denied",
    404: "not_found",
    405: "unimplemented",
    408: "deadline_exceeded",
    409: "failed_precondition",
    413: "resource_exhausted",
    429: "resource_exhausted",
    503: "unavailable",
}

log = logging.getLogger(__name__)


class Refusal(BaseModel):
    code: str
    message: str


def refusal(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    body = Refusal(code=_CODES.get(status, "invalid_argument"), message=printable(message))
    return JSONResponse(body.model_dump(), status, headers)


def explain_failures(app: FastAPI, as_page: Callable[[Request, int], Response | None]) -> None:
    """`as_page` gives the page for a status, if a person is reading."""

    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        return as_page(request, error.status_code) or refusal(error.status_code, str(error.detail), error.headers)

    @app.exception_handler(RequestValidationError)
    async def misunderstood(_: Request, error: RequestValidationError) -> Response:
        fault = error.errors()[0]
        return refusal(400, f"{'.'.join(map(str, fault['loc']))[:80]}: {fault['msg']}.")

    @app.exception_handler(ClientDisconnect)
    async def left(_: Request, __: ClientDisconnect) -> Response:
        return refusal(408, "The connection closed before the body was whole.")

    @app.exception_handler(PerfsiftError)
    async def failed(request: Request, error: PerfsiftError) -> Response:
        if isinstance(error, InputError | TooLittleDataError):
            return refusal(413 if isinstance(error, TooLargeError) else 400, str(error))
        log.error("%s", error)  # it may name the server's files, which are not the caller's business
        message = "The server cannot do this now; its log says why. Try again."
        return as_page(request, 503) or refusal(503, message, {"Retry-After": "10"})
