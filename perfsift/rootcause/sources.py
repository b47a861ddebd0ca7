"""Opens a service's `repo`: a clone together with the copy of its remote, or the copy of a URL alone."""

import re
from collections.abc import Iterable
from pathlib import Path

from perfsift.config.remotes import Remote
from perfsift.rootcause.git import Repository
from perfsift.rootcause.mirror import FetchError, Mirror
from perfsift.rootcause.plumbing import Plumbing

_FOR_REMOTES = ("credential.", "http.", "url.", "ssh.", "core.sshcommand")
_HASH = re.compile(r"[0-9a-fA-F]{7}")


def open_repository(
    repo: Path | Remote, copies: Path, fetch: bool, deployed: Iterable[str] = ()
) -> tuple[Repository | None, FetchError | None]:
    """The repository, and what kept it from being up to date. Without `fetch`, only a URL's first copy is fetched."""
    mirror, failure = mirror_of(repo, copies), None
    if mirror and (fetch or (isinstance(repo, Remote) and not mirror.exists)):
        try:
            mirror.update()
            if _lacks_commits(mirror.path, deployed):
                mirror.fetch_requests()
        except FetchError as error:
            failure = error
    copy = mirror.path if mirror and mirror.exists else None
    if isinstance(repo, Path):
        behind = Repository(copy, Plumbing(copy, str(copy))) if copy else None
        return Repository(repo, Plumbing.of_clone(repo, copy), behind), failure
    prefix = f"{repo.subdirectory}/" if repo.subdirectory else ""
    return Repository(copy, Plumbing(copy, str(repo), prefix)) if copy else None, failure


def _lacks_commits(copy: Path, revisions: Iterable[str]) -> bool:
    names = set(filter(_HASH.search, revisions))
    return bool(names) and len(Repository(copy, Plumbing(copy, str(copy))).resolve_builds(names)) < len(names)


def mirror_of(repo: Path | Remote, copies: Path) -> Mirror | None:
    """Returns the mirror of a URL or of a clone's remote, or None for a clone without a remote."""
    if isinstance(repo, Remote):
        return Mirror(copies, Remote(repo.url))
    git = Plumbing.of_clone(repo)
    if not (url := git.settings.get(f"remote.{git.upstream[0]}.url")):
        return None
    if ":" not in url.partition("/")[0]:  # a path, which starts at the top of the checkout
        top = (
            git.folder if git.settings.get("core.bare") == "true" else repo.resolve() / ("../" * git.prefix.count("/"))
        )
        url = str((top / Path(url).expanduser()).resolve())
    settings = [(key, value) for key, value in git.all_settings if key.startswith(_FOR_REMOTES)]
    is_whole = not git.shallow_roots and not any(key.endswith((".promisor", ".partialclone")) for key in git.settings)
    return Mirror(copies, Remote(url), settings, git.folder if is_whole else None)
