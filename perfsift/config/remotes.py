"""The address of a git repository, which may hold a password."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated
from urllib.parse import unquote

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from perfsift.config.values import _located

_URL = re.compile(r"(?:https?|ssh|git\+ssh|git|file)://\S.*")
_SCP_LIKE = re.compile(r"(?:[^/\s]+@)?(?:\w[\w.-]*|\[[\da-fA-F:]+\]):(?!:|//).+")
_CREDENTIALS = re.compile(r"^(?!file:|[/.])((?:[\w+]+://)?)(.*)@")  # to the last @, as passwords are not always escaped
_SUBDIRECTORY = "#subdirectory="


@dataclass(frozen=True)
class Remote:
    """A git URL. `str` shows it without credentials, and only git gets `url`."""

    url: str = field(repr=False)
    subdirectory: str = ""

    def __str__(self) -> str:
        return _CREDENTIALS.sub(r"\1", self.url).partition("?")[0]

    @property
    def setting(self) -> str:
        """The value for `repo`, without secrets. SSH needs the user's name, but over HTTP that may be a token."""
        url = str(self) if self.url.startswith("http") else re.sub(r"(://[^:/@]*):.*@", r"\1@", self.url)
        return url + (_SUBDIRECTORY + self.subdirectory if self.subdirectory else "")

    def redacted(self, text: str) -> str:
        """Return git's output without any of the credentials in this URL."""
        text = re.sub(r"(://)\S*@", r"\1", text)
        found = _CREDENTIALS.match(self.url)
        pieces = re.split("[:@/]", found[2]) if found else []
        secrets = pieces if self.url.startswith("http") else pieces[1:]  # a token may stand in for the user's name
        secrets += self.url.partition("?")[2].split("&")
        for secret in filter(None, {*secrets, *map(unquote, secrets)}):
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
        return text


def location_of(text: str, as_path: Callable[[str], Path] = Path) -> Path | Remote:
    """Return a path or a remote; an existing folder is never `host:path`. A URL that is not git's raises ValueError."""
    url, _, subdirectory = text.strip().partition(_SUBDIRECTORY)
    if "://" not in url:
        path = as_path(text)
        if not _SCP_LIKE.fullmatch(url) or path.exists():
            return path
    elif not _URL.fullmatch(url):
        raise ValueError("this is not a git URL; write one that begins with https://, ssh:// or file://")
    return Remote(url, subdirectory.strip("/"))


def _repository(value: object, info: ValidationInfo) -> Path | Remote:
    if isinstance(value, Remote):
        return value
    if not isinstance(value, str | Path):
        raise ValueError("this does not fit here; it takes a path or a git URL")
    return location_of(str(value), lambda text: _located(Path(text), info))


RepositoryLocation = Annotated[Path | Remote, PlainValidator(_repository), WithJsonSchema({"type": "string"})]
