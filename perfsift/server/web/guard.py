"""What every request passes before its route: its rate, its size, the name it asked for, and the site it came from."""

import asyncio
import ipaddress
import logging
import math
import time
from contextlib import suppress

from fastapi import HTTPException, Request, Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from perfsift.config.server import Server
from perfsift.core.batches import MAX_BYTES
from perfsift.server.web.metrics import Metrics
from perfsift.server.web.refusals import Refusal, refusal
from perfsift.server.web.replies import is_person, page

BODY_SECONDS = 60
BURST_SECONDS = 10
MOST_HELD_BYTES = 256 << 20
_LOG_EVERY = 600
_MOST_CLIENTS = 100_000
_TOO_LARGE = f"The body is over {MAX_BYTES >> 20} MiB. Send less at a time."
_REPLY_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Referrer-Policy": "same-origin"}

log = logging.getLogger(__name__)


class RateLimit:
    """A leaky bucket for each client, kept as the time at which it will be empty."""

    def __init__(self, per_second: int) -> None:
        self._cost = 1 / per_second
        self._empty_at: dict[str, float] = {}

    def wait(self, client: str, now: float) -> float:
        """Zero if this request may pass, or else the seconds until one may."""
        empty_at = max(self._empty_at.get(client, now), now) + self._cost
        if empty_at - now > BURST_SECONDS:
            return empty_at - now - BURST_SECONDS
        if len(self._empty_at) >= _MOST_CLIENTS:
            self._empty_at.clear()
        self._empty_at[client] = empty_at
        return 0


class Guard:
    def __init__(self, app: ASGIApp, settings: Server, check_host: bool, metrics: Metrics) -> None:
        self._app, self._check_host, self._metrics = app, check_host, metrics
        self._held = 0  # bytes of the bodies of all requests that are under way
        self._settings, self._rate = settings, RateLimit(settings.requests_per_second)
        self._logged: dict[int, float] = {}  # when each status was
        self._hosts = {"localhost", *map(_name_in, settings.hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        size, is_whole, status = 0, False, 0
        deadline = asyncio.get_running_loop().time() + BODY_SECONDS

        async def receive_within_limits() -> Message:
            """A body may come without a length, or drop by drop."""
            nonlocal size, is_whole
            try:
                async with asyncio.timeout_at(None if is_whole else deadline):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, f"The body did not arrive within {BODY_SECONDS} s. Try again.") from None
            length, is_whole = len(message.get("body", b"")), not message.get("more_body")
            size += length
            self._held += length
            if size > MAX_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            if length and self._held > MOST_HELD_BYTES:
                raise HTTPException(503, "The server has too many bodies in hand. Try again.", {"Retry-After": "10"})
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _REPLY_HEADERS.items():
                    headers.setdefault(name, value)
                if (status := message["status"]) >= 400:
                    self._metrics.refusals.labels(status).inc()
            elif status >= 400 and scope["method"] == "POST":
                self._log_refusal(scope, status, message.get("body", b""))
            await send(message)

        try:
            return await (self._refusal(scope) or self._app)(scope, receive_within_limits, send_with_headers)
        finally:
            self._held -= size

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if wait := self._rate.wait(_client(scope), time.monotonic()):
            reason = f"This address sends over {self._settings.requests_per_second:,} requests a second."
            remedy = "Send less often, or raise `server.requests_per_second`."
            return _reply(scope, 429, f"{reason} {remedy}", {"Retry-After": str(math.ceil(wait))})
        # Any site can point a name of its own at 127.0.0.1, and its pages could then read ours.
        if self._check_host and not self._is_ours(name := _name_in(headers.get("host", "localhost"))):
            remedy = "Use localhost, or add it to `server.hosts`."
            return _reply(scope, 403, f"This server is not called {name[:80]!r}. {remedy}")
        if scope["method"] not in ("GET", "HEAD", "OPTIONS") and _is_cross_site(headers):
            return _reply(scope, 403, "A page of another site sent this. Use the server's own pages.")
        length = headers.get("content-length", "")
        if length.isdecimal() and (len(length) > 20 or int(length) > MAX_BYTES):
            return _reply(scope, 413, _TOO_LARGE)
        return None

    def _log_refusal(self, scope: Scope, status: int, body: bytes) -> None:
        """Pyroscope's clients drop what is refused, and say nothing unless they are asked to."""
        if time.monotonic() - self._logged.get(status, -math.inf) > _LOG_EVERY:
            with suppress(ValueError):  # a page, which a person has seen
                reason = Refusal.model_validate_json(body).message
                log.warning("%.80s from %s got %d: %s", scope["path"], _client(scope), status, reason)
                self._logged[status] = time.monotonic()

    def _is_ours(self, name: str) -> bool:
        try:
            return name in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def _reply(scope: Scope, status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    """A page for a person, and JSON for a program."""
    if not is_person(request := Request(scope)):
        return refusal(status, message, headers)
    reply = page(request, "refusal.html", status, message=message)
    reply.headers.update(headers or {})
    return reply


def _client(scope: Scope) -> str:
    return str((scope.get("client") or [""])[0])


def _name_in(host: str) -> str:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower().removesuffix(".")


def _is_cross_site(headers: Headers) -> bool:
    """Browsers send at least one of these headers with every write, and other programs send neither."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
