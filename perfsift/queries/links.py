"""Where a service's commits can be seen on the web."""

import re
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from perfsift.config import Service
from perfsift.config.remotes import Remote
from perfsift.core.errors import PerfsiftError
from perfsift.rootcause.plumbing import Plumbing

_REMOTES = (
    re.compile(r"(?P<scheme>https?)://(?:[^/]*@)?(?P<host>[\w.-]+(?::\d+)?)/(?P<path>[^?#]+)"),
    re.compile(r"(?:ssh|git)://(?:[^/]*@)?(?P<host>[\w.-]+)(?::\d+)?/(?P<path>.+)"),
    re.compile(r"(?:[^/:]*@)?(?P<host>[\w-]+(?:\.[\w-]+)+):(?!//)/?(?P<path>.+)"),
)


def commit_url(service: Service) -> str:
    """A URL with `{commit}`: the setting, or a guess from the repository's `origin`. It may be empty."""
    if isinstance(service.repo, Remote):
        return service.commit_url or url_of_remote(str(service.repo))
    return service.commit_url or (_of_repository(service.repo) if service.repo else "")


def url_of_remote(remote: str) -> str:
    """A user name or a password in the remote is left out."""
    for pattern in _REMOTES:
        if found := pattern.fullmatch(remote.strip()):
            path = quote(found["path"].rstrip("/").removesuffix(".git"), safe="/~%")
            page = "commits" if found["host"] == "bitbucket.org" else "commit"
            return f"{found.groupdict().get('scheme', 'https')}://{found['host']}/{path}/{page}/{{commit}}"
    return ""


@lru_cache(256)
def _of_repository(path: Path) -> str:
    try:
        remote = Plumbing.of_clone(path).run("config", "--default=", "--get", "remote.origin.url")
    except PerfsiftError:  # a report needs no repository
        return ""
    return url_of_remote(remote.decode(errors="replace"))
