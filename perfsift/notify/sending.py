"""Requests to the services that reports go to. Tokens and addresses are secrets, and appear in no log or error."""

import logging
import re
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import httpx

from perfsift.core.errors import PerfsiftError

TIMEOUT_SECONDS = 30
_ATTEMPTS = 4
_LONGEST_WAIT_SECONDS = 60
_KEY = re.compile(r"[^/?&=:@#]{8,}")  # a part of an address that is long enough to be its secret

logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each address, and a webhook's is its password


class DeliveryError(PerfsiftError):
    """A service could not be reached, or refused what it was sent."""

    exit_code = 9


def send(service: str, method: str, url: str, secrets: Sequence[str] = (), **details: Any) -> httpx.Response:
    """Return a successful response, or raise. Only a rate limit is retried, so that no request acts twice."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            answer = httpx.request(method, url, timeout=TIMEOUT_SECONDS, **details)
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            # The error's own words may quote the address or a header.
            cause = f"cannot reach {service} ({type(error).__name__})"
            raise DeliveryError(cause, "Check its address, its credentials and the network.") from None
        if (wait := _rate_limit(answer, attempt)) is None:
            break
        if attempt == _ATTEMPTS or wait > _LONGEST_WAIT_SECONDS:
            raise DeliveryError(
                f"{service} answered {answer.status_code}, as its rate limit is reached", "Try again later."
            )
        time.sleep(wait)
    if not answer.is_success:
        said = without(answer.text, [*secrets, url, answer.url.path, *_KEY.findall(unquote(url)), *_KEY.findall(url)])
        denied = answer.status_code in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN)
        remedy = "Check the credentials and what they permit." if denied else "Check its address, or try again later."
        raise DeliveryError(f"{service} answered {answer.status_code} ({said or 'no reason'})", remedy)
    return answer


def _rate_limit(answer: httpx.Response, default: int) -> float | None:
    """Returns the seconds to wait, or None if this is no rate limit. GitHub may give one the status 403."""
    after, reset = answer.headers.get("Retry-After", ""), answer.headers.get("X-RateLimit-Reset", "")
    is_used_up = answer.headers.get("X-RateLimit-Remaining") == "0"
    if answer.status_code != httpx.codes.TOO_MANY_REQUESTS and not (
        answer.status_code == httpx.codes.FORBIDDEN and (after or is_used_up)
    ):
        return None
    if after.isdecimal():
        return min(float(after), _LONGEST_WAIT_SECONDS)
    return max(float(reset) - time.time(), 0) if is_used_up and reset.isdecimal() else default


def json_of(service: str, answer: httpx.Response) -> Any:
    try:
        return answer.json()
    except ValueError:
        raise DeliveryError(f"the answer of {service} is not JSON", "Check its address.") from None


def without(text: str, secrets: Sequence[str]) -> str:
    """Return the start of a service's error text, with the secrets redacted."""
    for secret in secrets:
        if len(secret) > 1:
            text = text.replace(secret, "...")
    return " ".join(text.split())[:200]
