"""The address of the PostgreSQL database that several machines share, written as libpq's URIs are."""

from dataclasses import dataclass, field
from typing import Annotated, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import AfterValidator

SSL_MODES = ("disable", "prefer", "require", "verify-ca", "verify-full")
_OPTIONS = ("host", "port", "user", "password", "sslmode", "sslrootcert")
_EXAMPLE = "write one such as postgresql://perfsift@db.example:5432/perfsift"


@dataclass(frozen=True)
class DatabaseAddress:
    host: str  # or the folder of a Unix socket
    port: int
    name: str
    user: str
    password: str = field(repr=False)
    sslmode: str
    sslrootcert: str

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises `ValueError` with a text that never quotes the URL, since that may hold a password."""
        try:
            parts = urlsplit(url)
            given = {"host": parts.hostname, "port": parts.port, "user": parts.username, "password": parts.password}
            options = dict(parse_qsl(parts.query, strict_parsing=True))
            values = {key: unquote(str(value or "")) for key, value in given.items()} | options
            port = int(values["port"] or 5432)
        except ValueError:
            raise ValueError(f"this is no database's address, or its password needs %-escapes; {_EXAMPLE}") from None
        if parts.scheme not in ("postgresql", "postgres") or not parts.path.strip("/") or "@" in parts.path:
            raise ValueError(f"this does not name a PostgreSQL database; {_EXAMPLE}, or leave it out for SQLite")
        if options.keys() - _OPTIONS:
            raise ValueError(f"this has an option that perfsift does not know; use only {', '.join(_OPTIONS)}")
        if (mode := options.get("sslmode", "prefer")) not in SSL_MODES:
            raise ValueError(f"there is no such sslmode; use one of {', '.join(SSL_MODES)}")
        host, name = values["host"] or "localhost", unquote(parts.path[1:])
        return cls(host, port, name, values["user"], values["password"], mode, options.get("sslrootcert", ""))

    def __str__(self) -> str:
        return f"postgresql://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}/{self.name}"


def _checked(url: str) -> str:
    DatabaseAddress.parse(url)
    return url


DatabaseUrl = Annotated[str, AfterValidator(_checked)]
