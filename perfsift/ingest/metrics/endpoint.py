"""The address of a server of metrics or profiles, and requests to it. Credentials appear in no message."""

import base64
import json
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from ssl import SSLContext
from typing import Any

import httpx

from perfsift.core.errors import ConfigError, PerfsiftError
from perfsift.core.source import shown

MAX_ANSWER_BYTES = 256 << 20
TIMEOUT_SECONDS = 130  # Prometheus gives up on a query after two minutes, and says why
_CONNECT_SECONDS, _LONGEST_WAIT_SECONDS = 10, 60

Body = bytes | Mapping[str, Any] | None  # protobuf, or JSON

logging.getLogger("httpx").setLevel(logging.WARNING)


class SourceError(PerfsiftError):
    """A server of metrics or profiles could not be reached, or did not give what it was asked for."""

    exit_code = 10


class PartialAnswerError(SourceError):
    """A server has answered from only some of its data. Other spans may still be whole."""


@dataclass(frozen=True)
class Endpoint:
    product: str
    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    attempts: int = 1  # while it is unreachable, busy or failing

    def fetch(
        self, path: str, parameters: Mapping[str, Any] | None = None, body: Body = None, missing: bytes = b""
    ) -> bytes:
        """The answer to a GET, or with a `body` to a POST. `missing` stands in for gRPC's status of having no data."""
        for attempt in range(1, self.attempts + 1):
            try:
                status, answer, wait = self._ask(path, parameters, body)
            except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:  # whose own words may quote a header
                if attempt == self.attempts or not isinstance(error, httpx.TransportError):
                    cause = f"cannot reach {self.product} ({type(error).__name__})"
                    raise self.failure(cause, "Check its address and the network.") from None
                status, wait = httpx.codes.SERVICE_UNAVAILABLE, ""
            if attempt == self.attempts or (status < 500 and status != httpx.codes.TOO_MANY_REQUESTS):
                break
            time.sleep(min(int(wait) if wait.isdecimal() else 2 ** (attempt - 1), _LONGEST_WAIT_SECONDS))
        if missing and status == httpx.codes.NOT_FOUND and re.search(rb'"code": ?5\b', answer):
            return missing
        if status != httpx.codes.OK:
            remedies = dict.fromkeys((400, 422), "Correct the query.") | dict.fromkeys((401, 403), "Check the token.")
            remedy = remedies.get(status, "Check its address." if status < 429 else "Try again later.")
            raise self.failure(f"{self.product} answered {status} ({self._reason(answer)})", remedy)
        return answer

    @contextmanager
    def answer(self, path: str, parameters: Mapping[str, Any] | None = None, **request: Any) -> Iterator[Any]:
        """The parsed JSON. Whatever part of it turns out missing or of the wrong type is the server's fault."""
        body = self.fetch(path, parameters, **request)
        try:
            yield json.loads(body)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
            cause = f"the answer is not one of {self.product}: it starts with {shown(self._reason(body))}"
            raise self.failure(cause, "Check its address, and whether a proxy wants you to sign in.") from None

    def failure(self, cause: str, remedy: str, kind: type[SourceError] = SourceError) -> SourceError:
        scheme, _, rest = self.url.rpartition("://")
        return kind(cause, remedy, f"{scheme}://{rest.rpartition('@')[2]}" if scheme else rest.rpartition("@")[2])

    def _ask(self, path: str, parameters: Mapping[str, Any] | None, body: Body) -> tuple[int, bytes, str]:
        """Returns the status, the answer and its `Retry-After`."""
        url, answer, headers = f"{self.url.rstrip('/')}/{path}", bytearray(), dict(self.headers)
        if body is not None:
            headers["Content-Type"] = "application/proto" if isinstance(body, bytes) else "application/json"
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        method, timeout = "GET" if body is None else "POST", httpx.Timeout(TIMEOUT_SECONDS, connect=_CONNECT_SECONDS)
        with httpx.stream(
            method, url, params=parameters, content=content, headers=headers, timeout=timeout, verify=_tls()
        ) as got:
            for block in got.iter_bytes():
                answer += block
                if len(answer) > MAX_ANSWER_BYTES:
                    cause = f"the answer of {self.product} is over {MAX_ANSWER_BYTES >> 20} MiB"
                    raise self.failure(cause, "Ask for fewer series.")
            return got.status_code, bytes(answer), got.headers.get("Retry-After", "")

    def _reason(self, body: bytes) -> str:
        text = body[:4096].decode(errors="replace")
        try:
            text = str((said := json.loads(text))["error" if "error" in said else "message"])
        except (LookupError, TypeError, ValueError, RecursionError):
            text = " ".join(text.split())
        if credentials := self.headers.get("Authorization", "").partition(" ")[2]:
            text = text.replace(credentials, "...")
        return text[:200] or "no reason"


def authorization(token_env: str | None, user: str | None) -> dict[str, str]:
    """Returns the header for a bearer token in that variable, or with a `user` for a password."""
    if not token_env:
        return {}
    if not (token := os.environ.get(token_env, "").strip()):
        raise ConfigError(f"the variable {token_env} is not set", "Put the token in it.", "token_env")
    basic = base64.b64encode(os.fsencode(f"{user}:{token}")).decode()
    return {"Authorization": f"Basic {basic}" if user else f"Bearer {token}"}


@cache
def _tls() -> SSLContext:
    """Loading the certificates takes longer than most requests."""
    return httpx.create_ssl_context()
