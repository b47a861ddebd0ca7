"""A metrics server's address, and requests for its JSON. Credentials appear in no message."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from ssl import SSLContext
from typing import Any

import httpx

from perfsift.core.errors import PerfsiftError
from perfsift.core.source import shown

MAX_ANSWER_BYTES = 256 << 20
TIMEOUT_SECONDS = 130  # Prometheus gives up on a query after two minutes, and says why
_CONNECT_SECONDS = 10

logging.getLogger("httpx").setLevel(logging.WARNING)


class SourceError(PerfsiftError):
    """A server of metrics could not be reached, or did not give what it was asked for."""

    exit_code = 10


class PartialAnswerError(SourceError):
    """A server has answered from only some of its data. Other spans may still be whole."""


@dataclass(frozen=True)
class Endpoint:
    product: str
    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    @contextmanager
    def answer(self, path: str, parameters: Mapping[str, Any]) -> Iterator[Any]:
        """The parsed JSON. Whatever part of it turns out missing or of the wrong type is the server's fault."""
        status, body = self._get(path, parameters)
        if status != httpx.codes.OK:
            remedies = dict.fromkeys((400, 422), "Correct the query.") | dict.fromkeys((401, 403), "Check the token.")
            remedy = remedies.get(status, "Check its address." if status < 500 else "Try again later.")
            raise self.failure(f"{self.product} answered {status} ({self._reason(body)})", remedy)
        try:
            yield json.loads(body)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
            cause = f"the answer is not one of {self.product}: it starts with {shown(self._reason(body))}"
            raise self.failure(cause, "Check its address, and whether a proxy wants you to sign in.") from None

    def failure(self, cause: str, remedy: str, kind: type[SourceError] = SourceError) -> SourceError:
        scheme, _, rest = self.url.rpartition("://")
        return kind(cause, remedy, f"{scheme}://{rest.rpartition('@')[2]}" if scheme else rest.rpartition("@")[2])

    def _get(self, path: str, parameters: Mapping[str, Any]) -> tuple[int, bytearray]:
        url, body = f"{self.url.rstrip('/')}/{path}", bytearray()
        timeout = httpx.Timeout(TIMEOUT_SECONDS, connect=_CONNECT_SECONDS)
        try:
            with httpx.stream(
                "GET", url, params=parameters, headers=self.headers, timeout=timeout, verify=_tls()
            ) as got:
                for block in got.iter_bytes():
                    body += block
                    if len(body) > MAX_ANSWER_BYTES:
                        cause = f"the answer of {self.product} is over {MAX_ANSWER_BYTES >> 20} MiB"
                        raise self.failure(cause, "Ask for fewer series.")
                return got.status_code, body
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:  # whose own words may quote a header
            cause = f"cannot reach {self.product} ({type(error).__name__})"
            raise self.failure(cause, "Check its address and the network.") from None

    def _reason(self, body: bytearray) -> str:
        text = body[:4096].decode(errors="replace")
        try:
            text = str(json.loads(text)["error"])
        except (LookupError, TypeError, ValueError, RecursionError):
            text = " ".join(text.split())
        if credentials := self.headers.get("Authorization", "").partition(" ")[2]:
            text = text.replace(credentials, "...")
        return text[:200] or "no reason"


@cache
def _tls() -> SSLContext:
    """Loading the certificates takes longer than most requests."""
    return httpx.create_ssl_context()
