"""Who may push, read and triage. Programs send a token; a browser gets a cookie for one at /sign-in."""

import base64
import hmac
import os
import re
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self
from urllib.parse import quote

from fastapi import HTTPException, Request

from perfsift.core.batches import TOKEN_VARIABLE, checked_token
from perfsift.core.errors import ConfigError
from perfsift.core.units import WEEK
from perfsift.state.sign_outs import SignOuts

Right = Literal["push", "read", "triage"]

VARIABLES: dict[Right, str] = {"push": TOKEN_VARIABLE, "read": "PERFSIFT_READ_TOKEN", "triage": "PERFSIFT_TRIAGE_TOKEN"}
SHORTEST_TOKEN = 16
COOKIE, COOKIE_SECONDS = "perfsift", WEEK
SIGN_IN_PATH = "/sign-in"
MAKE_A_TOKEN = "a secret such as `openssl rand -hex 24` prints"

_COOKIE = re.compile(r"([0-9]{1,12})\.([0-9a-f]{32})\.[0-9a-f]{64}")


class _Session(NamedTuple):
    id: str
    until: int
    token: str


@dataclass(frozen=True)
class Access:
    """Without any token, everyone has every right. With one, a right that has no token is nobody's.

    `push`, `read` and `triage` are FastAPI dependencies. Who may triage may also read.
    """

    tokens: Mapping[Right, Sequence[str]] = field(default_factory=dict, repr=False)
    sign_outs: SignOuts | None = None

    @classmethod
    def from_environment(cls) -> Self:
        """A variable may hold several tokens between commas, so that one can be replaced without a gap."""
        tokens = {}
        for right, variable in VARIABLES.items():
            given = [
                checked_token(token, variable) for token in os.environ.get(variable, "").split(",") if token.strip()
            ]
            if any(len(token) < SHORTEST_TOKEN for token in given):
                raise ConfigError(
                    f"a token has fewer than {SHORTEST_TOKEN} characters", f"Use {MAKE_A_TOKEN}.", variable
                )
            tokens[right] = given
        return cls(tokens)

    @property
    def is_open(self) -> bool:
        return not any(self.tokens.values())

    @property
    def closed(self) -> list[Right]:
        """The rights that no token gives."""
        given = {right for tokens in self.tokens.values() for token in tokens for right in self.rights_of(token)}
        return [right for right in VARIABLES if given and right not in given]

    async def push(self, request: Request) -> None:
        self._require("push", request)

    async def read(self, request: Request) -> None:
        self._require("read", request)

    async def triage(self, request: Request) -> None:
        self._require("triage", request)

    def rights(self, request: Request) -> set[Right]:
        if self.is_open:
            return set(VARIABLES)
        if header := request.headers.get("authorization"):
            return self.rights_of(_token_in(header))
        session = self._session(request)
        return self.rights_of(session.token) - {"push"} if session else set()

    def sign_out(self, request: Request) -> None:
        """Ends the session of the request's cookie, and so of every copy of it."""
        if self.sign_outs and (session := self._session(request)):
            self.sign_outs.add(session.id, session.until, int(time.time()))

    def _session(self, request: Request) -> _Session | None:
        cookie = request.cookies.get(COOKIE, "")
        if not (parts := _COOKIE.fullmatch(cookie)) or (until := int(parts[1])) <= time.time():
            return None
        tokens = (token for tokens in self.tokens.values() for token in tokens)
        token = next((token for token in tokens if _same(cookie, cookie_for(token, until, parts[2]))), None)
        return (
            None if not token or (self.sign_outs and parts[2] in self.sign_outs) else _Session(parts[2], until, token)
        )

    def rights_of(self, token: str) -> set[Right]:
        rights = {right for right, known in self.tokens.items() if any(_same(token, candidate) for candidate in known)}
        return rights | {"read"} if "triage" in rights else rights

    def _require(self, right: Right, request: Request) -> None:
        rights = self.rights(request)
        if right in rights:
            return
        remedy = f"Send one of the server's {VARIABLES[right]} as a bearer token, or as the password."
        if rights:
            raise HTTPException(403, f"This token may not {right}. {remedy}")
        if request.method == "GET" and "text/html" in request.headers.get("accept", ""):
            wanted = quote(request.scope["path"]) + (f"?{request.url.query}" if request.url.query else "")
            raise HTTPException(303, "Sign in first.", {"Location": f"{SIGN_IN_PATH}?next={quote(wanted, safe='')}"})
        raise HTTPException(401, f"The token is missing or wrong. {remedy}", {"WWW-Authenticate": "Bearer"})


def cookie_for(token: str, until: int, session: str = "") -> str:
    """Return a signed session cookie. It does not hold the token, outlives a restart, and expires with the token."""
    claim = f"{until}.{session or secrets.token_hex(16)}"
    return f"{claim}.{hmac.new(token.encode(), f'cookie {claim}'.encode(), 'sha256').hexdigest()}"


def _same(given: str, known: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), known.encode())


def _token_in(header: str) -> str:
    scheme, _, given = header.partition(" ")
    if scheme.lower() != "basic":
        return given.strip() if scheme.lower() == "bearer" else ""
    try:
        return base64.b64decode(given).decode().partition(":")[2]
    except ValueError:
        return ""
