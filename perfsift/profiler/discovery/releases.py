"""Glob patterns for paths and names that still match after the next release."""

import glob
import re
from pathlib import PurePosixPath

_RELEASE_PARENTS = {"releases", "versions", "deployments", "deploys", "builds"}
_VERSION = re.compile(
    r"(^|[-_@])(v?\d+(\.\d+)+|\d{4}-\d\d-\d\d|\d{6,}|(?=[a-f]*\d)[0-9a-f]{7,64}(?![^-_.])).*|^(v|r|release-?|build-?)?\d+$|^(blue|green)$"
)


def literal(text: str) -> str:
    """Return a pattern for just this text, with `?` for bytes that a settings file cannot hold."""
    return re.sub("[\ud800-\udfff]", "?", glob.escape(text))


def any_version(name: str) -> str:
    """Return `shop-*` for `shop-1.4.2`."""
    found = _VERSION.search(name)
    return f"{literal(name[: found.start()])}{found[1] or ''}*" if found else literal(name)


def any_release(path: str) -> str:
    """Return `/srv/shop/releases/*/main.py` for `/srv/shop/releases/20260101/main.py`."""
    *folders, name = path.split("/")
    pairs = zip(["", *folders], folders, strict=False)
    patterns = ["*" if above in _RELEASE_PARENTS else any_version(folder) for above, folder in pairs]
    return "/".join([*patterns, literal(name) if name.endswith(".py") else any_version(name)])


def release_folder(folder: PurePosixPath) -> PurePosixPath | None:
    """Return the innermost enclosing folder that is specific to this release, if any."""
    around = (folder, *folder.parents)
    return next(
        (place for place in around if place.parent.name in _RELEASE_PARENTS or _VERSION.search(place.name)), None
    )


def folder_pattern(folder: PurePosixPath) -> str:
    return any_release(f"{folder}/").removesuffix("/")
